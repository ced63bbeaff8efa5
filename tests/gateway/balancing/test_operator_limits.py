"""Caps and FSCH schedules, from the settings to the power at the meter."""

import math

import numpy as np
import pytest
from pytest import approx

from gateway.coordinator.grid_limits import limits_at
from gateway.state.alarms import Cause
from gateway.state.caps import Cap
from gateway.state.operator_settings import Profile, Settings
from gateway.state.schedules import PowerSchedule
from tests.gateway.tables import NOON, battery, device, grid

HOUR = 3600
PV = device("pv", "pv", available_kw=40, forecast="series")
SAFE_MODE = '[operator]\nsafe_cap_kw = 4\nsafe_after = "1min"'


def schedules(family, values_kw, start, interval_s=HOUR):
    return {f"{family}_FSCH01": PowerSchedule(values_kw, interval_s, 10, (start,))}


def causes(site):
    return {alarm.cause for alarm in site.core.alarms(site.now)}


@pytest.mark.parametrize(
    ("keys", "export_kw"),
    [
        ({}, 50),
        ({"cap": Cap(12)}, 12),
        ({"cap": Cap(80)}, 50),
        ({"cap": Cap(1, percent=30)}, 15),
        ({"cap": Cap(12), "export_limit_kw": Profile([NOON], [9])}, 9),
        ({"cap": Cap(12), "schedules": schedules("MaxPow", [7], NOON)}, 7),
        ({"cap": Cap(12), "schedules": schedules("MaxPow", [70], NOON)}, 12),
        ({"cap": Cap(12), "safe_since": NOON}, 4),
        ({"cap": Cap(2), "safe_since": NOON}, 2),
        ({"safe_cap": Cap(6), "safe_since": NOON}, 6),
        ({"safe_after_s": 0, "safe_since": NOON}, 50),
    ],
)
def test_the_lowest_limit_wins_in_the_tick_and_in_the_plan(field, keys, export_kw):
    site = field(SAFE_MODE, grid(export_limit_kw=50), PV, start=False)
    site.core.change(Settings(**keys))
    assert site.run(10, plan=True)[-1] == approx(-min(export_kw, 40), abs=0.1)
    assert site.core.in_force.outlook.export_limit_kw[1] == export_kw
    assert (Cause.SAFE_MODE in causes(site)) == ("safe_since" in keys and export_kw < 50)


@pytest.mark.parametrize(
    "keys",
    [
        {"cap": Cap(70)},
        {"export_limit_kw": Profile([NOON], [70])},
        {"schedules": schedules("MaxPow", [70], NOON)},
    ],
    ids=["DWMX", "DSCH", "FSCH"],
)
def test_no_operator_lifts_the_connections_export_rating(field, keys):
    site = field(grid(export_limit_kw=30), PV, start=False)
    site.core.change(Settings(**keys))
    assert site.run(10, plan=True)[-1] == approx(-30, abs=0.1)
    assert limits_at(site.site, Settings(**keys), site.now, islanded=False).export_kw == 30


@pytest.mark.parametrize(
    ("wanted_kw", "keys", "import_kw"),
    [
        (10, {}, -10),
        (-10, {}, 10),
        (90, {}, -50),
        (-90, {}, 30),
        (20, {"cap": Cap(12)}, -12),
        (-20, {"import_limit_kw": Profile([NOON], [5])}, 5),
    ],
)
def test_a_setpoint_is_export_and_is_clipped_to_the_limits(field, wanted_kw, keys, import_kw):
    site = field(grid(export_limit_kw=50, import_limit_kw=30), battery(kw=100))
    settings = Settings(schedules=schedules("ActPow", [wanted_kw], NOON), **keys)
    site.core.change(settings)
    assert site.run(4)[-1] == approx(import_kw, abs=0.1)
    assert site.run(4, plan=True) == approx(import_kw, abs=0.1)
    assert site.core.in_force.plan.grid_p_kw[:4] == approx(import_kw, abs=0.1)
    assert limits_at(site.site, settings, NOON, islanded=True).setpoint_kw is None


@pytest.mark.parametrize("start_s", [20, 860], ids=["early in a step", "across its end"])
@pytest.mark.parametrize("curtailing", [{}, {"curtailment_cost_per_kw2h": 0.001}])
@pytest.mark.parametrize("family", ["MaxPow", "ActPow"])
def test_each_value_is_met_and_not_the_steps_mean(field, family, curtailing, start_s):
    pv = device("pv", "pv", available_kw=40, forecast="series", **curtailing)
    site = field(grid(export_limit_kw=50), pv, now=NOON + start_s - 20)
    site.replans, values_kw = True, [10, 35, 5, 30, 0, 20, 25]
    site.core.change(Settings(schedules=schedules(family, values_kw, site.now + 10, 10)))
    export_kw = -site.run(90).reshape(-1, 10)
    for seconds, kw in zip(export_kw, [40, *values_kw, 40], strict=True):
        assert seconds[5:] == approx(kw, abs=0.3)


