"""The exchange itself: commits, controllers that fail, deadlines and one plan after another."""

from dataclasses import replace

import numpy as np
import pytest

from ems.grid.connection import Grid
from ems.negotiation.memory_link import MemoryLink
from ems.negotiation.messages import Ask, PriceQuestion, Remark
from ems.negotiation.responder import DEFAULT_DAMPING
from ems.plan import NoPlan
from tests.ems.sites import MIDNIGHT, Site, random_device, random_site

ZEROS = np.zeros(24)


def village(kinds=("load", "pv", "battery", "ev", "building", "generator")):
    rng = np.random.default_rng(3)
    tables = {kind: random_device(rng, kind, 10.0, 24) for kind in kinds}
    buy = 0.15 + 0.08 * np.cos((np.arange(24) - 20) * np.pi / 12)
    return Site(tables, buy, buy / 2, Grid(import_limit_kw=15.0, export_limit_kw=5.0))


def ask(kind, number, price=0.1, **fields):
    return replace(
        PriceQuestion(kind, number, MIDNIGHT, 3600.0, ZEROS + price, ZEROS, 0.01), **fields
    )


def refused(answer):
    return Remark.REFUSED in answer.remark


class Meddling(MemoryLink):
    """Passes each answer through `meddle(name, question, answer)`, which may drop it."""

    def __init__(self, responders, meddle):
        super().__init__(responders)
        self.meddle, self.asked = meddle, []

    def ask(self, questions):
        self.asked += [(name, question.ask) for name, question in questions.items()]
        answers = super().ask(questions)
        changed = {name: self.meddle(name, questions[name], one) for name, one in answers.items()}
        return {name: answer for name, answer in changed.items() if answer}


def test_a_commit_gives_back_the_schedule_of_its_round_every_time():
    responder = village().responders()["generator"]
    responder.answer(ask(Ask.OPEN, 1))
    agreed = responder.answer(ask(Ask.RESPOND, 2, price=0.5))
    later = responder.answer(ask(Ask.RESPOND, 3, price=0.0, subject=2))
    assert not np.allclose(later.p_kw, agreed.p_kw)
    for number in 4, 5:
        confirmed = responder.answer(ask(Ask.COMMIT, number, subject=2))
        assert confirmed.round == number and np.array_equal(confirmed.p_kw, agreed.p_kw)
    assert refused(responder.answer(ask(Ask.COMMIT, 6, subject=1)))
    assert refused(responder.answer(ask(Ask.COMMIT, 7, subject=2, start=MIDNIGHT + 3600)))


def test_nothing_from_before_a_restart_can_be_committed():
    responder = village().responders()["generator"]
    assert refused(responder.answer(ask(Ask.RESPOND, 1)))
    assert refused(responder.answer(ask(Ask.COMMIT, 2, subject=1)))
    responder.answer(ask(Ask.OPEN, 1))
    responder.answer(ask(Ask.RESPOND, 2))
    responder.answer(ask(Ask.OPEN, 1, subject=2))
    assert refused(responder.answer(ask(Ask.COMMIT, 3, subject=2)))


def test_a_schedule_that_the_battery_cannot_follow_is_not_committed():
    site = village(["battery"])
    site = replace(site, tables={"battery": site.tables["battery"] | {"charge_efficiency": 0.8}})
    responder = site.responders()["battery"]
    assert responder.answer(ask(Ask.OPEN, 1, price=-1)).remark is Remark.UNSOUND
    assert refused(responder.answer(ask(Ask.COMMIT, 2, subject=1)))
    responder.answer(ask(Ask.REVISE, 3, price=-1))
    assert not refused(responder.answer(ask(Ask.COMMIT, 4, subject=3)))


@pytest.mark.parametrize(
    "nonsense",
    [
        {"price_p": ZEROS + np.nan}, {"price_q": ZEROS + np.inf}, {"price_p": ZEROS[:3]},
        {"price_p": ZEROS[:0], "price_q": ZEROS[:0]}, {"penalty_p": -1.0}, {"ask": 99},
        {"penalty_q": np.nan}, {"step_s": 0.0}, {"step_s": 1e12}, {"start": np.nan},
    ],
)  # fmt: skip
@pytest.mark.parametrize("kind", [Ask.OPEN, Ask.RESPOND])
def test_nonsense_is_refused_and_does_no_harm(kind, nonsense):
    responder = village().responders()["ev"]
    responder.answer(ask(Ask.OPEN, 1))
    assert refused(responder.answer(ask(kind, 2, **nonsense))) and responder.refusal
    assert not refused(responder.answer(ask(kind, 3)))


