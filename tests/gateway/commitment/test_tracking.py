"""Keeping to the commitment, with what the meter has seen."""

import numpy as np
import pytest

from ems.grid.imbalance import ImbalanceCharge
from tests.gateway.commitment.rig import BATTERY, Rig


def near(value):
    return pytest.approx(value, abs=0.05)


def test_each_hour_is_netted_on_its_own():
    hour, committed = np.array([0, 0, 1, 1, 2]), np.array([10, 10, 5, 5, np.nan])
    imbalance_charge, hours = (
        ImbalanceCharge(0.1, hour, committed, so_far_kwh=1.0),
        np.array([0.25] + [0.5] * 4),
    )
    import_kw = np.array([14, 8, 9, 1, 99])
    assert imbalance_charge.deviation_kw(import_kw, hours) == pytest.approx([4 / 3, 4 / 3, 0, 0, 0])
    assert imbalance_charge.cost(import_kw, hours) == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("metered_kw", "rest_kw"), [(13, 7), (8, 12)])
def test_what_the_meter_has_seen_is_made_up_within_the_hour(committed, metered_kw, rest_kw):
    rig = Rig(committed(BATTERY, "grid.buy_price=0.1"))
    assert rig.replan().grid_p_kw == near(10)
    rig.meter(metered_kw, 30)
    grid_kw = rig.replan().grid_p_kw
    assert grid_kw[:2].mean() == near(rest_kw)
    assert grid_kw[2:] == near(10)


def test_the_last_hours_deviation_is_not_carried_over(committed):
    rig = Rig(committed(BATTERY))
    rig.replan()
    rig.meter(13, 60)
    assert rig.replan().grid_p_kw == near(10)


def test_the_open_loop_takes_the_hour_so_far_as_planned(committed):
    rig = Rig(committed(BATTERY, use_meter="false"))
    rig.replan()
    rig.meter(13, 50)
    assert not rig.coordinator.is_outdated
    assert rig.replan().grid_p_kw == near(10)
    assert rig.commitment.accounts.settlements()["2025-06-16"]["site"]["imbalance_kwh"] == near(
        2.25
    )


def test_a_deviation_stands_where_it_is_cheaper_than_the_cure(committed):
    rig = Rig(committed(BATTERY, imbalance_price_per_kwh=0.01))
    rig.replan()
    rig.meter(13, 30)
    assert rig.replan().grid_p_kw == near(10)


@pytest.mark.parametrize(("metered_kw", "strays"), [(10.1, False), (14, True)])
def test_a_surprise_in_the_hours_last_step_brings_one_more_plan(committed, metered_kw, strays):
    rig = Rig(committed(BATTERY))
    rig.replan()
    rig.meter(10, 45)
    rig.replan()
    rig.meter(metered_kw, 4)
    assert not rig.coordinator.is_outdated
    rig.meter(metered_kw, 1)
    assert rig.coordinator.is_outdated == strays
    assert rig.replan().grid_p_kw[0] == near(10 - (metered_kw - 10) / 2)
    rig.meter(20, 9)
    assert not rig.coordinator.is_outdated


def test_an_earlier_surprise_waits_for_the_next_step(committed):
    rig = Rig(committed(BATTERY))
    rig.replan()
    rig.meter(20, 44)
    assert not rig.coordinator.is_outdated


def test_a_surprise_is_judged_by_the_size_of_the_site_as_edited(committed):
    rig = Rig(committed(BATTERY))
    larger = committed(BATTERY, "devices.bess.max_discharge_kw=800")
    rig.coordinator.adopt(larger, rig.coordinator._planner)
    rig.replan()
    rig.meter(10, 45)
    rig.replan()
    rig.meter(14, 5)
    assert not rig.coordinator.is_outdated
