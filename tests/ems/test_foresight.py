"""What plans in closed loop add: a worth for the energy left, and a reserve against error."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ems.forecast import make_forecaster
from ems.grid.connection import Grid
from ems.grid.end_price import island_end_price, tariff_end_price
from ems.grid.reserve import Reserve, margin_kw
from ems.quantity import Quantity
from tests.ems.sites import MIDNIGHT, ZONE, Site

BATTERY = {"kind": "battery", "capacity_kwh": 100, "soc_initial": 0.5}
BATTERY |= {"max_charge_kw": 20, "max_discharge_kw": 20, "charge_efficiency": 0.9}
METHODS = "central", "admm"


def with_outlook(site, **changes):
    outlook = replace(site.grid_outlook(), **changes)
    site.grid_outlook = lambda: outlook
    return site


def soc_at_end(site, plan):
    return site.placed["bess"].device.track(plan.p_kw["bess"], site.outlook("bess"))["soc"][-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("other", "end_price", "keys", "soc"),
    [
        ({"kind": "pv", "available_kw": 20}, 0.2, {}, 1.0),
        ({"kind": "pv", "available_kw": 20}, 0.0, {}, 0.5),
        ({"kind": "load", "demand_kw": 20}, 0.2, {}, 0.0),
        ({"kind": "load", "demand_kw": 20}, 0.0, {}, 0.5),
        ({"kind": "load", "demand_kw": 0}, 0.2, {}, 0.5),
        ({"kind": "load", "demand_kw": 20}, 0.2, {"soc_final": 0.7}, 0.7),
        ({"kind": "pv", "available_kw": 20}, 0.2, {"soc_final": 0.3}, 0.3),
    ],
)
def test_an_end_price_replaces_the_goal_unless_one_is_typed(method, other, end_price, keys, soc):
    site = Site({"bess": BATTERY | keys, "other": other}, buy=0.3, sell=0.1, steps=6)
    plan = with_outlook(site, end_price=end_price).plan(method)
    assert soc_at_end(site, plan) == approx(soc, abs=0.02)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-0.2, 0.5), st.floats(0.01, 0.5), st.lists(st.floats(-99, 99), max_size=4))
def test_the_end_price_never_pays_for_trading_with_the_grid(sell, spread, import_kw):
    outlook = Site({}, buy=sell + spread, sell=sell).grid_outlook()
    assert sell < tariff_end_price(outlook, np.array(import_kw)) < sell + spread


def test_an_islands_end_price_cannot_raise_itself_or_vanish():
    assert island_end_price(np.full(4, 0.4)) < 0.4
    assert island_end_price(np.zeros(4)) > 0


@pytest.mark.parametrize(
    ("price", "more", "less"), [([0.1, 0.1, 0.1], 0.1, 0.1 / 0.9), ([0.1, 0.2, 0.5], 0.2, 0.2)]
)
def test_a_stored_kwh_is_worth_its_next_best_use(price, more, less):
    site = Site({"bess": BATTERY | {"soc_final": 0.38}}, buy=price, steps=3)
    plan, model = site.plan("central"), site.placed["bess"].device
    value = model.energy_value(plan.p_kw["bess"], np.array(price), site.outlook("bess"))
    assert value.more[0] == approx(more)
    assert more <= value.less[0] + 1e-9 <= less + 2e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("battery_kw", "peak_kw"), [(20, 40), (4, 46)])
def test_a_reserve_is_kept_as_far_as_it_can_be(method, battery_kw, peak_kw):
    tables = {"bess": BATTERY | {"max_discharge_kw": battery_kw, "throughput_cost_per_kwh": 0.02}}
    tables["load"] = {"kind": "load", "demand_kw": [10, 10, 50, 10]}
    site = Site(tables, grid=Grid(import_limit_kw=50), steps=4)
    assert site.plan(method).grid_p_kw.max() == approx(50, abs=0.2)
    reserve = Reserve(np.full(4, -np.inf), np.full(4, 40.0), 0.2)
    plan = with_outlook(site, reserve=reserve).plan(method)
    assert plan.within_limits
    assert plan.grid_p_kw.max() == approx(peak_kw, abs=0.2)


def test_errors_add_in_squares_and_grow_with_the_lead():
    margin = margin_kw(np.array([[3.0] * 24, [4.0] * 24]), Site({}).horizon)
    assert (margin[0], margin[-1]) == approx((0, 5), abs=1e-3)
    assert (np.diff(margin) > 0).all()


@pytest.mark.parametrize("method", ["history", "persistence"])
@pytest.mark.parametrize(("swing", "least", "most"), [(0, 0, 0.001), (0.2, 0.15, 0.45)])
def test_a_forecast_measures_its_own_error(method, swing, least, most):
    forecaster = make_forecaster(method, Quantity.DEMAND, 3600, ZONE, 100)
    for hour in range(24 * 10):
        forecaster.observe(MIDNIGHT + 3600 * hour, 100 * (1 + swing * (-1) ** (hour // 24)))
    assert least <= forecaster.error.share <= most
