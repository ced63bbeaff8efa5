"""Which peak to aim at, from past days."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ems.foresight.messages import Ratings
from ems.foresight.peak_levels import Past, PeakHistory, daily_costs, holdable_kw
from ems.grid.demand_charge import DemandCharge

FLEET = Ratings(12.0, 6.0, 6.0, 1.0)
TIERS = [{"up_to_kw": 2, "price": 10}, {"up_to_kw": 5, "price": 20}, {"price": 50}]


def past(days_kw, buy=0.3):
    kw = np.array(days_kw, float)
    return Past(kw, np.ones(kw.shape, bool), buy + 0 * kw, 0 * kw)


def day(base_kw, evening_kw, hours=4):
    return [base_kw] * (24 - hours) + [evening_kw] * hours


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32))
def test_a_holdable_level_holds_and_a_lower_one_does_not(seed):
    rng = np.random.default_rng(seed)
    fleet = Ratings(rng.uniform(1, 20), *rng.uniform(1, 6, 2), rng.uniform(0.8, 1))
    days_kw = rng.uniform(0, 9, (3, 24))

    def holds(level_kw):
        kwh, is_held = fleet.usable_kwh, True
        for hour, over_kw in enumerate(days_kw.ravel() - level_kw):
            drawn = over_kw if over_kw > 0 else fleet.round_trip * max(over_kw, -fleet.charge_kw)
            kwh = min(kwh - drawn, fleet.usable_kwh)
            is_held &= hour < 48 or (kwh >= -1e-9 and over_kw <= fleet.discharge_kw + 1e-9)
        return is_held

    level_kw = holdable_kw(past(days_kw), fleet)[-1]
    assert holds(level_kw)
    assert level_kw > days_kw[-1].max() - 0.01 or not holds(level_kw - 0.01)


def test_hours_outside_the_window_set_no_level_and_refill_the_battery():
    days = past([[50] * 20 + [10] * 4])
    assert holdable_kw(days._replace(counts=days.import_kw < 20), FLEET) == approx(7, abs=0.01)


@pytest.mark.parametrize(("days_left", "kw"), [(30, 9), (2, 3), (1, 0)])
def test_only_a_level_that_the_days_left_are_all_but_sure_to_pass_is_given_up(days_left, kw):
    week = [day(1, 12)] * 2 + [day(1, 8)] * 3 + [day(1, 6)] * 2
    history = PeakHistory(DemandCharge(per_kw=10), past(week * 4), FLEET)
    assert history.aim_kw([], days_left) == approx(kw, abs=0.01)


def test_a_higher_level_is_worth_the_cheap_energy_that_it_lets_in():
    days = past([[1] * 24] * 4, buy=np.tile([0.1] * 2 + [0.3] * 22, (4, 1)))
    low, high = daily_costs(days, FLEET, [2, 5])
    assert low - high == approx(2 * 3 * 0.2)


@pytest.mark.parametrize(
    ("evening_kw", "night", "so_far_kw", "days_left", "kw"),
    [
        (4, 0.3, [], 30, 2),
        (7, 0.3, [], 30, 5),
        (12, 0.3, [], 30, np.inf),
        (4, 0.3, [3], 30, 5),
        (4, 0.1, [], 30, 5),
        (4, 0.1, [], 3, 2),
    ],
)
def test_the_tier_is_the_cheapest_with_its_energy(evening_kw, night, so_far_kw, days_left, kw):
    days = past([day(1, evening_kw)] * 7, np.tile([night] * 2 + [0.3] * 22, (7, 1)))
    assert PeakHistory(DemandCharge(tiers=TIERS), days, FLEET).aim_kw(so_far_kw, days_left) == kw
