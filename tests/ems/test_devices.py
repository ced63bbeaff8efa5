"""Each kind's convex model, its true cost and its physics tell one story."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.devices import KINDS
from ems.devices.inputs import Moment, Visit
from ems.negotiation.messages import Ask, PriceQuestion, Remark
from tests.ems.sites import MIDNIGHT, ZONE, Site, random_device

quick = settings(derandomize=True, max_examples=8, deadline=None)
seeds = st.integers(0, 2**32)

BATTERY = {
    "kind": "battery", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5,
    "soc_initial": 0.5,
}  # fmt: skip
CAR = BATTERY | {"kind": "ev", "arrival": "22:00", "departure": "06:00", "soc_desired": 0.9}
PUMP = {
    "kind": "deferrable_load", "max_kw": 2, "start": "08:00", "deadline": "12:00", "min_kwh": 2,
    "max_kwh": 6, "unmet_cost_per_kwh": 0.5,
}  # fmt: skip


def best_at(site, price):
    responder = site.responders()["it"]
    for number, ask in enumerate([Ask.OPEN, Ask.REVISE, Ask.RESPOND], 1):
        answer = responder.answer(
            PriceQuestion(ask, number, site.now, site.step_s, price, 0 * price)
        )
    assert not answer.remark & (Remark.REFUSED | Remark.UNSOUND), responder.refusal
    return answer.p_kw


def one(table, **keys):
    site = Site({"it": table}, **keys)
    return site.placed["it"].device, site.outlook("it")


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(seeds)
def test_the_device_can_follow_its_answer_at_any_prices(kind, seed):
    rng = np.random.default_rng(seed)
    site = Site({"it": random_device(rng, kind, 10.0, 24)})
    device, outlook = site.placed["it"].device, site.outlook("it")
    p_kw = best_at(site, rng.normal(0, 0.2, 24))
    state, tracked = outlook.state, device.track(p_kw, outlook)
    if kind == "ev":
        # A vehicle that comes within a step is planned from the next, so it keeps its charge.
        device = device.model_copy(update={"retention_per_h": 1.0})
        p_kw = best_at(
            site := Site({"it": site.tables["it"] | {"retention_per_h": 1.0}}), p_kw / 50
        )
        tracked = device.track(p_kw, outlook)
    for step, kw in enumerate(p_kw):
        series = {key: values[step] for key, values in outlook.series.items()}
        moment = Moment(MIDNIGHT + 3600 * step, 3600, ZONE, series)
        low, high = device.power_range(state, moment)
        assert low - 0.05 <= kw <= high + 0.05
        state = device.advance(state, kw, moment)
        if abs(kw) > 1e-6:
            for key, values in tracked.items():
                assert state[key] == pytest.approx(values[step], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(seeds)
def test_an_answer_is_the_best_by_the_true_cost(kind, seed):
    rng = np.random.default_rng(seed)
    site = Site({"it": random_device(rng, kind, 10.0, 24)})
    site.states["it"] = {**site.states["it"], "p_kw": 0.0}
    device, outlook = site.placed["it"].device, site.outlook("it")
    price = rng.uniform(0.05, 0.3, 24)
    best, other = best_at(site, price), best_at(site, price * rng.uniform(0.5, 1.5, 24))
    # A point close by shows a wrong slope, which a distant one would hide.
    for rival in other, 0.9 * best + 0.1 * other:
        extra = device.cost(rival, outlook) - device.cost(best, outlook)
        assert extra - price @ (rival - best) > -2e-3


@pytest.mark.parametrize("kind", ["battery", "ev", "building", "generator", "deferrable_load"])
@quick
@given(seeds, st.floats(0, 1), st.integers(0, 23), st.booleans())
def test_there_is_an_answer_from_any_state(kind, seed, level, hour, plugged_in):
    rng = np.random.default_rng(seed)
    site = Site({"it": random_device(rng, kind, 10.0, 24)}, now=MIDNIGHT + 3600 * hour)
    site.states["it"] = {
        "soc": level, "temperature_c": 40 * level, "p_kw": 60 * level - 30,
        "window_kwh": 50 * level, "plugged_in": float(plugged_in),
    }  # fmt: skip
    low, high = site.placed["it"].device.rated_range_kw({})
    p_kw = best_at(site, rng.normal(0.1, 0.1, 24))
    assert low - 1e-4 <= p_kw.min() <= p_kw.max() <= high + 1e-4


def test_wear_is_the_sum_of_its_five_terms():
    wear = {
        "throughput_cost_per_kwh": 0.1, "power_cost_per_kw2h": 0.02, "deep_soc": 0.4,
        "reversal_cost_per_kw2h": 0.01, "deep_cost_per_kwh2h": 0.5, "step_cost_per_kw": 0.03,
    }  # fmt: skip
    device, outlook = one(BATTERY | wear | {"discharge_efficiency": 0.8}, steps=2, step_s=1800.0)
    p_kw = np.array([4.0, -2.0])
    assert device.track(p_kw, outlook)["soc"] == pytest.approx([0.25, 0.35])
    hourly = 0.1 * 6 + 0.02 * 20 + 0.01 * 8 + 0.5 * (1.5**2 + 0.5**2)
    assert device.cost(p_kw, outlook) == pytest.approx(hourly / 2 + 0.03 * 6)


def test_costs_over_many_days_count_each_window():
    device, outlook = one(PUMP, steps=72)
    p_kw = np.zeros(72)
    p_kw[[8, 9, 10, 33]] = -2
    assert device.cost(p_kw, outlook) == pytest.approx(0.5 * (0 + 4 + 6))

    device, outlook = one(CAR | {"shortfall_cost_per_kwh": 1}, steps=72, now=MIDNIGHT + 12 * 3600)
    p_kw = np.zeros(72)
    p_kw[[10, 35]] = -4, -1
    assert device.cost(p_kw, outlook) == pytest.approx(0 + 3 + 4)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-29", 7), ("2025-10-25", 9)])
def test_a_night_is_as_long_as_the_clocks_make_it(day, hours):
    noon = datetime.fromisoformat(f"{day}T12:00").replace(tzinfo=ZONE).timestamp()
    device, outlook = one(CAR, now=noon)
    assert [stay.steps.tolist() for stay in device.stays(outlook)] == [list(range(10, 10 + hours))]


def test_only_whole_steps_count_as_inside_a_window():
    device, outlook = one(CAR | {"arrival": "08:10", "departure": "11:50"})
    assert device.stays(outlook)[0].steps.tolist() == [9, 10]


def test_what_is_measured_overrules_the_expected_visit():
    device, outlook = one(CAR)
    outlook = replace(outlook, visits=[Visit(MIDNIGHT + 1800, MIDNIGHT + 14400, 0.5)])
    early = device.stays(replace(outlook, state={"plugged_in": 1, "soc": 0.2}))
    assert [(stay.steps.tolist(), stay.soc) for stay in early] == [([0, 1, 2, 3], 0.2)]
    far = replace(
        outlook, state={"plugged_in": 1}, visits=[Visit(MIDNIGHT + 7200, MIDNIGHT + 14400, 0.5)]
    )
    assert [(stay.departure, stay.is_hasty) for stay in device.stays(far)] == [(np.inf, True)]
    late = replace(outlook, state={"plugged_in": 0}, visits=[Visit(0, MIDNIGHT + 14400, 0.5)])
    assert device.stays(late) == []
