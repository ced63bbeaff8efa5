"""The worth of stored energy over scenarios, and the plans that follow it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from ems.balancing.charge_curve import ChargeCurve
from ems.foresight.messages import Forecast, are_sound_prospects
from ems.foresight.prospects import Futures, PeakLevel, prospects_of, shared_out, tariff
from ems.foresight.worth import CELLS, worth_of
from ems.grid.connection import Grid
from tests.ems.sites import Site

BATTERY = {"kind": "battery", "capacity_kwh": 16, "soc_initial": 0.0}
BATTERY |= {"max_charge_kw": 20, "max_discharge_kw": 20}
METHODS = "central", "admm"


def house(load_kw, buy, sell=0.0, grid=None, **keys):
    load = {"kind": "load", "demand_kw": load_kw}
    steps = np.broadcast(load_kw, buy).size
    return Site({"bess": BATTERY | keys, "load": load}, buy, sell, grid or Grid(), steps=steps)


def prospects(site, errors_kw, peaks=()):
    load_kw, outlook = site.outlook("load").series["demand_kw"], site.grid_outlook()
    forecast = Forecast(-load_kw, -load_kw, 0.0, 0.0, np.zeros(0))
    futures = Futures(outlook, 1.0, [forecast], np.array(errors_kw, float), peaks)
    return prospects_of(futures, 0 * load_kw, 0 * load_kw)


def valued(site, errors_kw, peaks=(), **terms):
    """Gives the battery's plans its worth under these errors, and returns that."""
    model, plain = site.placed["bess"].device, site.outlook
    bid = model.bid(model.figures(plain("bess")), plain("bess"))
    terms.setdefault("ends_at_goal", model.soc_final is not None)
    whole, prices = prospects(site, errors_kw, peaks), tariff(site.grid_outlook()).T
    worth = worth_of(bid, plain("bess").hours, whole, prices, **terms)
    site.outlook = lambda name, *rest: replace(plain(name, *rest), worth=worth)
    return worth


def least_bill(model, start_kwh, load_kw, buy, sell):
    """By a linear program in charge, discharge, import and export, with hourly steps."""
    steps, eye = load_kw.size, np.eye(load_kw.size)
    held = np.tril(np.ones((steps, steps)))
    energy = np.hstack([model.charge_efficiency * held, -held / model.discharge_efficiency])
    energy = np.pad(energy, ((0, 0), (0, 2 * steps)))
    return linprog(
        np.hstack([np.full(2 * steps, model.throughput_cost_per_kwh), buy, -sell]),
        np.vstack([energy, -energy]),
        np.repeat([model.capacity_kwh - start_kwh, start_kwh], steps),
        np.hstack([-eye, eye, eye, -eye]),
        load_kw,
        [(0, model.max_charge_kw)] * steps
        + [(0, model.max_discharge_kw)] * steps
        + [(0, None)] * 2 * steps,
    ).fun


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32))
def test_the_curve_is_the_mean_of_what_each_scenario_would_save(seed):
    rng = np.random.default_rng(seed)
    buy, sell = rng.uniform(0.15, 0.5, 8), rng.uniform(0, 0.15, 8)
    load_kw, errors_kw = rng.uniform(0, 4, 8), rng.normal(0, 3, (3, 8))
    keys = {f"{way}_efficiency": rng.uniform(0.8, 1) for way in ("charge", "discharge")}
    keys |= {f"max_{way}_kw": rng.uniform(2, 8) for way in ("charge", "discharge")}
    site = house(load_kw, buy, sell, throughput_cost_per_kwh=rng.uniform(0, 0.03), **keys)
    worth, model = valued(site, errors_kw, ends_at_goal=True), site.placed["bess"].device

    def bill(kwh):
        rest = (load_kw[1:] + errors[1:] for errors in errors_kw)
        return np.mean([least_bill(model, kwh, kw, buy[1:], sell[1:]) for kw in rest])

    assert (np.diff(worth.per_kwh) <= 0).all()
    for cells in CELLS // 4, CELLS:
        saved = worth.per_kwh[0, :cells].sum() * worth.cell_kwh
        rounding = buy.max() * worth.cell_kwh
        assert saved == approx(bill(0) - bill(cells * worth.cell_kwh), abs=rounding)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("night", "kwh"), [(0.05, 12), (0.15, 8), (0.25, 4), (0.35, 0)])
