"""Demand peaks, groups, line ratings, grid rules and reserves hold between plans."""

from dataclasses import replace

import pytest

from gateway.state.alarms import Cause
from tests.gateway.tables import NOON, battery, device, grid

HOME = device("home", "load", demand_kw=10)


def billed(floor_kw=0):
    return grid() + f"demand_charges = [{{ per_kw = 30, floor_kw = {floor_kw} }}]"


def causes(site):
    return {alarm.cause for alarm in site.core.alarms(site.now)}


def test_a_peak_is_defended_against_a_load_that_no_plan_foresaw(field):
    site = field(billed(25), HOME, battery(kw=50, soc_final=0.6))
    site.load_kw = 40
    assert site.run(890).mean() == pytest.approx(25, abs=0.3)
    assert site.kw("bess") == pytest.approx(25, abs=1)


def test_a_battery_spends_nothing_on_import_that_is_paid_for(field):
    site = field(
        billed(60), HOME, battery(soc_initial=0.2, soc_final=0.2, throughput_cost_per_kwh=0.1)
    )
    site.load_kw = 30
    assert site.run(20)[-1] == pytest.approx(40, abs=0.3)


def test_the_months_peak_outlasts_a_restart_and_ends_with_the_month(field, tmp_path):
    def standing_kw(now, load_kw):
        site = field(billed(), HOME, state_dir=tmp_path, now=now, load_kw=load_kw)
        found = site.core.in_force.outlook.demand.peaks[0].standing_kw
        site.run(895)
        site.close()
        return found

    assert standing_kw(NOON, 30) < 0.1
    assert standing_kw(NOON + 86400, 0) == pytest.approx(40, abs=0.2)
    assert standing_kw(NOON + 14 * 86400, 0) < 0.1


def test_a_hybrid_inverter_stores_the_sun_that_it_cannot_pass(field):
    group = '[groups.hybrid]\ndevices = ["pv", "bess"]\nmax_deliver_kw = 12'
    site = field(grid(), HOME, device("pv", "pv", available_kw=20), battery(), group, start=False)
    site.set_kw("pv", 4)
    site.started().load_kw = 15
    site.run(8)
    assert site.kw("pv", "bess") == pytest.approx([4, 8], abs=0.2)
    site.set_kw("pv", 20)
    site.run(8)
    assert site.kw("pv", "bess") == pytest.approx([20, -8], abs=0.2)
    assert Cause.SHARED_LIMIT not in causes(site)


def test_a_fuse_that_stays_overloaded_is_an_alarm(field):
    group = '[groups.barn]\ndevices = ["home", "bess"]\nmax_take_kw = 12'
    site = field(grid(), HOME, battery(kw=5), group)
    site.set_kw("home", 25)
    site.run(30)
    assert site.kw("bess") == pytest.approx(5, abs=0.1)
    assert Cause.SHARED_LIMIT in causes(site)
    site.set_kw("home", 15)
    site.run(40)
    assert Cause.SHARED_LIMIT not in causes(site)


BARN = '[groups.barn]\ndevices = ["home", "helper", "bess"]\nmax_take_kw = 12'
LINE = """[network]
nominal_kv = 0.4
lines = [{ from = "a", to = "b", r_ohm = 0.01, x_ohm = 0.01, rating_kva = 12 }]"""


def test_a_tripped_member_no_longer_relieves_a_fuse(field):
    home, helper = device("home", "load", demand_kw=25), device("helper", "pv", available_kw=20)
    site = field(grid(), home, helper, battery(kw=5), BARN)
    site.plant.machines["helper"].tripped = True
    site.run(30)
    assert site.kw("bess") == pytest.approx(5, abs=0.1)
    assert Cause.SHARED_LIMIT in causes(site)


@pytest.mark.parametrize("is_cut", [True, False], ids=["out of reach", "unread"])
@pytest.mark.parametrize("limit", [BARN, LINE], ids=["group", "line"])
def test_a_member_out_of_sight_counts_at_its_last_power_and_then_at_its_schedule(
    field, is_cut, limit
):
    at_grid, beyond = ({"bus": bus} if limit == LINE else {} for bus in "ab")
    home = device("home", "load", demand_kw=25, **beyond)
    helper = device("helper", "pv", available_kw=20, **beyond)
    bess = battery(throughput_cost_per_kwh=1, **beyond)
    site = field(grid(**at_grid), home, helper, bess, limit, start=False)
    site.set_kw("helper", 8)
    site.started().set_kw("helper", 20)
    site.run(8)
    site.set_kw("helper", 3)
    site.run(8)
    assert site.kw("bess") == pytest.approx(10, abs=0.3)
    site.cut, site.ports["helper"].is_unread = {"helper"} if is_cut else set(), not is_cut
    site.run(3)
    assert site.kw("bess") == pytest.approx(10, abs=0.3)
    planned_kw = site.core.in_force.plan.p_kw["helper"][0]
    site.set_kw("helper", planned_kw)
    site.run(round(site.site.balancing.hold_s(1)) + 8)
    assert site.kw("bess") == pytest.approx(max(13 - planned_kw, 0), abs=0.3)