FAULTS = {
    "silent": lambda answer: None,
    "refusing": lambda answer: replace(answer, remark=Remark.REFUSED),
    "stale": lambda answer: replace(answer, round=answer.round - 1),
    "short": lambda answer: replace(answer, p_kw=answer.p_kw[:5]),
    "not a number": lambda answer: replace(answer, q_kvar=ZEROS + np.nan),
    "huge": lambda answer: replace(answer, p_kw=ZEROS + 1e4),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_controller_is_counted_at_its_fallback_and_asked_again_next_time(fault):
    def meddle(name, question, answer):
        return FAULTS[fault](answer) if name == "battery" and question.round == 4 else answer

    site = village()
    link, negotiator = Meddling(site.responders(), meddle), site.negotiator()
    plan = negotiator.negotiate(link, site.grid_outlook(), lambda _: (ZEROS - 1, ZEROS))
    assert negotiator.commit(link, plan) == set()
    assert plan.absent == {"battery"} and "battery" in plan.warnings[0]
    assert np.all(plan.p_kw["battery"] == -1) and plan.grid_p_kw.max() < 15.02
    assert sum(name == "battery" for name, _ in link.asked) == 4
    assert not negotiator.negotiate(link, site.grid_outlook()).absent
    with pytest.raises(NoPlan, match="the controller of battery"):
        site.negotiator().negotiate(link, site.grid_outlook())


def test_with_every_controller_silent_the_plan_is_the_fallbacks():
    site = village()
    plan = site.negotiator().negotiate(
        MemoryLink({}), site.grid_outlook(), lambda _: (ZEROS - 1, ZEROS)
    )
    assert plan.absent == set(site.tables) and plan.grid_p_kw == pytest.approx(ZEROS + 6)


def test_a_commit_is_retried_for_those_that_did_not_confirm():
    lost = {"ev": lambda answer: None, "pv": lambda answer: replace(answer, p_kw=ZEROS)}

    def meddle(name, question, answer):
        return lost.pop(name)(answer) if question.ask is Ask.COMMIT and name in lost else answer

    site = village()
    link, negotiator = Meddling(site.responders(), meddle), site.negotiator(first_round=2**31 - 5)
    plan = negotiator.negotiate(link, site.grid_outlook())
    assert 0 < plan.subject < plan.rounds
    assert all(kind is not Ask.COMMIT for _, kind in link.asked)
    assert negotiator.commit(link, plan) == {"ev", "pv"}
    link.asked.clear()
    assert negotiator.commit(link, plan) == set()
    assert sorted(link.asked) == [("ev", Ask.COMMIT), ("pv", Ask.COMMIT)]


def test_out_of_time_gives_a_plan_within_the_limits_or_none():
    site, outcomes = village(), set()
    for allowed in range(1, site.plan("admm").rounds, 3):
        used = (rounds / allowed for rounds in range(1, allowed + 1))
        try:
            plan = site.plan("admm", time_used=used.__next__, best_effort=True)
        except NoPlan as error:
            assert f"time ran out after {allowed} rounds" in str(error)
            outcomes.add("none")
        else:
            assert -5.02 < plan.grid_p_kw.min() < plan.grid_p_kw.max() < 15.02
            assert not plan.converged and "may not be the cheapest" in plan.warnings[0]
            outcomes.add("plan")
    assert outcomes == {"none", "plan"}


def test_32_bit_floats_on_the_wire_are_enough():
    def rounded(message, *names):
        return replace(message, **{n: np.float32(getattr(message, n)).astype(float) for n in names})

    class Wire(MemoryLink):
        def ask(self, questions):
            fields = "price_p", "price_q", "penalty_p", "penalty_q"
            answers = super().ask({name: rounded(q, *fields) for name, q in questions.items()})
            return {name: rounded(answer, "p_kw", "q_kvar") for name, answer in answers.items()}

    site = random_site(5, radial=True)
    link, negotiator = Wire(site.responders()), site.negotiator()
    plan = negotiator.negotiate(link, site.grid_outlook())
    assert plan.converged and negotiator.commit(link, plan) == set()
    least, turnover = site.costs(site.plan("central"))
    assert site.costs(plan)[0] == pytest.approx(least, abs=1e-3 * turnover)


def test_a_closed_loop_starts_warm_and_keeps_every_promise():
    site, warm, cold = village(), [], []
    replan = site.planner("admm", DEFAULT_DAMPING)
    for step in range(26):
        plan = replan(best_effort=True)
        assert plan.converged and plan.within_limits
        if step % 3 == 1:
            warm.append(plan.rounds)
            cold.append(site.plan("admm").rounds)
        before = site.states["ev"]
        site.follow(plan)
        assert abs(site.states["building"]["temperature_c"] - 21) < 1.51
        if step and before["plugged_in"] and not site.states["ev"]["plugged_in"]:
            left_with = before["soc"]
    assert left_with > 0.895
    assert sum(warm) < 0.7 * sum(cold)


def test_damping_holds_a_schedule_near_the_one_in_force():
    def moved(damping):
        site = village(["battery"])
        replan = site.planner("admm", damping)
        before = replan().p_kw["battery"]
        site.buy = site.sell = np.roll(site.buy, 3)
        return np.abs(replan().p_kw["battery"] - before).sum()

    assert moved(10.0) < moved(0.0) / 3
