"""On top of a plan: limits, islands and the order in which devices give way."""

import numpy as np
import pytest

from ems.balancing.aimd.signals import Signal
from tests.ems.balancing.loop import STEP_S, Loop, Unit, battery


def site(**options):
    """In balance at 100 kW of sun and of demand."""
    pv, load = Unit("pv", 500), Unit("load", 500, min_fraction=0.5)
    pv.kw = load.kw = 100
    units = {"bess": battery(), "dump": Unit("dump_load", base=0, max_kw=100), "pv": pv}
    units["load"] = load
    loop = Loop(list(units.values()), **options)
    loop.run(3)
    return loop, units


def powers(units):
    return [unit.p for unit in units.values()]


def vehicle(departure):
    keys = {"capacity_kwh": 100, "max_charge_kw": 20, "soc_initial": 0.5, "soc_desired": 0.9}
    return Unit("ev", base=-20, arrival="08:00", departure=departure, **keys)


def test_within_its_limits_a_site_follows_the_plan_exactly():
    loop, units = site()
    loop.import_limit, loop.planned, units["bess"].base = 80, 0.0, -37.123
    loop.run(50)
    assert set(loop.signals) == {Signal.REST}
    assert loop.balancer.at_rest
    assert powers(units) == [-37.123, 0, 100, -100]


@pytest.mark.parametrize("delay", [0, 1])
def test_surplus_goes_to_storage_then_the_dump_load_then_curtailment_and_back(delay):
    loop, units = site(delay=delay)
    loop.islanded = True
    stages = [(160, [-60, 0, 160]), (250, [-100, -50, 250]), (400, [-100, -100, 300])]
    for sun, expected in [*stages, *stages[1::-1], (100, [0, 0, 100])]:
        units["pv"].kw = sun
        loop.run(90)
        assert powers(units) == pytest.approx([*expected, -100], abs=1)


def test_a_deficit_takes_storage_then_what_can_wait_then_sheds_and_spares_an_urgent_vehicle():
    units = {"bess": battery(), "patient": vehicle("20:00"), "urgent": vehicle("14:00")}
    units["load"] = load = Unit("load", 200, min_fraction=0.8)
    loop = Loop(list(units.values()))
    stages = [
        (200, [40, -20, -20, -200]),
        (130, [100, -10, -20, -200]),
        (100, [100, 0, -20, -180]),
        (65, [100, 0, -5, -160]),
    ]
    for loop.import_limit, expected in [*stages, *stages[2::-1]]:
        loop.run(STEP_S)
        assert powers(units) == pytest.approx(expected, abs=1.5)
    assert load.p == -200


def test_what_the_plan_curtails_is_taken_back_before_storage_is_drawn_on():
    loop, units = site()
    loop.islanded, units["pv"].kw, units["pv"].base, units["load"].kw = True, 300, 100, 200
    loop.run(60)
    assert units["pv"].p > 190
    assert units["bess"].p < 10


@pytest.mark.parametrize("tick", ["100ms", "1s", "5s"])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_step_mean_stays_within_one_percent_of_a_limit(tick, sign):
    loop, units = site(tick=tick, delay=1, lag_s=0.5)
    loop.import_limit = loop.export_limit = 50
    loop.now -= loop.now % STEP_S - STEP_S
    loop.tick()
    units["load" if sign > 0 else "pv"].kw = 290
    exchange = sign * loop.run(round(STEP_S / loop.settings.tick) - 1)
    assert exchange.max() > 150
    assert 49 < exchange.mean() < 50.5


@pytest.mark.parametrize(("base", "extra_kw"), [(-75, 10), (-200, 10), (-400, 20), (-48, 60)])
def test_the_limit_holds_in_the_step_in_which_the_plan_fills_the_battery(base, extra_kw):
    bess = battery(500, base=base, capacity_kwh=1000, soc=1 + base / 4000)
    pv = Unit("pv", 1200)
    loop = Loop([pv, bess], tick="5s")
    loop.export_limit, pv.kw = 200, 200 - base + extra_kw
    assert -200.5 < loop.run(180).mean() < -198


def test_easing_into_a_plan_does_not_fill_the_battery_before_the_step_ends():
    bess, pv = battery(500, base=-400, capacity_kwh=1000, soc=0.5), Unit("pv", 1200)
    loop = Loop([pv, bess], tick="5s")
    loop.export_limit, pv.kw = 200, 620
    loop.run(180)
    bess.base, bess.state, pv.kw = -200, {**bess.state, "soc": 0.95}, 410
    bess.follower.new_plan()
    assert loop.run(180).mean() > -200.5


def test_a_battery_that_fills_up_hands_an_island_over_to_the_dump_load_without_a_jolt():
    bess, dump = battery(capacity_kwh=100, soc=0.7), Unit("dump_load", base=0, max_kw=100)
    loop = Loop([Unit("pv", 80), bess, dump], tick="5s")
    loop.islanded = True
    assert np.abs(loop.run(1200)[40:]).max() < 4
    assert bess.state["soc"] > 0.99
    assert dump.p < -79


