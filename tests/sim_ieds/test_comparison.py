"""A study bills each tick, sees no future, and is judged beside the simple rule."""

import json

import numpy as np
import pytest
from pytest import approx

HOUSE = """
[horizon]
length = "2h"
[grid]
buy_price = 0.3
sell_price = 0.1
[devices.pv]
kind = "pv"
available_kw = 2
forecast = "series"
[devices.home]
kind = "load"
demand_kw = { file = "load.csv" }
metered = false
[devices.bess]
kind = "battery"
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 5
soc_initial = 0.5
charge_efficiency = 0.9
"""
KETTLE = [0, 0, 6]


@pytest.fixture
def study(write_site, dergate, tmp_path):
    """`load_kw` is by five minutes from the start at noon on the last day. `days` are before it."""

    def run(load_kw, *options, days=(KETTLE,), hours=1):
        values = np.concatenate([np.resize(day, 288) for day in (*days, load_kw)])
        first = np.datetime64("2025-06-13T12:00") - np.timedelta64(len(days), "D")
        rows = (f"{first + 5 * row},{kw}\n" for row, kw in enumerate(values))
        (tmp_path / "load.csv").write_text("time,kw\n" + "".join(rows))
        out, span = tmp_path / "out.json", ("--start", "2025-06-13T12:00", f"--duration={hours}h")
        outcome = dergate("simulate", write_site(HOUSE), *span, "--json", out, *options)
        assert outcome.exit_code == 0, outcome.stderr
        return json.loads(out.read_text()) | {"printed": outcome.stdout}

    return run


def test_buying_and_selling_within_a_step_do_not_cancel(study):
    result = study(KETTLE, "--method", "none")
    grid = result["grid"]
    assert grid["p_kw"] == approx([0] * 4, abs=1e-6)
    assert grid["import_kw"] == grid["export_kw"] == approx([4 / 3] * 4, abs=1e-3)
    assert result["cost"] == approx((0.3 - 0.1) * 4 / 3, abs=1e-3)


def test_on_flat_prices_it_matches_the_simple_rule(study):
    result = study(KETTLE)
    compared, worth = result["comparison"], result["comparison"]["stored_worth_per_kwh"]
    assert compared["uncontrolled"]["bill"] == approx(0.2 * 4 / 3) == result["uncontrolled_cost"]
    rule = compared["self_consumption"]
    assert (rule["cost"], rule["stored_gain_kwh"]) == approx((0, -0.1 * 4 / 3), abs=1e-3)
    assert 0.1 <= worth <= 0.3
    assert rule["bill"] == approx(worth * 0.1 * 4 / 3, abs=1e-3)
    assert compared["dergate"]["bill"] == approx(rule["bill"], abs=0.02)
    assert "Against the self-consumption rule" in result["printed"]


def test_on_a_tariff_that_varies_it_beats_the_simple_rule(study, tmp_path):
    rows = (f"2025-06-13T{hour}:00,{0.6 if hour == 13 else 0.2}\n" for hour in range(12, 18))
    (tmp_path / "price.csv").write_text("time,price\n" + "".join(rows))
    options = '--set=grid.buy_price={file="price.csv"}', "--set=devices.bess.soc_initial=0"
    compared = study([4], *options, days=[[4]], hours=2)["comparison"]
    assert compared["self_consumption"]["bill"] == approx(2 * 0.2 + 2 * 0.6)
    hindsight = 2 * 0.2 + 2 * 0.2 / 0.9
    assert hindsight <= compared["dergate"]["bill"] < 1.1 * hindsight


@pytest.mark.parametrize("forecast", ["history", "persistence"])
def test_an_unmetered_load_tells_nothing_of_its_future(study, forecast):
    options = "--forecast", forecast, "--set", "grid.import_limit_kw=4"
    calm, stormy = (study([3] * 12 + [later] * 276, *options) for later in (3, 60))
    assert calm["devices"]["bess"] == stormy["devices"]["bess"]


def test_a_forecast_that_has_been_wrong_keeps_a_reserve_under_a_limit(study):
    def stored_kwh(days):
        options = "grid.import_limit_kw=5", "devices.pv=", "horizon.length=6h"
        sets = (f"--set={one}" for one in options)
        return study([4.5], *sets, days=days)["metrics"]["stored_at_end_kwh"]

    # The last day is a usual one, so that the forecast itself gives no cause to store.
    assert stored_kwh([[6], [3], [6], [3], [4.5]]) > stored_kwh([[4.5]] * 5) + 2
