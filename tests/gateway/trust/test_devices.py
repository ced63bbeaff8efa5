"""A device that does not do as it is told, or tells what cannot be, raises the alarm that fits."""

import pytest

from ems.balancing.monitors.step_test import Finding
from tests.gateway.tables import battery, device, farm, grid

WRONG_WAY, NOT_FOLLOWING = ("bess", "wrong-way"), ("bess", "not-following")
BASE = device("base", "load", False, demand_kw=12)


@pytest.mark.parametrize("from_start", [False, True])
@pytest.mark.parametrize(
    ("fault", "alarm", "cure"),
    [
        ("reversed-setpoint", WRONG_WAY, "setpoint_sign"),
        ("reversed", WRONG_WAY, "reading_sign"),
        ("scaled-setpoint:10", NOT_FOLLOWING, "scales"),
    ],
)
def test_a_battery_that_goes_astray_is_left_alone_until_mended(
    live, fault, alarm, cure, from_start
):
    site = live(*farm(wear=0.5), load_kw=36, settle_s=0 if from_start else 20)
    site.wire("bess", fault)
    site.seconds_until(lambda: alarm in site.alarms, 45)
    assert cure in site.alarms[alarm]
    site.run(2)
    assert site.run(45) == [36] * 45
    assert sum(abs(kw - 36) for kw in site.run(900)) < 0.3 * 900  # Its trials are small and short.
    assert {key for key in site.alarms if key[0]} == {alarm, ("Grid", "import-limit")}
    assert site.core.in_force.plan.p_kw["bess"] == pytest.approx(0)
    site.wire("bess")
    site.seconds_until(lambda: not site.alarms, 1200)
    assert site.import_kw <= 30.6


@pytest.mark.parametrize("lags", [[], ["late:3"]], ids=["quick", "late"])
@pytest.mark.parametrize(
    ("fault", "alarm"), [("reversed-setpoint", WRONG_WAY), ("scaled-setpoint:10", NOT_FOLLOWING)]
)
def test_the_meters_test_move_shows_up_an_idle_battery(live, fault, alarm, lags):
    site = live(*farm(wear=0.5), lags={"bess": lags})
    site.wire("bess", fault)
    site.seconds_until(lambda: alarm in site.alarms, 630)
    assert site.trials == 1


def test_the_meters_test_move_restores_an_idle_battery_that_is_mended(live):
    site = live(*farm(wear=0.5), load_kw=36)
    site.wire("bess", "reversed-setpoint")
    site.seconds_until(lambda: WRONG_WAY in site.alarms, 45)
    site.wire("bess")
    site.load_kw = 12
    site.seconds_until(lambda: not site.alarms, 3700)


def test_a_battery_on_trial_and_a_distrusted_meter_do_not_wait_for_each_other(live):
    site = live(*farm(wear=0.5), load_kw=36)
    site.wire("bess", "reversed-setpoint")
    site.seconds_until(lambda: WRONG_WAY in site.alarms, 45)
    site.wire("bess")
    site.core._pipeline.monitor.fault = Finding("bess", -1.0)
    site.seconds_until(lambda: not site.alarms, 600)


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("ignores-setpoint", "not-following"),
        ("scaled-setpoint:0.01", "not-following"),
        ("scaled-setpoint:0.5", "falls-short"),
        ("frozen", "not-following"),
    ],
)
def test_a_battery_that_does_too_little_is_an_alarm(live, fault, code):
    site = live(*farm(wear=0.5))
    site.wire("bess", fault)
    site.run(1)
    site.load_kw = 50
    site.seconds_until(lambda: any(source == "bess" for source, _ in site.alarms), 55)
    assert ("bess", code) in site.alarms
    site.wire("bess")
    site.load_kw = 54
    site.seconds_until(lambda: not any(source == "bess" for source, _ in site.alarms), 200)


def test_an_inverter_that_ignores_its_cap_is_an_alarm_and_stays_capped(live):
    site = live(grid(export_limit_kw=5), BASE, device("pv", "pv", available_kw=40))
    site.wire("pv", "ignores-setpoint")
    site.seconds_until(lambda: ("pv", "not-following") in site.alarms, 55)
    assert ("Grid", "export-limit") in site.alarms
    site.wire("pv")
    site.seconds_until(lambda: not site.alarms, 100)