def test_a_plan_buys_the_quantile_that_the_prices_justify(method, night, kwh):
    """The day takes 4, 8 or 12 kWh at 0.30, and is forecast to take 6."""
    site = house([0, 6], [night, 0.3], soc_final=0.0)
    valued(site, [[0, -2], [0, 2], [0, 6]])
    assert site.plan(method).grid_p_kw[0] == approx(kwh, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", ["connection", "peak"])
def test_charge_is_kept_for_a_spike_that_one_scenario_has(method, limit):
    grid = Grid(import_limit_kw=4 if limit == "connection" else None)
    site = house([4, 4, 4], [0.4, 0.4, 0.3], grid=grid, soc_initial=0.5, soc_final=0.0)
    errors_kw = np.zeros((21, 3))
    errors_kw[5, 2] = 2
    valued(site, errors_kw, [PeakLevel(np.full(3, 4.0), 10.0, 1.0)] * (limit == "peak"))
    # The 2 kW are stretched by half, for a day that the month has not seen.
    assert 8 - site.plan(method).p_kw["bess"][:2].sum() == approx(3, abs=0.15)


def test_scenarios_that_agree_with_the_forecast_leave_the_plan_alone():
    site = house([3, 1, 5, 2, 4, 1], [0.1, 0.3, 0.2, 0.4, 0.15, 0.3], charge_efficiency=0.9)
    hedge = valued(site, np.zeros((21, 6))).hedge
    assert np.abs([hedge.below_price[:-1], hedge.above_price[:-1]]).max() < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("load_kw", "keys", "soc"),
    [(4, {}, 0.0), (0, {}, 0.5), (4, {"soc_final": 0.7}, 0.7)],
)
def test_what_is_left_has_a_worth_unless_a_goal_is_typed(method, load_kw, keys, soc):
    site = house([load_kw] * 6, 0.3, 0.1, soc_initial=0.5, charge_efficiency=0.9, **keys)
    valued(site, np.zeros((1, 6)))
    p_kw, model = site.plan(method).p_kw["bess"], site.placed["bess"].device
    assert model.track(p_kw, site.outlook("bess"))["soc"][-1] == approx(soc, abs=0.02)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-0.2, 0.5), st.floats(0.01, 0.5), st.floats(-9, 9))
def test_later_prices_never_pay_for_trading_on_a_flat_tariff(sell, spread, error_kw):
    whole = prospects(house([1, 2], sell + spread, sell), [[error_kw, 0.0]])
    assert are_sound_prospects(whole, 2)
    assert sell < whole.later_prices.min() <= whole.later_prices.max() < sell + spread


def test_a_battery_that_may_not_charge_from_the_grid_counts_on_no_cheap_hour():
    def first_kwh(may_charge):
        site = house([0, 0, 5], [0.2, 0.1, 0.4])
        return valued(site, np.zeros((1, 3)), grid_rules=(may_charge, True)).per_kwh[0, 0]

    assert (first_kwh(True), first_kwh(False)) == approx((0.1, 0.4))


def test_the_parts_of_several_stores_add_up_to_the_whole():
    whole = prospects(house([3, 1], 0.3, 0.1, Grid(import_limit_kw=2)), [[1, -1], [0, 2]])
    planned_kw = {"a": np.array([1.0, -2]), "b": np.array([0.5, 3])}
    a, b = shared_out(whole, planned_kw, {"a": 1, "b": 3}).values()
    for part in "need_kw", "balance_kw", "errors_kw":
        assert getattr(a, part) + getattr(b, part) == approx(getattr(whole, part))
    assert b.errors_kw == approx(3 * a.errors_kw)


@pytest.mark.parametrize(("gone_s", "stored_kwh", "kw"), [(0, 12, 2), (1800, 11, 2), (0, 9, -1)])
def test_an_offer_bends_where_the_charge_becomes_dearer_than_the_grid(gone_s, stored_kwh, kw):
    """The next hour needs 10 kWh at 0.45, and the grid now asks 0.30."""
    site = house([5, 10], [0.3, 0.45], soc_final=0.0)
    curve = ChargeCurve(valued(site, np.zeros((1, 2))), 0, 3600, 3600, 0.005)
    found = curve.at(gone_s, stored_kwh, 0.0)
    assert found.bends_kw[-1] == approx(kw)
    assert (found.worth(kw, -1), found.worth(kw, 1)) == approx((0, 0.45), abs=1e-9)


@pytest.mark.parametrize(
    ("price", "more", "less"), [([0.1, 0.1, 0.1], 0.1, 0.1 / 0.9), ([0.1, 0.2, 0.5], 0.2, 0.2)]
)
def test_in_one_plan_a_stored_kwh_is_worth_its_next_best_use(price, more, less):
    keys = {"capacity_kwh": 100, "soc_initial": 0.5, "soc_final": 0.38, "charge_efficiency": 0.9}
    site = Site({"bess": BATTERY | keys}, buy=price, steps=3)
    plan, model = site.plan("central"), site.placed["bess"].device
    value = model.energy_value(plan.p_kw["bess"], np.array(price), site.outlook("bess"))
    assert value.more[0] == approx(more)
    assert more <= value.less[0] + 1e-9 <= less + 2e-9


def test_an_islands_plan_is_bound_only_to_the_charge_that_insures_its_supply():
    site = house([4, 4, 4], 0.0, grid=Grid(islanded=True), soc_initial=1.0, soc_final=0.0)
    genset = Forecast(np.zeros(3), np.full(3, 4.0), 0.3, 0.3, np.zeros(0))
    load = Forecast(np.full(3, -4.0), np.full(3, -4.0), 0.0, 0.0, np.zeros(0))
    errors_kw = np.outer([1, *[0] * 20], [0, 0, 2.0])
    futures = Futures(site.grid_outlook(), 1.0, [genset, load], errors_kw, ())
    model, outlook = site.placed["bess"].device, site.outlook("bess")
    bid, whole = (
        model.bid(model.figures(outlook), outlook),
        prospects_of(futures, *np.zeros((2, 3))),
    )
    hedge = worth_of(bid, outlook.hours, whole, None, ends_at_goal=True).hedge
    assert hedge.aim_kwh[1] == approx(3)
    assert hedge.below_price[1] > 0
    assert not hedge.above_price.any()
