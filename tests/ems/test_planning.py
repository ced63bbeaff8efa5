"""Small sites whose best plans are known, by every method."""

import numpy as np
import pytest

from ems.grid.connection import Grid
from ems.plan import NoPlan
from ems.planning.weights import Weights
from tests.ems.sites import METHODS, Site, chain

pytestmark = pytest.mark.parametrize("method", METHODS)

BATTERY = {
    "kind": "battery", "capacity_kwh": 100, "max_charge_kw": 25, "max_discharge_kw": 25,
    "soc_initial": 0.5,
}  # fmt: skip
LOSSY = BATTERY | {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
HOUSE = {
    "kind": "building", "max_kw": 3, "gain_c_per_kw": 6, "time_constant": "6h", "ambient_c": 9,
    "setpoint_c": 21, "band_c": 1,
}  # fmt: skip
DIESEL = {"kind": "generator", "max_kw": 100, "cost_per_kwh": 0.1, "cost_per_kw2h": 0.001}
ISLAND = Grid(islanded=True)


def load(kw, **keys):
    return {"kind": "load", "demand_kw": kw, **keys}


def soc(site, plan):
    return site.placed["bess"].device.track(plan.p_kw["bess"], site.outlook("bess"))["soc"]


@pytest.mark.parametrize("money", [1e-3, 1, 2e4])
def test_an_island_runs_where_marginal_costs_meet_in_any_currency(method, money):
    diesel = DIESEL | {"cost_per_kwh": 0.1 * money, "cost_per_kw2h": 0.001 * money}
    works = load(60, min_fraction=0.0, shed_cost_per_kw2h=0.01 * money)
    plan = Site({"diesel": diesel, "works": works}, grid=ISLAND, steps=3).plan(method)
    assert plan.p_kw["diesel"] == pytest.approx([50] * 3, abs=0.2)
    assert plan.price_p["works"] == pytest.approx([0.2 * money] * 3, rel=0.02)
    assert plan.converged and not plan.warnings


@pytest.mark.parametrize(
    ("weights", "kw"), [({}, 50), ({"generation": 1.25}, 30), ({"purchase": 1.2}, 70)]
)
def test_weights_shift_the_balance(method, weights, kw):
    site = Site({"diesel": DIESEL}, buy=0.2, weights=Weights(**weights), steps=2)
    assert site.plan(method).p_kw["diesel"] == pytest.approx([kw, kw], abs=0.5)


def test_storage_serves_the_site_when_exports_earn_nothing(method):
    pv = {"kind": "pv", "available_kw": [30, 0]}
    site = Site({"pv": pv, "works": load(10), "bess": LOSSY}, buy=0.3, sell=0.0, steps=2)
    plan = site.plan(method)
    assert plan.p_kw["bess"][1] >= 10 - 0.05
    assert site.costs(plan)[0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    "cost", ["range_cost_per_kw", "step_cost_per_kw", "curvature_cost_per_kw2"]
)
def test_each_smoothing_cost_flattens_the_import(method, cost):
    site = Site({"works": load([10, 30, 10]), "bess": BATTERY}, grid=Grid(**{cost: 1.0}), steps=3)
    site.recent_kw = (50 / 3, 50 / 3)
    assert site.plan(method).grid_p_kw == pytest.approx([50 / 3] * 3, abs=0.05)


@pytest.mark.parametrize(
    "tables", [{"works": load(7)}, {"bess": LOSSY}, {"pv": {"kind": "pv", "available_kw": 0}}]
)
@pytest.mark.parametrize("buy", [0.0, 0.1])
def test_a_site_with_nothing_to_decide_is_planned(method, tables, buy):
    plan = Site(tables, buy=buy, steps=1).plan(method)
    assert plan.converged and not plan.warnings
    assert plan.grid_p_kw == pytest.approx(-sum(plan.p_kw.values()))


def test_a_battery_does_not_burn_energy_at_negative_prices(method):
    site = Site({"bess": LOSSY}, buy=-0.1, steps=12)
    plan = site.plan(method)
    assert soc(site, plan).max() <= 1.001
    # Filling up once would earn 6.25, and the best choice of real cycles 11.2.
    assert -11.21 < site.costs(plan)[0] < -10


@pytest.mark.parametrize(("buy", "pv_kw"), [(-0.2, 20), (0.2, 200)])
def test_no_losses_are_invented_at_negative_prices_or_high_voltage(method, buy, pv_kw):
    tables = {"pv": {"kind": "pv", "available_kw": pv_kw, "bus": "2"}, "works": load(20, bus="1")}
    plan = Site(tables, buy, grid=Grid(bus="0"), network=chain(0.05, 0.1), steps=2).plan(method)
    if buy < 0:
        assert plan.p_kw["pv"] == pytest.approx([0, 0], abs=0.05)
        assert plan.grid_p_kw == pytest.approx([20.13, 20.13], abs=0.05)
    else:
        assert plan.voltage_pu["2"] == pytest.approx([1.05, 1.05], abs=3e-4)
        assert plan.bus_price["2"] == pytest.approx([0, 0], abs=0.005)


def test_a_bus_price_includes_the_marginal_losses_even_where_no_device_is(method):
    site = Site(
        {"works": load(40, bus="2")}, grid=Grid(bus="0"), network=chain(0.05, 0.05), steps=1
    )
    plan = site.plan(method)
    more = Site({"works": load(40.1, bus="2")}, grid=site.grid, network=site.network, steps=1)
    marginal = 0.1 * (more.plan("central").grid_p_kw - plan.grid_p_kw) / 0.1
    assert plan.bus_price["2"] == pytest.approx(marginal, rel=2e-3)
    assert plan.bus_price["1"] == pytest.approx((0.1 + marginal) / 2, rel=5e-3)


def test_a_battery_sells_where_that_pays_more_than_buying(method):
    site = Site({"works": load(5), "bess": LOSSY}, buy=0.1, sell=[0.05, 0.05, 0.4], steps=3)
    plan = site.plan(method)
    assert plan.grid_p_kw[2] == pytest.approx(-20, abs=0.1)
    assert not plan.warnings


def test_with_selling_always_above_buying_a_battery_fills_and_empties_in_turn(method):
    store = {"kind": "battery", "capacity_kwh": 10, "soc_initial": 0.0}
    store |= {"max_charge_kw": 10, "max_discharge_kw": 10}
    site = Site({"works": load(1), "bess": store}, buy=0.1, sell=0.2, steps=4)
    plan = site.plan(method)
    assert plan.grid_p_kw == pytest.approx([11, -9, 11, -9], abs=0.05)
    assert site.costs(plan)[0] == pytest.approx(-1.4, abs=0.01)


def test_a_battery_below_its_floor_recovers_at_full_power(method):
    site = Site(
        {"bess": BATTERY | {"soc_initial": 0.0, "soc_min": 0.4}}, buy=[1, 0.5, 0.1], steps=3
    )
    plan = site.plan(method)
    assert plan.p_kw["bess"][:2] == pytest.approx([-25, -15], abs=0.05)
    assert plan.warnings == ["bess is up to 15.0 kWh below soc_min, and still outside it at 01:00"]


def test_a_cold_room_is_heated_at_full_power(method):
    plan = Site({"house": HOUSE | {"initial_c": 12}}, steps=8).plan(method)
    assert plan.p_kw["house"][:4] == pytest.approx([-3] * 4, abs=0.01)
    assert "below its band" in plan.warnings[0]


def test_a_vehicle_that_leaves_too_soon_charges_throughout(method):
    car = BATTERY | {"kind": "ev", "arrival": "01:00", "departure": "02:00", "soc_desired": 0.9}
    plan = Site({"car": car | {"shortfall_cost_per_kwh": 1}}, steps=3).plan(method)
    assert plan.p_kw["car"] == pytest.approx([0, -25, 0], abs=0.01)
    assert plan.warnings == ["car leaves at 02:00 15.0 kWh short of soc_desired"]


@pytest.mark.parametrize(("limit_kw", "short_kwh"), [(100.0, None), (20.0, 20), (5.0, 65)])
def test_the_final_charge_gives_way_to_the_import_limit(method, limit_kw, short_kwh):
    tables = {"works": load(10), "bess": BATTERY | {"soc_final": 1.0}}
    site = Site(tables, grid=Grid(import_limit_kw=limit_kw), steps=3)
    plan = site.plan(method)
    assert plan.within_limits and plan.grid_p_kw.max() < limit_kw + 0.05
    assert 100 * (1 - soc(site, plan)[-1]) == pytest.approx(short_kwh or 0, abs=0.2)
    assert any("short of its final charge" in text for text in plan.warnings) == bool(short_kwh)


EVENING = load([50] * 18 + [220] + [50] * 5)
SUNNY = {"kind": "pv", "available_kw": [0, 30], "curtailable": False}


@pytest.mark.parametrize(
    ("site", "words"),
    [
        (Site({"diesel": DIESEL, "works": EVENING}, grid=ISLAND), "120 kW short at 18:00 on the"),
        (
            Site({"works": EVENING}, grid=Grid(import_limit_kw=100.0)),
            "120 kW short at 18:00 with the import limit of 100 kW",
        ),
        (
            Site({"pv": SUNNY}, grid=Grid(export_limit_kw=10.0), steps=2),
            "20 kW in surplus at 01:00 with the export limit of 10 kW",
        ),
        (
            Site({"works": EVENING | {"bus": "1"}}, grid=Grid(bus="0"), network=chain(0.05)),
            r"the voltage at bus 1 is 0\.92\d+ pu at 18:00, below its limit of 0.95",
        ),
        (
            Site(
                {"diesel": DIESEL | {"bus": "0"}, "works": load(40, bus="1", power_factor=0.8)},
                grid=Grid(bus="0", islanded=True), network=chain(0.001), steps=1,
            ),
            "30 kvar short at 00:00 on the island",
        ),
    ],
)  # fmt: skip
def test_a_site_that_cannot_balance_names_the_step_and_the_limit(method, site, words):
    rounds = []
    options = {} if method == "central" else {"on_round": lambda *told: rounds.append(told)}
    with pytest.raises(NoPlan, match=words):
        site.plan(method, **options)
    assert len(rounds) < 300
    effort = site.plan(method, best_effort=True)
    assert not effort.within_limits and "cannot keep its limits" in effort.warnings[0]


def test_lines_that_cannot_carry_the_load_are_no_plan(method):
    site = Site(
        {"works": load([10, 900], bus="1")}, grid=Grid(bus="0"), network=chain(0.1), steps=2
    )
    with pytest.raises(NoPlan, match="cannot carry the power at 01:00"):
        site.plan(method, best_effort=True)


def test_a_plan_is_found_where_the_first_answers_would_collapse_the_voltage(method):
    flexible = load([10, 900], bus="1", min_fraction=0.0, shed_cost_per_kw2h=0.01)
    site = Site({"works": flexible}, grid=Grid(bus="0"), network=chain(0.1), steps=2)
    plan = site.plan(method)
    assert plan.converged and plan.voltage_pu["1"][1] == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize(("r_ohm", "source_pu"), [(20.0, 1.0), (0.001, 1.08)])
def test_a_hopeless_negotiation_ends_soon(method, r_ohm, source_pu):
    tables = {"works": load(90, bus="1"), "diesel": DIESEL | {"bus": "0", "rating_kva": 120}}
    site = Site(tables, grid=Grid(bus="0", voltage_pu=source_pu), network=chain(r_ohm), steps=2)
    rounds = []
    options = {} if method == "central" else {"on_round": lambda *told: rounds.append(told)}
    with pytest.raises(NoPlan, match="voltage"):
        site.plan(method, **options)
    assert len(rounds) < 300


def test_a_best_effort_still_saves_money_in_the_other_steps(method):
    site = Site({"diesel": DIESEL, "works": EVENING}, buy=0.12, grid=Grid(import_limit_kw=100.0))
    plan = site.plan(method, best_effort=True)
    assert plan.grid_p_kw[18] == pytest.approx(120, abs=0.5)
    assert np.delete(plan.p_kw["diesel"], 18) == pytest.approx([10] * 23, abs=1.5)