def test_a_battery_is_emptied_before_a_cap_begins_and_then_stores_the_sun(field):
    def planned_kwh(settings):
        tariff = grid(0.3, 0.1, length="4h", export_limit_kw=80)
        site = field(tariff, PV, battery(soc_initial=0.95, soc_final=0.95), start=False)
        site.core.change(settings)
        site.run(1, plan=True)
        plan = site.core.in_force.plan
        return plan.p_kw["bess"].reshape(2, -1).sum(axis=1) / 4, plan.p_kw["pv"].sum() / 4

    assert planned_kwh(Settings())[0] == approx(0, abs=1)
    (before, under), sun_kwh = planned_kwh(
        Settings(schedules=schedules("MaxPow", [20, 20], NOON + 2 * HOUR))
    )
    assert (before, under) == (approx(40 * 0.95**2, abs=1), approx(-40, abs=1))
    assert sun_kwh == approx(160, abs=1)


def test_a_battery_is_filled_for_a_setpoint_that_does_not_pay(field):
    site = field(grid(), battery(soc_initial=0), start=False)
    site.core.change(Settings(schedules=schedules("ActPow", [15], NOON + HOUR)))
    site.run(1, plan=True)
    import_kw = site.core.in_force.plan.grid_p_kw
    assert import_kw[4:] == approx(-15, abs=0.1)
    assert import_kw[:4].mean() == approx(15 / 0.95**2, abs=0.2)


def test_a_setpoint_out_of_reach_breaks_no_limit_and_is_an_alarm_until_it_ends(field):
    site = field(grid(import_limit_kw=10), battery(soc_initial=0.1), start=False)
    site.replans = True
    site.core.change(Settings(schedules=schedules("ActPow", [25], NOON + HOUR)))
    site.run(1, plan=True)
    plan = site.core.in_force.plan
    assert plan.within_limits
    assert plan.grid_p_kw[:4] == approx(10, abs=0.1)
    site.core.change(Settings(schedules=schedules("ActPow", [60], site.now, 30)))
    assert site.run(25)[-1] == approx(-25, abs=0.1)
    assert Cause.SETPOINT_MISSED in causes(site)
    site.run(45)
    assert Cause.SETPOINT_MISSED not in causes(site)


def test_a_setpoint_starts_a_generator(field):
    keys = {"max_kw": 30, "min_kw": 10, "cost_per_kwh": 0.6, "can_stop": True}
    site = field(grid(), device("set", "generator", **keys))
    site.replans = True
    assert site.kw("set") == 0
    site.core.change(Settings(schedules=schedules("ActPow", [20], site.now)))
    assert site.run(30)[-1] == approx(-20, abs=0.1)


def test_without_a_meter_the_plan_holds_a_cap(field):
    site = field(grid(), PV)
    site.replans = site.ports["grid"].is_offline = True
    site.run(40)
    site.core.change(Settings(cap=Cap(12)))
    assert site.run(3)[-1] == approx(-12, abs=0.1)


def test_caps_and_schedules_outlast_a_restart(field, tmp_path):
    running = PowerSchedule([5, 6], 60, 3, (0, NOON + HOUR), True, "ann", began=NOON)
    settings = Settings(
        buy_price=Profile([NOON, NOON + 1], [math.nan, 1]),
        cap=Cap(15, 30, "ann"),
        safe_cap=Cap(0),
        safe_after_s=0,
        safe_since=NOON,
        schedules={"MaxPow_FSCH10": running},
    )
    site = field(grid(), PV, state_dir=tmp_path, start=False)
    site.core.change(settings)
    site.close()
    site = field(grid(), PV, state_dir=tmp_path)
    assert site.core.settings == settings
    assert np.round(site.import_kw) == -5
    site.close()


@pytest.mark.parametrize("sun_kw", [40, 17])
def test_an_inverter_that_hides_its_sun_is_back_soon_after_a_cap_of_zero(field, sun_kw):
    site = field(grid(export_limit_kw=50), PV, start=False)
    machine = site.plant.machines["pv"]
    site.set_kw("pv", sun_kw)
    measure = machine.measure
    machine.measure = lambda: {"p_kw": measure()["p_kw"]}
    site.replans = True
    site.core.change(Settings(schedules=schedules("MaxPow", [0], NOON, 20)))
    export_kw = -site.run(30)
    assert export_kw[5:20] == approx(0, abs=0.1)
    assert export_kw[24:] == approx(sun_kw, abs=0.1)


def test_a_restart_late_in_a_step_does_not_take_the_export_below_the_cap(field):
    site = field(grid(), PV, start=False, now=NOON + 880)
    site.wire("pv", "late:2")
    site.core.change(Settings(cap=Cap(12)))
    assert site.run(19)[8:] == approx(-12, abs=0.2)