def overloaded(field, limit):
    at_grid, beyond = ({"bus": bus} if limit == LINE else {} for bus in "ab")
    home = device("home", "load", demand_kw=10, **beyond)
    site = field(grid(**at_grid), home, limit.replace(', "helper", "bess"', ""))
    site.set_kw("home", 25)
    site.run(30)
    assert Cause.SHARED_LIMIT in causes(site)
    return site


def test_an_alarm_and_its_count_go_with_the_group_that_an_edit_removes(field):
    site = overloaded(field, BARN)
    for groups in {}, site.site.groups:
        site.core.adopt(replace(site.site, groups=groups), site.core._planner)
        site.run(2)
        assert Cause.SHARED_LIMIT not in causes(site)


def test_a_lines_alarm_outlasts_a_tick_with_no_offers(field):
    site = overloaded(field, LINE)
    site.ports["home"].is_unread = True
    site.run(1)
    assert Cause.SHARED_LIMIT in causes(site)


@pytest.mark.parametrize("rating", ["rating_kva = 13.856", "max_a = 20"])
def test_a_line_is_not_overloaded_to_cover_a_load(field, rating):
    line = f'{{ from = "a", to = "b", r_ohm = 0.01, x_ohm = 0.01, {rating} }}'
    network = f"[network]\nnominal_kv = 0.4\nlines = [{line}]"
    home = device("home", "load", demand_kw=10, bus="a")
    site = field(grid(bus="a", import_limit_kw=12), network, home, battery(bus="b"))
    site.load_kw = 22
    site.run(10)
    assert site.kw("bess") == pytest.approx(13.86, abs=0.1)


def test_a_battery_that_may_not_charge_from_the_grid_stops_under_a_cloud(field):
    pv, bess = device("pv", "pv", available_kw=30), battery(grid_charging=False, soc_final=0.88)
    site = field(grid(), HOME, pv, bess)
    assert site.kw("bess") == pytest.approx(-20, abs=0.3)
    site.set_kw("pv", 15)
    site.run(8)
    assert [site.kw("bess"), site.import_kw] == pytest.approx([-5, 0], abs=0.3)
    site.set_kw("pv", 0)
    site.run(8)
    assert site.kw("bess") >= -0.01


def test_a_battery_that_may_not_export_follows_the_load_down(field):
    site = field(grid(sell_price=0.29), HOME, battery(grid_export=False, soc_final=0.0))
    assert [site.kw("bess"), site.import_kw] == pytest.approx([10, 0], abs=0.2)
    site.set_kw("home", 3)
    site.run(8)
    assert [site.kw("bess"), site.import_kw] == pytest.approx([3, 0], abs=0.2)


@pytest.mark.parametrize(("islanded", "kw"), [(False, 0), (True, 10)])
def test_the_reserve_is_spent_only_on_an_island(field, islanded, kw):
    site = field(grid(import_limit_kw=5, islanded=islanded), HOME, battery(reserve_soc=0.5))
    assert site.kw("bess") == pytest.approx(kw, abs=0.2)


def test_a_test_move_gives_way_to_a_group_that_it_would_leave_overloaded(field):
    group = '[groups.hybrid]\ndevices = ["pv", "bess"]\nmax_deliver_kw = 12'
    tables = grid(import_limit_kw=60), HOME, device("pv", "pv", available_kw=20), battery(), group
    site = field(*tables, start=False)
    site.set_kw("pv", 10)
    site.started().core._pipeline.monitor._routine.due_at = 0  # It was an hour away.
    site.seconds_until(lambda: site.core.on_trial, 60)
    site.set_kw("pv", 20)
    site.run(4)
    assert sum(site.kw("pv", "bess")) <= 12.1


def test_a_cheap_hour_does_not_tempt_a_battery_that_may_not_charge_from_the_grid(field):
    prices = '{ periods = [{ value = 0.1, from = "12:00", to = "13:00" }, { value = 0.9 }] }'
    tariff = grid(buy_price="X").replace('"X"', prices)
    site = field(tariff, HOME, battery(grid_charging=False, soc_initial=0.02))
    assert [site.kw("bess"), site.import_kw] == pytest.approx([0, 10], abs=0.05)


def test_the_peaks_of_single_days_outlast_a_restart(field, tmp_path):
    terms = grid() + "demand_charges = [{ per_kw = 30, highest_days = 2 }]"
    for day, load_kw in enumerate([30, 10, 0]):
        site = field(terms, HOME, state_dir=tmp_path, now=NOON + day * 86400, load_kw=load_kw)
        peak = site.core.in_force.outlook.demand.peaks[0]
        site.run(895)
        site.close()
    assert (peak.standing_kw, peak.per_kw) == pytest.approx((20, 15), abs=0.2)
