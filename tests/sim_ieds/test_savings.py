"""A saving is for the time that was run, for the same service, and against a fair rule."""

import json

import pytest
from pytest import approx

WORKS = """
currency = "EUR"
[horizon]
length = "6h"
[grid]
buy_price = 0.2
[devices.works]
kind = "load"
demand_kw = { periods = [{ value = 100, from = "14:00", to = "15:00" }, { value = 20 }] }
forecast = "series"
"""
BATTERY = """
[devices.bess]
kind = "battery"
capacity_kwh = 30
max_charge_kw = 50
max_discharge_kw = 50
soc_initial = 0
"""
TRUCK = """
[devices.truck]
kind = "ev"
capacity_kwh = 200
max_charge_kw = 50
soc_initial = 0.2
soc_desired = 0.7
arrival = "12:00"
departure = "16:00"
"""
DEMAND = "--set=grid.demand_charges=[{per_kw=10}]"


@pytest.fixture
def study(write_site, dergate, tmp_path):
    def run(text, *options, start="2026-06-10T12:00", hours=4):
        out, span = tmp_path / "out.json", ("--start", start, f"--duration={hours}h")
        outcome = dergate("simulate", write_site(text), *span, "--json", out, *options)
        assert outcome.exit_code == 0, outcome.stderr
        result = json.loads(out.read_text())
        return result["comparison"] | {"printed": outcome.stdout, "result": result}

    return run


def test_a_months_demand_charge_stands_apart_from_a_few_hours_saving(study):
    found = study(WORKS + BATTERY, DEMAND)
    free, ours = found["uncontrolled"], found["dergate"]
    assert (free["cost"], free["demand"], free["bill"]) == approx((1032, 1000, 32))
    assert (ours["demand"], ours["bill"]) == approx((700, 32), rel=0.01)
    sentence = "Against no control, dergate saves 0.00 EUR in 4 h, and saves "
    assert sentence + f"{1000 - ours['demand']:.2f} EUR in demand charges" in found["printed"]


def test_a_run_over_a_months_end_says_that_it_counts_two(study):
    found = study(WORKS, DEMAND, start="2026-06-30T23:00", hours=2)
    assert (found["billing_months"], found["dergate"]["demand"]) == (2, approx(400))
    assert "for 2 whole months" in found["printed"]


@pytest.mark.parametrize(
    ("options", "demand"),
    [
        ([DEMAND], 700),
        (["--set=grid.demand_charges=[{per_kw=10, floor_kw=90}]"], 900),
        ([DEMAND, "--set=devices.bess.max_discharge_kw=10"], 900),
        ([DEMAND, "--set=devices.bess.discharge_efficiency=0.5"], 850),
        ([DEMAND, "--set=devices.bess.grid_charging=false"], 1000),
        (['--set=grid.demand_charges=[{per_kw=10, from="14:30", to="15:00"}]'], 500),
    ],
)
def test_the_peak_shaving_rule_holds_the_lowest_peak_that_it_can(study, options, demand):
    found = study(WORKS + BATTERY, *options)
    assert found["peak_shaving"]["demand"] == approx(demand, rel=1e-3)
    assert found["self_consumption"]["demand"] == approx(1000)
    assert "Against the peak-shaving rule" in found["printed"]


def test_it_keeps_a_reserve_for_an_import_limit_and_uses_the_rest(study):
    options = "--set=grid.import_limit_kw=90", "--set=devices.bess.soc_initial=1"
    found = study(WORKS + BATTERY, *options, hours=3)
    assert found["self_consumption"]["limit_excess_kw"] == approx(10)
    rule = found["peak_shaving"]
    assert (rule["limit_excess_kw"], rule["stored_gain_kwh"]) == approx((0, -30), abs=0.02)


def test_it_spreads_a_trucks_charge_as_load_management_does(study):
    rule = study(WORKS + TRUCK, DEMAND)["peak_shaving"]
    assert (rule["demand"], rule["unserved_kwh"]) == approx((1000, 0), abs=0.5)


def test_a_site_with_no_peak_to_hold_has_no_such_rule(study):
    assert "peak_shaving" not in study(WORKS, hours=1)


def test_a_truck_that_gets_nothing_saves_nothing(study):
    found = study(WORKS + TRUCK, "--set=grid.import_limit_kw=20", hours=5)
    ours = found["dergate"]
    assert ours["unserved_kwh"] == approx(100, abs=0.5)
    assert ours["bill"] == approx(found["uncontrolled"]["bill"], abs=0.01)
    verdict = next(line for line in found["printed"].splitlines() if "Against no control" in line)
    assert "saves 0.00 EUR" in verdict and f"{ours['unserved_kwh']:.1f} kWh unserved" in verdict


def test_what_is_put_off_counts_at_the_price_that_it_was_not_bought_at(study):
    prices = '--set=grid.buy_price={periods=[{value=0.5, from="12:00", to="14:00"}, {value=0.1}]}'
    early, whole = (study(WORKS + TRUCK, prices, hours=hours) for hours in (2, 4))
    assert early["dergate"]["put_off_kwh"] == approx(100, abs=0.1)
    savings = [one["uncontrolled"]["bill"] - one["dergate"]["bill"] for one in (early, whole)]
    assert savings == approx([0, 100 * 0.4], abs=0.1)


def test_a_window_that_is_still_open_is_not_billed_as_missed(study):
    pump = '[devices.pump]\nkind = "deferrable_load"\nmax_kw = 5\nmax_kwh = 5\n'
    pump += 'start = "12:00"\ndeadline = "16:00"\nunmet_cost_per_kwh = 2\n'
    prices = '--set=grid.buy_price={periods=[{value=0.5, from="12:00", to="14:00"}, {value=0.1}]}'
    entry = study(WORKS + pump, prices, hours=2)["result"]["devices"]["pump"]
    assert (entry["cost"], entry["owed_kwh"]) == approx((0, 5), abs=0.01)


def test_what_an_islands_forming_unit_gives_counts_as_fuel(study):
    diesel = '[devices.diesel]\nkind = "generator"\nmax_kw = 120\ncost_per_kwh = 0.4\n'
    found = study(WORKS + diesel, "--set=grid.islanded=true", hours=1)
    assert (found["uncontrolled"]["cost"], found["uncontrolled"]["unserved_kwh"]) == approx((0, 20))
    assert [found[name]["bill"] for name in ("uncontrolled", "dergate")] == approx([8, 8], abs=0.01)


def test_runs_that_buy_and_withhold_the_same_have_the_same_bill(study):
    """Both are at the limit throughout, and differ only in when the battery helps the truck."""
    prices = '{periods=[{value=0.1, from="13:00", to="14:00"}, {value=0.3}]}'
    changes = "grid.import_limit_kw=30", f"grid.buy_price={prices}", "devices.bess.soc_initial=0.5"
    changes += 'devices.truck.departure="14:00"', "devices.works.demand_kw=20"
    found = study(WORKS + BATTERY + TRUCK, *(f"--set={one}" for one in changes), hours=2)
    ours, rule = found["dergate"], found["peak_shaving"]
    assert (ours["unserved_kwh"], rule["unserved_kwh"]) == approx((65, 65), abs=0.5)
    assert ours["bill"] == approx(rule["bill"], abs=0.02)
