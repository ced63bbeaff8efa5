"""Sharing a request among buildings."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.commitment import gap_to_central
from ems.negotiation.messages import Ask
from tests.gateway.commitment.rig import BATTERY, HOUSES, Rig, house


def near(value):
    return pytest.approx(value, abs=0.02)


def changes(plan):
    return {name: plan.p_kw[name] - kw for name, kw in plan.declared_kw.items()}


def assert_within_request_and_bands(plan, rig):
    asked = np.pad(plan.request.kw, (0, plan.horizon.steps - plan.request.kw.size))
    made = np.array([*changes(plan).values()])
    assert (np.abs(made).sum(axis=0) <= np.abs(asked) + 1e-12).all()
    assert (made * asked >= 0).all()
    for name in plan.declared_kw:
        controller = rig.controllers[name]
        model = controller.device.model
        assert controller.schedule.p_kw == pytest.approx(plan.p_kw[name], abs=1e-6)
        celsius = model.track(plan.p_kw[name], controller.outlook)["temperature_c"]
        assert np.abs(celsius - model.setpoint_c).max() <= model.band_c + 1e-3


def test_the_keen_house_gives_more_and_together_they_meet_the_request(committed):
    rig = Rig(committed(HOUSES, committed_kw=13.5))
    plan = rig.replan()
    assert plan.request.kw == near([0.5] * 8)
    assert plan.grid_p_kw == near([13.5] * 8 + [14] * 4)
    assert changes(plan)["keen"].sum() > 5 * changes(plan)["fussy"].sum() > 0
    assert_within_request_and_bands(plan, rig)


def test_storage_goes_first(committed):
    plan = Rig(committed(BATTERY + HOUSES, committed_kw=13)).replan()
    assert plan.p_kw["bess"] == near(1)
    assert plan.request is None


def test_the_horizon_shrinks_through_the_hour(committed):
    rig = Rig(committed(HOUSES, "horizon.length=6h", committed_kw=13.5))
    clock = ("08:00", "08:15", "08:30", "08:45", "09:00")
    assert [rig.replan(f"2025-06-16T{t}").request.kw.size for t in clock] == [8, 7, 6, 5, 8]


def test_a_heavier_building_gets_more_of_a_scarce_request(committed):
    twins = house("a", 0.05) + house("b", 0.05)
    even, uneven = (
        changes(Rig(committed(twins, committed_kw=13.9, weights=weights)).replan())
        for weights in ("{}", "{a=3}")
    )
    assert even["a"] == pytest.approx(even["b"], abs=1e-3)
    assert uneven["a"].sum() > 2 * uneven["b"].sum()


@pytest.mark.parametrize(("tariff", "helps"), [(0.08, True), (0.12, True), (0.2, False)])
def test_a_house_takes_more_only_while_refund_and_incentive_cover_it(committed, tariff, helps):
    terms = {"committed_kw": 14.3, "imbalance_price_per_kwh": 0.1}
    plan = Rig(committed(HOUSES, f"grid.buy_price={tariff}", **terms)).replan()
    assert plan.grid_p_kw[:8] == near(14.3 if helps else 14)


def test_without_negotiation_houses_keep_to_their_setpoints(committed):
    rig, asked = Rig(committed(HOUSES, committed_kw=10, negotiate="false")), set()
    rig.tamper = lambda name, question, answer: asked.add((name, question.ask)) or answer()
    assert rig.replan().p_kw["keen"] == near(-2)
    assert {ask for name, ask in asked if name == "keen"} == {Ask.DECLARE, Ask.COMMIT}


@pytest.mark.parametrize(("negotiate", "grid_kw"), [("true", 13.5), ("false", 14)])
def test_a_grid_limit_frees_only_houses_that_negotiate(committed, negotiate, grid_kw):
    site = committed(HOUSES, "grid.import_limit_kw=13.5", committed_kw=14, negotiate=negotiate)
    assert Rig(site).replan().grid_p_kw == pytest.approx(grid_kw, abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_random_requests_are_shared_as_a_central_solve_would(committed, tmp_path, seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 7)
    houses = "".join(
        house(f"h{n}", rng.choice([0, 0.01, 0.1, 1]), rng.choice([-5, 3, 6])) for n in range(count)
    )
    rows = "".join(
        f"2025-06-16T{hour:02}:00,{10 + 2 * count + rng.normal() * rng.choice([0.3, 3])}\n"
        for hour in range(8, 12)
    )
    (tmp_path / "bid.csv").write_text(f"time,kw\n{rows}")
    weights = {"h0": float(rng.choice([0.5, 1, 4]))}
    site = committed(houses, committed_kw='{file="bid.csv"}', weights=f"{{h0={weights['h0']}}}")
    rig = Rig(site, f"2025-06-16T08:{rng.integers(60):02}")
    plan = rig.replan()
    assert_within_request_and_bands(plan, rig)
    assert gap_to_central(plan, rig.controllers, weights) < 0.01
    assert plan.shares.rounds < 150


def test_a_house_outside_its_band_is_not_taken_further_out(committed):
    site = committed(HOUSES, "devices.keen.initial_c=17", committed_kw=10)
    change_kw = changes(Rig(site).replan())
    assert change_kw["keen"] == near(0)
    assert change_kw["fussy"].max() > 0.1


@pytest.mark.parametrize(
    "misbehave",
    [lambda answer: None, lambda answer: replace(answer, p_kw=answer.p_kw * 0 + 2.0)],
    ids=["silent", "greedy"],
)
def test_a_bad_house_changes_nothing(committed, misbehave):
    rig = Rig(committed(HOUSES, committed_kw=13.5))

    def tamper(name, question, answer):
        is_bad = name == "keen" and question.ask in (Ask.REQUEST, Ask.RESPOND)
        return misbehave(answer()) if is_bad else answer()

    rig.tamper = tamper
    plan = rig.replan()
    assert changes(plan)["keen"] == near(0)
    assert_within_request_and_bands(plan, rig)
