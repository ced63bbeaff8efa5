"""Plans with demand charges, on/off devices and shared limits: by hand, and at random."""

import numpy as np
import pytest

from ems.grid.connection import Grid
from ems.network.groups import Group, SharedLimits
from ems.network.topology import Network
from ems.plan import NoPlan
from tests.ems.machine_sites import broken_rules, random_machine_site
from tests.ems.sites import Site

ISLAND = Grid(islanded=True)
BESS = {"kind": "battery", "capacity_kwh": 200, "soc_initial": 0.5}
BESS |= {"max_charge_kw": 100, "max_discharge_kw": 100}
SET = {"kind": "generator", "min_kw": 30, "max_kw": 100, "can_stop": True}
SET |= {"cost_per_kwh": 0.25, "cost_per_h": 8, "start_cost": 3}
CAR = {"kind": "ev", "arrival": "00:00", "departure": "06:00", "capacity_kwh": 40}
CAR |= {"max_charge_kw": 11, "soc_initial": 0.25, "soc_desired": 0.5}
both = pytest.mark.parametrize("method", ["central", "admm"])


def load(kw, **keys):
    return {"kind": "load", "demand_kw": kw, **keys}


@both
def test_a_peak_is_shaved_to_the_mean_and_no_lower_than_its_floor(method):
    def peak_kw(floor_kw):
        grid = Grid(demand_charges=[{"per_kw": 10.0, "floor_kw": floor_kw}])
        worn = BESS | {"throughput_cost_per_kwh": 0.01}
        site = Site({"load": load([20, 20, 100, 20]), "bess": worn}, grid=grid, steps=4)
        return site.plan(method).grid_p_kw.max()

    assert [peak_kw(0.0), peak_kw(70.0)] == pytest.approx([40, 70], abs=0.2)


@both
def test_a_set_runs_hard_for_few_hours_and_its_twin_not_at_all(method):
    site = Site({"load": load(25), "bess": BESS, "a": SET, "b": SET}, grid=ISLAND, steps=8)
    plan = site.plan(method)
    assert sorted(plan.p_kw["a"] + plan.p_kw["b"]) == pytest.approx([0] * 6 + [100] * 2, abs=0.1)
    assert not (plan.p_kw["a"].any() and plan.p_kw["b"].any())


@both
@pytest.mark.parametrize(
    ("state", "on"), [({"running": 1, "held_s": 5400}, [1, 1, 0]), ({"held_s": 3600}, [0, 0, 0])]
)
def test_what_is_left_of_a_least_time_is_kept(method, state, on):
    site = Site({"load": load(40), "set": SET}, steps=3)
    site.states["set"] = state
    assert site.plan(method).p_kw["set"] == pytest.approx(30 * np.array(on), abs=0.01)


@both
def test_a_set_bridges_a_gap_that_is_shorter_than_its_least_rest(method):
    site = Site({"load": load(100), "set": SET | {"min_off": "2h"}}, [0.6, 0.1, 0.6, 0.6], steps=4)
    assert site.plan(method).p_kw["set"] == pytest.approx([100, 30, 100, 100], abs=0.1)


@both
def test_a_car_with_no_shortfall_cost_charges_in_the_cheapest_hours(method):
    site = Site({"car": CAR}, [0.5, 0.4, 0.3, 0.6, 0.6, 0.6], steps=6)
    assert site.plan(method).p_kw["car"] == pytest.approx([0, 0, -10, 0, 0, 0], abs=0.05)


@both
def test_a_wallbox_takes_its_least_power_in_the_sunniest_hours(method):
    pv = {"kind": "pv", "available_kw": [1, 2, 4, 3.5, 1.5, 0]}
    site = Site({"pv": pv, "car": CAR | {"min_charge_kw": 5}}, 0.3, 0.05, steps=6)
    assert site.plan(method).p_kw["car"] == pytest.approx([0, 0, -5, -5, 0, 0], abs=0.05)


@pytest.mark.parametrize("seed", [1, 3, 4, 7, 8])
def test_a_wallbox_and_a_pump_share_broken_sun_at_the_least_cost(seed):
    rng = np.random.default_rng(seed)
    sun_kw = 6 * np.sin(np.linspace(0.2, 2.9, 12)) * rng.uniform(0.6, 1, 12)
    car = CAR | {"departure": "12:00", "min_charge_kw": 4.1, "soc_desired": rng.uniform(0.6, 0.9)}
    pump = {"kind": "deferrable_load", "start": "00:00", "deadline": "12:00", "min_run": "2h"}
    pump |= {"min_kw": 2, "max_kw": 2, "min_kwh": 8, "max_kwh": 8}
    tables = {"pv": {"kind": "pv", "available_kw": sun_kw}, "car": car, "pump": pump}
    site = Site(tables, 0.3, 0.08, steps=12)
    least, turnover = site.costs(site.plan("central"))
    assert site.costs(site.plan("admm"))[0] <= least + 0.005 * turnover


@both
def test_a_battery_keeps_its_rules_about_the_grid(method):
    tables = {"load": load([10, 10]), "pv": {"kind": "pv", "available_kw": [30, 0]}, "bess": BESS}

    def bess_kw(**rules):
        site = Site(tables, [0.1, 0.5], [0.05, 0.4], steps=2, shared=SharedLimits(**rules))
        return site.plan(method).p_kw["bess"]

    assert bess_kw() == pytest.approx([-100, 100], abs=0.2)
    assert bess_kw(no_grid_charging=("bess",)) == pytest.approx([-20, 20], abs=0.2)
    assert bess_kw(no_grid_export=("bess",)) == pytest.approx([-10, 10], abs=0.2)


@both
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shared": SharedLimits({"barn": Group(devices=["load"], max_take_kw=8.0)})},
         "the group barn takes 10 kW at 00:00, above its max_take_kw of 8"),
        ({"network": Network(
            nominal_kv=0.4, lines=[{"from": "0", "to": "1", "r_ohm": 0.01, "x_ohm": 0, "max_a": 9}]
        ), "grid": Grid(bus="0")}, "the line .* at 00:00"),
        ({"grid": ISLAND}, "kW (short|in surplus) at 00:00 on the island"),
    ],
)  # fmt: skip
def test_a_site_that_cannot_be_served_names_the_limit(method, keys, message):
    bus = {"bus": "1"} if "network" in keys else {}
    tables = {"load": load(10, **bus)} | ({"set": SET} if keys.get("grid") is ISLAND else {})
    with pytest.raises(NoPlan, match=f"cannot keep its limits: .*{message}"):
        Site(tables, steps=2, **keys).plan(method)


@pytest.mark.parametrize(
    ("method", "seed"),
    [
        *(("admm", n) for n in (*range(1, 23), 103, 139)),
        *(("central", n) for n in (1, 3, 8, 15, 17)),
    ],
)
def test_no_plan_of_a_random_site_breaks_a_rule(method, seed):
    site = random_machine_site(seed)
    if seed in (14, 17):
        with pytest.raises(NoPlan, match=r"cannot keep its limits: the (voltage|group)"):
            site.plan(method)
    else:
        assert broken_rules(site, site.plan(method)) == []