def test_a_correction_ends_with_its_cause():
    loop, units = site()
    loop.import_limit, units["load"].kw = 50, 220
    loop.run(8)
    assert not loop.balancer.at_rest
    loop.run(60)
    units["load"].kw = 100
    assert loop.run(60).min() > -110
    assert loop.signals[-1] == Signal.REST
    assert powers(units) == [0, 0, 100, -100]


def test_a_settled_correction_lets_a_study_take_long_ticks_until_something_changes():
    loop, units = site()
    loop.islanded, units["load"].kw = True, 150
    loop.run(120)
    assert loop.balancer.at_rest
    assert loop.tick(60) == pytest.approx(0, abs=0.3)
    units["load"].kw = 170
    loop.run(2)
    assert not loop.balancer.at_rest


@pytest.mark.parametrize("tick", ["100ms", "1s", "60s"])
@pytest.mark.parametrize("trouble", [{}, {"delay": 1}, {"noise_kw": 0.5}])
def test_an_island_is_taken_over_at_once_and_released_on_reconnection(tick, trouble):
    loop, units = site(tick=tick, **trouble)
    period = round(loop.settings.period_s / loop.settings.tick)
    units["pv"].kw = 250
    loop.run(2)
    loop.islanded = True
    exchange = np.abs(loop.run(60 * period))
    assert loop.signals[-60 * period] == Signal.LOWER
    assert exchange[30 * period :].mean() < 3
    loop.islanded = False
    loop.run(40 * period)
    assert powers(units) == [0, 0, 250, -100]


@pytest.mark.parametrize("missed", range(0, 20, 3))
def test_a_missed_signal_upsets_the_order_of_giving_way_only_until_the_next_sync_frame(missed):
    loop, units = site()
    loop.islanded, units["pv"].kw = True, 250
    loop.run(missed)
    units["bess"].hears = False
    loop.tick()
    units["bess"].hears = True
    loop.run(120)
    assert powers(units) == pytest.approx([-100, -50, 250, -100], abs=1)


@pytest.mark.parametrize("ticks", [1, 3])
def test_a_plan_that_comes_before_the_correction_has_grown_takes_effect_at_once(ticks):
    loop, units = site()
    loop.islanded, units["load"].kw = True, 180
    loop.run(ticks)
    units["bess"].base = 80
    units["bess"].follower.new_plan()
    assert np.abs(loop.run(40)).max() < 5


def test_a_new_plan_that_includes_the_correction_makes_no_bump():
    loop, units = site()
    loop.islanded, units["load"].kw = True, 180
    loop.run(60)
    units["bess"].base = 80
    for unit in loop.units:
        unit.follower.new_plan()
    assert np.abs(loop.run(90)).max() < 5


@pytest.mark.parametrize(("variant", "shares"), [("cost", [60, 0]), ("equal", [30, 30])])
def test_forecast_error_is_shared_out_on_request(variant, shares):
    plants = [Unit("generator", base=0, max_kw=100, cost_per_kwh=cost) for cost in (0.1, 0.3)]
    loop = Loop([*plants, Unit("load", 100)], follow_plan=True, variant=variant)
    loop.planned, loop.price = 40, 0.1
    loop.run(60)
    assert [plant.p for plant in plants] == pytest.approx(shares, abs=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_only_a_limit_sheds_or_curtails_on_a_site_that_follows_its_plan(sign):
    loop, units = site(follow_plan=True)
    pv, load = units["pv"], units["load"]
    loop.planned = 0
    (load if sign > 0 else pv).kw = 250
    settled = loop.run(120)[-1]
    assert powers(units) == pytest.approx([100 * sign, 0, pv.kw, -load.kw], abs=0.5)
    assert settled == pytest.approx(50 * sign, abs=0.5)
    loop.import_limit = loop.export_limit = 20
    assert loop.run(120)[-1] == pytest.approx(20 * sign, abs=1.5)
    loop.import_limit = loop.export_limit = 80
    assert loop.run(120)[-1] == pytest.approx(50 * sign, abs=0.5)
    loop.planned = None
    assert loop.run(120)[-1] == pytest.approx(80 * sign, abs=1.5)
    (load if sign > 0 else pv).kw, loop.planned = 130, 0
    assert loop.run(120)[-1] == pytest.approx(0, abs=0.5)


def test_a_heated_building_and_a_pump_give_way_before_any_load_is_shed():
    heating = {"max_kw": 40, "gain_c_per_kw": 0.5, "time_constant": "10h", "setpoint_c": 20}
    pumping = {"max_kw": 40, "start": "08:00", "deadline": "20:00", "min_kwh": 80, "max_kwh": 80}
    units = [
        Unit("building", 10, base=-20, band_c=2, **heating),
        Unit("deferrable_load", base=-20, **pumping),
        Unit("load", 100, min_fraction=0),
    ]
    loop = Loop(units)
    loop.import_limit = 110
    loop.run(STEP_S)
    assert [unit.p for unit in units] == pytest.approx([-5, -5, -100], abs=0.5)
