"""Sets and loads that are on or off, between plans and across restarts."""

from dataclasses import replace

import numpy as np
import pytest

from gateway.state.alarms import Cause
from gateway.state.store import Store
from tests.gateway.tables import battery, device, grid

ISLAND = grid(islanded=True)
HOME = device("home", "load", demand_kw=10)


def genset(name="set", **keys):
    usual = {"min_kw": 15, "max_kw": 50, "cost_per_kwh": 0.3, "cost_per_h": 4, "can_stop": True}
    return device(name, "generator", **usual | {"min_run": "30min", "start_delay": "20s"} | keys)


def trace(site, name, seconds):
    return np.array([(site.run(1), site.kw(name))[1] for _ in range(seconds)])


def alarms(site):
    return [one for one in site.core.alarms(site.now) if one.cause is not Cause.STARTING]


def test_one_set_starts_before_the_battery_runs_out(field):
    site = field(ISLAND, HOME, battery(kw=50, capacity_kwh=50), genset(), genset("other"))
    site.replans = True
    assert site.kw("set", "other") == [0, 0]
    site.plant.machines["bess"].state = {"soc": 0.06}
    site.set_kw("home", 40)
    imbalance_kw = site.run(600)
    assert sum(machine.starts for machine in site.plant.machines.values()) == 1
    assert site.plant.machines["bess"].state["soc"] > 0.03
    assert np.abs(imbalance_kw).sum() / 3600 < 0.05
    assert not alarms(site)


def test_a_brief_peak_starts_nothing(field):
    site = field(ISLAND, HOME, battery(), genset())
    site.set_kw("home", 30)
    site.run(3)
    site.set_kw("home", 10)
    assert not trace(site, "set", 60).any()


def test_a_brief_peak_starts_nothing_while_power_is_dear(field):
    diesel = device("diesel", "generator", max_kw=12, cost_per_kw2h=0.01)
    site = field(ISLAND, HOME, diesel, genset(cost_per_h=40, start_delay="0s"))
    for kw, seconds in (10, 1), (11.5, 10), (12, 10), (30, 3), (12, 30):
        site.set_kw("home", kw)
        assert not trace(site, "set", seconds).any()


def test_a_set_that_costs_more_than_the_shortage_declines(field):
    flexible = device("home", "load", demand_kw=10, min_fraction=0.5, shed_cost_per_kw2h=0.05)
    site = field(grid(import_limit_kw=10), flexible, genset(cost_per_kwh=2))
    site.load_kw = 4.5
    assert not trace(site, "set", 60).any()
    site.load_kw = 25
    assert trace(site, "set", 60)[-1] >= 15


def test_a_set_is_never_held_below_its_least_load(field):
    site = field(ISLAND, device("home", "load", demand_kw=40), battery(kw=10), genset())
    site.run(30)
    site.set_kw("home", 5)
    kw = trace(site, "set", 60)
    assert kw.min() == pytest.approx(15)
    assert site.import_kw == pytest.approx(0, abs=0.1)


def test_a_planned_start_is_ordered_ahead_by_its_delay(field):
    site = field(ISLAND, HOME, battery(), genset())
    controller = site.controllers["set"]
    p_kw = np.where(np.arange(8) > 0, 20.0, 0.0)
    controller.put_in_force(replace(controller.schedule, p_kw=p_kw), site.now)
    assert np.flatnonzero(trace(site, "set", 900))[0] == pytest.approx(890, abs=1)


def test_a_failed_start_is_an_alarm_and_the_other_set_takes_over(field):
    load = device("home", "load", demand_kw=30)
    sets = genset(), genset("spare", cost_per_kwh=0.5)
    site = field(ISLAND, load, battery(kw=40, soc_initial=0.02), *sets, start=False)
    site.wire("set", "ignores-setpoint")
    site.replans = True
    site.started().run(65)
    assert not alarms(site)
    site.run(60)
    assert [(one.cause, one.source) for one in alarms(site)] == [(Cause.FAILED_START, "set")]
    assert site.core.in_force.plan.p_kw["set"][0] == 0
    assert site.ports["set"].setpoints[-1] == 0
    assert site.kw("spare") >= 15


@pytest.mark.parametrize("restarts", [False, True])
def test_a_least_running_time_holds_across_replans_and_restarts(field, tmp_path, restarts):
    site = field(ISLAND, HOME, battery(), genset(min_run="20min"), start=False, state_dir=tmp_path)
    site.replans = True
    site.set_kw("home", 45)
    site.started().run(50)
    site.set_kw("home", 2)
    if restarts:
        site.stores["set"].close()
        site.stores["set"] = Store(tmp_path / "set.sqlite")
        site.restart("set")
    site.run(1, plan=True)
    kw = trace(site, "set", 1760)
    site.close()
    assert kw[:1170].min() >= 15
    assert kw[-1] == 0


def test_a_wallbox_pauses_for_a_limit_and_is_never_asked_for_less_than_it_can_give(field):
    keys = {"arrival": "11:00", "departure": "14:00", "capacity_kwh": 40, "max_charge_kw": 11}
    car = device("car", "ev", **keys, min_charge_kw=4.1, soc_initial=0.3, soc_desired=0.85)
    site = field(grid(import_limit_kw=22), HOME, car)
    site.load_kw = 6
    assert trace(site, "car", 20)[-1] == pytest.approx(-6, abs=0.3)
    site.load_kw = 10
    assert trace(site, "car", 20)[-1] == 0
    asked = np.array([one.p_kw for one in site.setpoints["car"]])
    assert np.all((asked == 0) | (asked <= -4.1))
    site.load_kw = 6
    assert trace(site, "car", 70)[[50, -1]] == pytest.approx([0, -6], abs=0.3)
