"""Bids, the search for patterns, and what a negotiation makes of them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from ems.devices import KINDS, Device
from ems.grid.connection import Grid
from ems.negotiation.messages import Ask, Remark
from ems.plan import NoPlan
from ems.planning.bid import is_well_formed
from ems.planning.bid_model import BidModel
from ems.planning.device_model import DeviceModel
from ems.solving.solver import solve_once
from ems.solving.statement import Objective
from tests.ems.machine_sites import broken_rules, random_machine_site
from tests.ems.sites import Site, random_device
from tests.ems.test_negotiation import ZEROS, Meddling, ask, refused

ISLAND = Grid(islanded=True)
GENSET = {"kind": "generator", "min_kw": 30, "max_kw": 100, "can_stop": True}
GENSET |= {"cost_per_kwh": 0.25, "cost_per_h": 8, "start_cost": 3}
BESS = {"kind": "battery", "capacity_kwh": 200, "soc_initial": 0.5}
BESS |= {"max_charge_kw": 100, "max_discharge_kw": 100}
UNBID_WEAR = "step_cost_per_kw", "reversal_cost_per_kw2h", "deep_cost_per_kwh2h"
both = pytest.mark.parametrize("method", ["central", "admm"])


def load(kw):
    return {"kind": "load", "demand_kw": kw}


def island(steps=24, **tables):
    return Site({"load": load(40), "genset": GENSET} | tables, grid=ISLAND, steps=steps)


def on(plan, name="genset"):
    return (plan.p_kw[name] != 0).astype(int).tolist()


def best_kw(model, price):
    problem = model.problem(Objective.COST)
    power = problem.names["p"]
    problem.slope[power] -= price
    problem.curvature[power] += 1e-3
    return solve_once(problem)[0][power]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", sorted(KINDS))
def test_a_bid_answers_prices_as_its_device_does(kind, seed):
    rng = np.random.default_rng(seed)
    table = random_device(rng, kind, 10.0, 24)
    site = Site({"it": {key: value for key, value in table.items() if key not in UNBID_WEAR}})
    outlook = replace(site.outlook("it"), elapsed_s=1000.0 * seed, is_loop=seed > 0)
    own = DeviceModel(site.placed["it"].device, outlook, 10.0, 1.0 + seed)
    assert is_well_formed(own.bid(), 24)
    bid, price = BidModel(own.bid(), site.horizon, 10.0, True), rng.uniform(0, 0.5, 24)
    assert best_kw(bid, price) == pytest.approx(best_kw(own, price), abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_the_cheapest_of_all_patterns(seed):
    rng = np.random.default_rng(seed)
    demand_kw, capacity_kwh = rng.uniform(5, 60, 7), rng.uniform(60, 200)
    site = island(7, load=load(demand_kw), bess=BESS | {"capacity_kwh": capacity_kwh})

    def cost(pattern):
        """With no losses the fuel is fixed, but for a surplus that the battery is left with."""
        low = high = capacity_kwh / 2
        for is_on, kw in zip(pattern, demand_kw, strict=True):
            low, high = max(low + 30 * is_on - kw, 0), min(high + 100 * is_on - kw, capacity_kwh)
            if low > high:
                return np.inf
        starts = np.sum(np.diff(pattern, prepend=0) > 0)
        fuel_kwh = demand_kw.sum() + max(low - capacity_kwh / 2, 0)
        is_refilled = high >= capacity_kwh / 2
        return 0.25 * fuel_kwh + 8 * sum(pattern) + 3 * starts if is_refilled else np.inf

    least = min(map(cost, product([0, 1], repeat=7)))
    assert site.costs(site.plan("admm"))[0] == pytest.approx(least, rel=2e-3)


def test_a_small_house_runs_its_large_genset_hard_in_few_runs():
    demand_kw = 1.5 + 0.5 * np.cos(np.arange(96) / 15)
    genset = {"kind": "generator", "min_kw": 2, "max_kw": 6, "can_stop": True}
    genset |= {"cost_per_kwh": 0.5, "cost_per_h": 1, "start_cost": 0.5}
    bess = BESS | {"capacity_kwh": 12, "max_charge_kw": 5, "max_discharge_kw": 5}
    tables = {"load": load(demand_kw), "genset": genset, "bess": bess}
    site = Site(tables, grid=ISLAND, steps=96, step_s=900.0)
    kwh = demand_kw.sum() / 4
    least = 0.5 * kwh + np.ceil(4 * kwh / 6) / 4 + 3 * 0.5
    assert site.costs(site.plan("admm"))[0] <= 1.02 * least


@both
def test_no_pattern_counts_on_a_battery_that_burns_a_surplus(method):
    lossy = BESS | {"capacity_kwh": 20, "charge_efficiency": 0.7, "discharge_efficiency": 0.7}
    dear = GENSET | {"min_kw": 5, "cost_per_kwh": 2}
    site = island(4, load=load(20), bess=lossy, dear=dear)
    plan = site.plan(method)
    assert broken_rules(site, plan) == [] and not plan.warnings
    assert (
        site.placed["bess"].device.track(plan.p_kw["bess"], site.outlook("bess"))["soc"].max()
        < 1.001
    )


@both
@pytest.mark.parametrize(
    ("delay", "state", "p_kw"),
    [
        ("15min", {}, [75, 100, 100]),
        ("50min", {}, [0, 100, 100]),
        ("90min", {}, [0, 50, 100]),
        ("15min", {"held_s": 3600}, [0, 75, 100]),
        ("15min", {"running": 1}, [100, 100, 100]),
        ("15min", {"running": 1, "held_s": 360, "starting_s": 360}, [90, 100, 100]),
    ],
)
def test_a_plan_counts_on_no_power_before_a_genset_has_started(method, delay, state, p_kw):
    site = Site({"load": load(100), "genset": GENSET | {"start_delay": delay}}, 1.0, steps=3)
    site.states["genset"] = state
    assert site.plan(method).p_kw["genset"] == pytest.approx(p_kw, abs=0.1)


@both
def test_a_genset_that_is_starting_runs_its_least_time_once_it_is_ready(method):
    site = Site({"load": load(40), "genset": GENSET | {"start_delay": "1h"}}, 0.01, steps=4)
    site.states["genset"] = {"running": 1, "held_s": 3 * 3600, "starting_s": 3600}
    assert on(site.plan(method)) == [0, 1, 1, 0]


@pytest.mark.parametrize("first", ["genset", "twin"])
def test_a_replan_keeps_its_pattern_for_a_small_gain_and_not_for_a_large_one(first):
    other = "twin" if first == "genset" else "genset"
    site = island(6, twin=GENSET)
    replan = site.planner("admm")
    site.states[other] = {"held_s": 6 * 3600}
    assert on(replan(), first) == [1] * 6
    site.states[other] = {"running": 1}  # It would save a start, at the price of twelve changes.
    assert on(replan(), first) == [1] * 6
    site.states[other] = {"running": 1, "held_s": 5 * 3600}
    assert on(replan(), first) == [0] * 6


def test_a_site_with_no_choice_to_make_asks_for_no_bid():
    site = Site({"load": load(40), "bess": BESS}, [0.1, 0.3], 0.05)
    link = Meddling(site.responders(), lambda name, question, answer: answer)
    site.negotiator().negotiate(link, site.grid_outlook())
    assert {kind for _, kind in link.asked} == {Ask.OPEN, Ask.RESPOND}


def test_a_machine_commits_to_nothing_before_its_pattern_and_refuses_one_that_is_too_short():
    responder = island(genset=GENSET | {"min_run": "2h"}).responders()["genset"]
    for number, kind in enumerate([Ask.OPEN, Ask.RESPOND, Ask.BID], 1):
        assert responder.answer(ask(kind, number)).remark is Remark.UNDECIDED
        assert refused(responder.answer(ask(Ask.COMMIT, 9, subject=number)))
    steps = np.arange(24)
    for pattern in None, steps[:5] > 0, steps == 3:
        assert refused(responder.answer(ask(Ask.FIX, 4, pattern=pattern)))
    assert not responder.answer(ask(Ask.FIX, 5, pattern=steps < 2)).remark
    p_kw = responder.answer(ask(Ask.RESPOND, 6, price=0)).p_kw
    assert p_kw[:2] == pytest.approx([30, 30]) and not p_kw[2:].any()


def changed_bid(**terms):
    return lambda answer: replace(answer, bid=answer.bid._replace(**terms))


FAULTS = {
    "no bid": (Ask.BID, lambda answer: replace(answer, bid=None)),
    "not a number": (Ask.BID, changed_bid(price=ZEROS + np.nan)),
    "short": (Ask.BID, changed_bid(low_kw=ZEROS[:3])),
    "huge": (Ask.BID, changed_bid(high_kw=ZEROS + 1e6)),
    "concave": (Ask.BID, changed_bid(square_price=-1.0)),
    "impossible": (Ask.BID, changed_bid(low_kw=ZEROS + 101)),
    "refuses its pattern": (Ask.FIX, lambda answer: replace(answer, remark=Remark.REFUSED)),
    "silent later": (Ask.RESPOND, lambda answer: None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_spare_genset_runs_if_the_cheap_one_fails_in_a_negotiation(fault):
    kind, spoil = FAULTS[fault]

    def meddle(name, question, answer):
        return spoil(answer) if (name, question.ask) == ("genset", kind) else answer

    site = island(spare=GENSET | {"cost_per_kwh": 0.5})
    link, negotiator = Meddling(site.responders(), meddle), site.negotiator()
    plan = negotiator.negotiate(link, site.grid_outlook(), lambda _: (ZEROS, ZEROS))
    assert plan.absent == {"genset"} and negotiator.commit(link, plan) == set()
    assert plan.p_kw["spare"] == pytest.approx(ZEROS + 40, abs=0.05)


def test_a_search_that_runs_out_of_time_gives_a_valid_plan_and_says_so():
    site = island(load=load(25 + 10 * np.sin(np.arange(24))), bess=BESS)
    plan = site.plan("admm", time_used=lambda: 0.6)
    assert broken_rules(site, plan) == [] and not plan.converged
    assert plan.warnings == [
        "time ran out in the search for on/off patterns, so the plan may not be the cheapest"
    ]
    with pytest.raises(NoPlan, match="time ran out"):
        site.plan("admm", time_used=lambda: 1.0)


def test_a_stop_during_the_search_reaches_the_caller():
    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        island(bess=BESS).plan("admm", time_used=stop)


@both
def test_the_limits_come_before_a_goal_and_a_goal_before_fuel(method):
    pump = {"kind": "deferrable_load", "start": "00:00", "deadline": "04:00"}
    pump |= {"min_kw": 50, "max_kw": 50, "min_kwh": 150, "max_kwh": 150}
    plan = island(4, load=load([40, 80, 80, 40]), pump=pump).plan(method)
    assert on(plan, "pump") == [1, 0, 0, 1]
    assert plan.warnings == ["pump gets 50.0 kWh less than min_kwh by 04:00"]


def test_a_kind_with_no_bid_is_planned_beside_a_genset(monkeypatch):
    monkeypatch.setattr(KINDS["battery"], "bid", Device.bid)
    site = island(4, bess=BESS | {"throughput_cost_per_kwh": 0.01})
    plan = site.plan("admm")
    assert on(plan) == [1] * 4 and broken_rules(site, plan) == []


def test_pcpm_settles_the_same_patterns():
    site = random_machine_site(2)
    (least, turnover), plan = site.costs(site.plan("admm")), site.plan("pcpm")
    assert broken_rules(site, plan) == []
    assert site.costs(plan)[0] == pytest.approx(least, abs=2e-3 * turnover)
