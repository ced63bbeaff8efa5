"""Ticks go in, and a span's energy, bill and yardsticks come out."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ems.plan import Plan
from gateway.state.caps import Cap
from gateway.state.operator_settings import Profile, Settings
from gateway.state.status import Status
from gateway.state.store import Store
from tests.gateway.history.generated import NOON, TIME_OF_USE, Run, at, device, site_with

DEMAND = "grid.demand_charges=[{per_kw=10, floor_kw=2}]"


def test_buying_and_selling_within_a_step_do_not_cancel():
    figures = Run().hold(5, 12.0).hold(10, -6.0, {"pv": (9.0,)}).figures()
    assert figures["energy"] == approx(
        {
            "bought_kwh": 1,
            "sold_kwh": 1,
            "generated_kwh": 1.5,
            "self_consumed_kwh": 0.5,
            "curtailed_kwh": 0,
            "consumed_kwh": 1.5,
        }
    )
    assert (figures["costs"]["purchases"], figures["costs"]["sales"]) == approx((0.3, -0.1))
    assert figures["bill"] == approx(0.2)


def test_each_tick_pays_the_price_of_its_own_time_even_across_a_steps_end():
    run = Run(TIME_OF_USE, "horizon.step=1h", now=at("2021-06-21T16:59")).hold(1, 60.0, tick_s=120)
    assert run.column("costs", "purchases") == approx([0.3, 0.42])


def test_an_operators_price_is_the_one_that_is_billed():
    written = Settings(buy_price=Profile([NOON], [2.0]))
    assert Run().hold(60, 1.0, settings=written).figures()["bill"] == approx(2)


def test_a_battery_that_does_worse_than_the_rule_shows_a_loss():
    # It sells its charge at noon, and the site then buys what the rule would have kept.
    run = Run().hold(1, 0.0, {"bess": (0.0, 0.5)}).hold(60, -5.0, {"bess": (5.0, 0.0)})
    run.hold(60, 4.0, {"bess": (0.0, 0.0)})
    assert run.costs() == approx([-0.5 + 1.2, 0, 1.2], abs=1e-6)
    compared = run.figures()["comparison"]
    assert compared["stored_worth_per_kwh"] == approx(0.2)
    assert compared["dergate"]["bill"] == approx(0.7 + 5 * 0.2)
    assert compared["self_consumption"]["bill"] == approx(4 * 0.2)


def test_the_rules_battery_has_its_limits_and_its_losses():
    status = device("bess", NOON, 0.0, 0.5)
    lossy = status.details.battery._replace(charge_kw=2, soc_max=0.66, charge_efficiency=0.8)
    status = replace(status, details=replace(status.details, battery=lossy))
    run = Run().hold(30, -6.0, {"bess": status})
    assert run.costs()[1] == approx(-0.1 * 2)
    run.hold(90, -6.0, {"bess": status})
    assert run.costs()[1] == approx(-0.1 * (12 - 2))
    assert run.figures()["comparison"]["self_consumption"]["stored_gain_kwh"] == approx(1.6)


def test_what_was_curtailed_is_sold_in_the_estimates_up_to_the_export_limit():
    run = Run().hold(60, 0.0, {"pv": (1.0, None, 6.0)}, settings=Settings(cap=Cap(4.0)))
    assert run.costs() == approx([0, -0.4, -0.4])
    assert run.figures()["energy"]["curtailed_kwh"] == approx(6)


def test_a_load_that_waited_runs_at_once_in_the_estimates():
    run = Run(TIME_OF_USE, now=at("2021-06-21T20:00")).hold(60, 0.0, {"pump": (0.0, None, -3.0)})
    assert run.hold(60, 3.0, {"pump": (-3.0, None, 3.0)}).costs() == approx([0.9, 1.26, 1.26])


def savings(run, *span):
    compared = run.figures(*span)["comparison"]
    return [compared[name]["saving"] for name in ("self_consumption", "uncontrolled")]


def test_energy_that_was_put_off_is_saved_on_only_once_it_is_taken(tmp_path):
    with closing(Store(tmp_path / "a.sqlite")) as store:
        run = Run(TIME_OF_USE, store=store, now=at("2021-06-21T20:00"))
        assert savings(run.hold(60, 0.0, {"car": (0.0, 0.3, -6.0)})) == approx([0, 0], abs=1e-5)
        assert run.figures()["comparison"]["dergate"]["put_off_kwh"] == approx(6)
        run.history.close()
        # After a restart it gets half of that, at 0.18 in place of 0.42.
        run = Run(TIME_OF_USE, store=store, now=(midnight := at("2021-06-22")))
        run.hold(60, 3.0, {"car": (-3.0, 0.3, 3.0)})
        assert savings(run) == savings(run, midnight) == approx([0.72] * 2, abs=1e-5)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0, 1)), min_size=1, max_size=8))
def test_on_a_flat_price_no_delay_saves_anything_wherever_the_span_ends(quarters):
    run, owed_kw = Run(), 0.0
    for wanted_kw, share in quarters:
        kw = share * (owed_kw := owed_kw + wanted_kw)
        owed_kw -= kw
        run.hold(15, 1 + kw, {"pump": (-kw, None, kw - wanted_kw)})
        assert savings(run) + savings(run, run.now - 900) == approx([0] * 4, abs=1e-4)


def test_energy_that_was_never_owed_earns_no_credit():
    assert savings(Run().hold(60, 3.0, {"pump": (-3.0, None, 3.0)})) == approx([-0.9] * 2)


def test_a_days_saving_has_no_demand_charge_and_its_months_saving_on_them_is_apart():
    run = Run(DEMAND).hold(15, 4.0, {"pump": (0.0, None, -3.0)})
    run.hold(15, 4.0, {"pump": (-3.0, None, 3.0)}).now += 86400
    run.hold(16, 1.0)
    for day in NOON, NOON + 86400:
        idle = run.figures(day, day + 86400)["comparison"]["uncontrolled"]
        assert (idle["saving"], idle["demand_saving"]) == approx((0, 30), abs=1e-4)


def test_each_month_lists_its_charges_as_they_stood_at_its_end():
    terms = 'grid.demand_charges=[{per_kw=%d, floor_kw=6}, {per_kw=1}, {per_kw=2, days="sun"}]'
    run = Run(terms % 10, now=at("2021-06-30T23:30")).hold(30, 8.0)
    run.site = site_with(terms % 20)
    run.hold(30, 3.0)
    june, july = run.figures(at("2021-06-30"), at("2021-07-02"))["demand_charges"]
    assert [(one["window"], one["peak_kw"], one["cost"]) for one in june["charges"]] == [
        ("always", 8, 80),
        ("always (2)", 8, 8),
        ("sun", None, 0),
    ]
    assert (june["month"], june["cost"], july["cost"]) == ("2021-06-01", approx(88), approx(123))
    assert [one["cost"] for one in july["charges"]] == [120, 3, 0]


def test_a_devices_energy_is_counted_each_way_and_only_while_it_is_read():
    run = Run().hold(5, 0.0, {"bess": (6.0, 0.5), "pv": None})
    run.hold(10, 0.0, {"bess": (-6.0, 0.5), "pv": None}).hold(15, 0.0, {"bess": None, "pv": None})
    bess, pv = run.figures()["devices"]
    assert (bess["delivered_kwh"], bess["drawn_kwh"], bess["measured_s"]) == approx((0.5, 1, 900))
    assert (pv["delivered_kwh"], bess["starts"]) == (None, None)


def test_a_generator_starts_only_after_it_was_seen_at_rest():
    run = Run()
    for ticks, kw in (6, 5.0), (1, 0.0), (6, 5.0), (6, None), (6, 5.0), (6, 0.1), (6, 5.0):
        run.hold(ticks, 0.0, {"diesel": None if kw is None else (kw,)}, tick_s=10)
    (diesel,) = run.figures()["devices"]
    assert (diesel["running_s"], diesel["starts"]) == (240, 1)


def test_an_outage_does_not_make_a_span_an_islands():
    figures = Run().hold(30, 0.0).hold(30, 0.0, islanded=True).figures()
    assert not figures["off_grid"]
    assert figures["notes"] == ["For 30 min the site was an island, which counts as no saving."]


def test_fuel_is_never_counted_as_a_saving():
    run = Run().hold(60, 0.0, {"diesel": (8.0,)})
    assert run.costs() == [0, 0, 0]
    assert run.figures()["energy"]["generated_kwh"] == approx(8)


def test_a_battery_that_shares_nothing_counts_as_measured_and_the_account_says_so():
    run = Run().hold(60, 1.0, {"bess": Status({"p_kw": 3.0, "soc": 0.5}, NOON, True)})
    assert run.costs() == approx([0.3] * 3)
    assert run.figures()["energy"]["generated_kwh"] == 0
    assert run.figures()["notes"][-1].endswith("shares no details: bess.")


def test_an_island_costs_nothing_in_all_three():
    run = Run().hold(60, 0.0, {"bess": (4.0, 0.5)}, islanded=True)
    assert run.costs() == [0, 0, 0]
    assert run.figures()["notes"][0].startswith("An island pays the grid nothing")


def test_what_a_vehicle_gives_back_is_not_generation():
    run = Run().hold(60, 7.0, {"car": (-7.0, 0.5)}).hold(60, -2.0, {"car": (2.0, 0.5)})
    energy = run.figures()["energy"]
    assert (energy["generated_kwh"], energy["consumed_kwh"]) == approx((0, 5))


def test_time_that_was_not_measured_is_left_out_and_named():
    run = Run().hold(30, 2.0).hold(20, None).hold(1, 2.0, tick_s=3600).hold(10, 2.0)
    figures = run.figures()
    assert (figures["recorded_s"], figures["metered_s"]) == (3600, 2400)
    assert figures["bill"] == approx(0.4)
    assert "measured for 40 min of 2 h" in figures["notes"][0]
    assert Run().hold(30, 2.0).figures()["notes"] == []


def test_time_in_which_the_site_was_only_read_is_named():
    status = replace(device("bess", NOON, 0.0, 0.5), is_only_read=True)
    assert (
        "For 10 min dergate only read"
        in Run().hold(10, 1.0, {"bess": status}).figures()["notes"][0]
    )


def test_time_that_is_billed_at_an_estimated_price_is_named():
    run = Run()
    outlook = run.site.grid.outlook(run.site.horizon(NOON, 4), np.zeros(4))
    run.hold(60, 1.0, outlook=replace(outlook, estimated_steps=frozenset([NOON + 900])))
    assert run.figures()["notes"][0].startswith("For 15 min the price was not known")


def test_a_demand_charge_falls_to_the_day_that_raises_the_months_peak():
    run = Run(DEMAND, now=at("2021-06-29T23:45")).hold(15, 1.0).hold(15, 8.0).hold(15, 5.0)
    run.now = at("2021-07-01T00:00") - 600
    run.hold(25, 3.0)
    days = [at(day) for day in ("2021-06-29", "2021-06-30", "2021-07-01", "2021-07-02")]
    figures = [run.figures(*days[n : n + 2]) for n in range(3)]
    assert [one["costs"]["demand"] for one in figures] == approx([20, 60, 30])
    assert [one["peak"]["kw"] for one in figures] == approx([8, 8, 3])
    assert (figures[0]["peak"]["at"], figures[0]["peak"]["month"]) == (days[1], "2021-06-01")
    assert run.figures(at("2021-01-01"), at("2022-01-01"))["peak"]["kw"] == approx(8)


def test_the_peak_is_of_the_demand_interval_and_not_of_the_step():
    assert Run("horizon.step=1h").hold(15, 8.0).hold(45, 0.0).figures()["peak"]["kw"] == approx(8)


def test_charges_on_swings_are_those_of_the_tariff():
    keys = "range_cost_per_kw=2", "step_cost_per_kw=0.5", "curvature_cost_per_kw2=0.1"
    run, steps_kw = Run(*(f"grid.{key}" for key in keys)), np.array([1.0, 5, -3, 2, 2])
    for kw in steps_kw:
        run.hold(15, kw)
    outlook = run.site.grid.outlook(run.site.horizon(NOON, 5), np.zeros(5))
    expected = run.site.grid.smoothing_cost(steps_kw, outlook, daily=True)
    assert run.figures()["costs"]["smoothing"] == approx(expected)


def test_a_restart_within_a_step_changes_no_figure(tmp_path):
    def first(run):
        return run.hold(20, 8.0, {"bess": (0.0, 0.1)})

    def second(run):
        return run.hold(40, 4.0, {"bess": (0.0, 0.1)})

    with closing(Store(tmp_path / "a.sqlite")) as store:
        run = first(Run(DEMAND, store=store))
        run.history.close()
    with closing(Store(tmp_path / "a.sqlite")) as store:
        resumed = second(Run(DEMAND, store=store, now=run.now))
        unbroken = second(first(Run(DEMAND)))
        assert resumed.costs() == approx(unbroken.costs())
        assert resumed.column("grid", "p_kw") == approx([8, 16 / 3, 4, 4])


def test_a_power_cut_loses_at_most_five_minutes_and_the_disk_is_spared():
    store = Store(None)
    run = Run(store=store).hold(4, 1.0)
    assert store.steps(NOON, NOON + 900) == []
    run.hold(5, 1.0)
    assert [step.seconds for step in store.steps(NOON, NOON + 900)] == [300]


def test_a_clock_that_is_set_back_erases_nothing():
    run = Run().hold(60, 1.0)
    run.now -= 3000
    assert run.hold(31, 1.0).figures()["energy"]["bought_kwh"] == approx(1.5)


def test_damaged_running_bills_do_not_stop_the_history():
    store = Store(None)
    store.put("running_bills", {"dergate": {"peaks": [["June"]]}})
    assert Run(store=store).hold(60, 1.0).figures()["bill"] == approx(0.3)


def test_the_forecast_is_that_of_the_days_first_plan():
    def plan(start, sun_kw):
        sun, none = np.full(8, sun_kw), np.zeros(8)
        powers = {"pv": sun, "bess": none + 1}
        return Plan(
            run.site.horizon(start, 8), powers, {}, {}, {}, 2 - sun, none, none, {}, none, {}
        )

    run, devices = Run(now=at("2021-06-21T23:30") - 60), {"pv": (9.0,), "bess": (0.0, 0.5)}
    for sun_kw in 1.0, 2.0, 3.0, 4.0:
        run.hold(15, 0.0, devices, plan=plan(run.now + 60, sun_kw))
    assert run.column("forecast", "renewable_kw")[1:] == approx([1, 1, 3, 3])
    assert run.column("forecast", "load_kw")[1:] == approx([3] * 4)
    assert run.column("site", "renewable_kw")[1:] == approx([9] * 4)


@pytest.mark.parametrize(("step", "length_s"), [("2s", 300), ("7min", 900), ("24h", 900)])
def test_rows_are_never_short_nor_across_an_hour(step, length_s):
    run = Run(f"horizon.step={step}", f"horizon.length={step}").hold(30, 1.0)
    assert {one.length_s for one in run.history.steps(NOON, NOON + 1800)} == {length_s}


_KW = st.floats(-50, 50)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.floats(-2000, 2000), st.none() | _KW, _KW), max_size=40))
def test_with_any_clock_spans_add_up_and_energy_balances(ticks):
    run = Run(DEMAND)
    for seconds, import_kw, battery_kw in ticks:
        run.hold(
            1,
            import_kw,
            {"bess": (battery_kw, 0.5)},
            tick_s=seconds % 130 if seconds > -1500 else seconds,
        )
    edges = NOON - 86400, NOON + 900, NOON + 86400
    whole, *parts = (run.figures(*ends) for ends in (edges[::2], edges[:2], edges[1:]))
    assert sum(one["bill"] for one in parts) == approx(whole["bill"], abs=1e-4)
    assert whole["costs"]["purchases"] == approx(0.3 * whole["energy"]["bought_kwh"], abs=1e-5)
    assert 0 <= run.history._yardsticks.rule_soc.get("bess", 0) <= 1 + 1e-9


def test_a_tier_of_several_days_and_a_years_peak_outlast_a_restart(tmp_path):
    tiers = "tiers=[{up_to_kw=5, price=10}, {price=30}], highest_days=2"
    terms = f'grid.demand_charges=[{{{tiers}}}, {{per_kw=100, period="year"}}]'
    for day, kw in ("04-10", 9.0), ("05-10", 1.0), ("06-10", 7.0), ("06-11", 4.0):
        with closing(Store(tmp_path / "a.sqlite")) as store:
            run = Run(terms, store=store, now=at(f"2021-{day}T12:00")).hold(15, kw).hold(15, 0.0)
            (month,) = run.figures(at("2021-06-11"), at("2021-06-12"))["demand_charges"] or [None]
            run.history.close()
    assert month["cost"] == approx(30)
    assert [(one["window"], one["per_kw"]) for one in month["charges"]] == [
        ("always (mean of 2 days)", None),
        ("always (yearly)", 100),
    ]
    assert [(one["peak_kw"], one["cost"]) for one in month["charges"]] == [(5.5, 30), (9, 900)]