@pytest.mark.parametrize(("late_s", "ramp_kw_per_s"), [(6, 100), (0, 0.3), (15, 100), (4, 1)])
def test_a_late_or_slow_battery_is_no_alarm(live, late_s, ramp_kw_per_s):
    site = live(
        *farm(import_limit_kw=90, export_limit_kw=90), device("sun", "pv", False, available_kw=10)
    )
    machine, orders = site.plant.machines["bess"], []
    machine.command = lambda setpoint: setattr(machine, "ordered", setpoint)
    machine.ordered = machine.setpoint

    def lag():
        orders.append(machine.ordered)
        order = orders[-1 - late_s :][0]
        kw = min(max(order.p_kw, site.kw() - ramp_kw_per_s), site.kw() + ramp_kw_per_s)
        machine.setpoint = type(order)(kw)
        if site.dice.random() < 0.03:
            site.load_kw = site.dice.uniform(0, 25)

    site.on_tick = lag
    site.run(1200)
    assert not site.seen


@pytest.mark.parametrize("glitches", [[0.0], [1.0], [0.0, 0.0], [6.5535]], ids=str)
def test_a_glitch_in_the_charge_reaches_no_plan(live, glitches):
    site = live(*farm(wear=0.5), load_kw=36)
    site.ports["bess"].glitches = [{"soc": soc} for soc in glitches]
    controller = site.loops["bess"].controller
    for _ in range(5):
        site.run(1)
        outlook = controller.look_ahead(site.site.horizon(site.site.step_start(site.now)), site.now)
        assert outlook.state["soc"] == pytest.approx(0.5, abs=0.01)
    assert site.run(30) == pytest.approx([30] * 30, abs=0.6)
    assert not site.seen


def test_a_charge_that_is_corrected_for_good_is_believed(live):
    site = live(*farm())
    site.ports["bess"].overrides = {"soc": 0.8}
    site.run(5)
    assert site.loops["bess"].controller.status(site.now).values["soc"] == 0.8
    assert not site.seen


def test_a_frozen_charge_stops_the_battery_before_it_is_empty(live):
    site = live(grid(), BASE, battery(capacity_kwh=4, soc_initial=0.9, soc_final=0.1))
    site.ports["bess"].overrides = {"soc": site.plant.machines["bess"].state["soc"]}
    site.seconds_until(lambda: ("bess", "frozen") in site.alarms, 900)
    site.run(2)
    assert site.kw() == pytest.approx(0, abs=1e-6)
    assert site.plant.machines["bess"].state["soc"] > 0.5


@pytest.mark.parametrize(("kind", "key"), [("pv", "available_kw"), ("load", "demand_kw")])
def test_a_source_or_a_load_that_reads_backwards_is_an_alarm(live, kind, key):
    site = live(grid(), BASE, device("it", kind, **{key: 10}))
    site.wire("it", "reversed")
    site.seconds_until(lambda: ("it", "bad-reading") in site.alarms, 10)
    assert "reading_sign" in site.alarms["it", "bad-reading"]


@pytest.mark.parametrize(("kw", "is_frozen"), [(6, True), (0, False), (10, False)])
def test_an_inverter_that_stops_moving_is_frozen_unless_at_night_or_its_rating(live, kw, is_frozen):
    site = live(grid(), BASE, device("pv", "pv", available_kw=10))
    site.set_kw("pv", 6)
    site.wire("pv", "noise")
    site.run(60)
    site.ports["pv"].overrides = {"p_kw": kw}
    site.run(320)
    assert (("pv", "frozen") in site.seen) == is_frozen


def test_frequent_glitches_are_dropped_and_reported(live):
    site = live(*farm(wear=0.5), load_kw=36)
    site.wire("grid", "spikes")
    assert max(site.run(400)) <= 30.6
    assert site.seen == {("Grid", "glitches")}


def test_a_battery_that_its_map_only_reads_is_left_to_itself_with_no_alarm(live):
    site = live(*farm(wear=0.5), battery("deye").replace("generic", "deye-lv"))
    site.load_kw = 40
    assert site.run(30)[-1] == pytest.approx(30, abs=0.5)
    assert not site.loops["deye"].controller.schedule.p_kw.any()
    assert (site.ports["deye"].setpoints, site.seen) == ([], set())
