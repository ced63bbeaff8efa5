"""The whole tick with slow meters, and with devices that are late, ramp or fall short."""

from unittest.mock import AsyncMock

import numpy as np
import pytest

from device_adapters import Limits
from ems.balancing.command import Reason
from gateway.site import load_site
from tests.gateway.live import METER, LiveSite
from tests.gateway.tables import battery, device, farm, grid

HOUSE = grid(export_limit_kw=0), device("pv", "pv", available_kw=6), battery(kw=5)


@pytest.fixture
def lifelike(write_site):
    """Builds a site with these faults by device, and lets it settle."""

    def build(tables, load_kw, state_dir=None, **faults):
        site = LiveSite(load_site(write_site("\n".join(tables))), load_kw, state_dir=state_dir)
        for name, kinds in faults.items():
            site.wire(name, *kinds.split())
        site.run(90)
        return site

    return build


def through(site, *loads_kw, each_s=60):
    """The true import in the last of some loads."""
    for site.load_kw in loads_kw:
        imports = site.run(each_s)
    return np.array(imports)


def hide_the_sun(site):
    """As over SunSpec, the roof does not tell what it could give."""
    roof = site.plant.machines["pv"]
    roof.measure = lambda: {"p_kw": roof.p_kw}


def delays_s(site):
    seen = site.core.situation(site.now)
    return seen.meter_delay_s, seen.devices["bess"].offer.delay_s


def reason(site, name="bess"):
    return site.core.situation(site.now).commands[name].reason


@pytest.mark.parametrize(
    ("meter", "bess", "expected_s"),
    [
        ("", "", (1, 1)),
        ("stale:6", "late:3", (7, 4)),
        ("averaged:10", "late:8", (5.5, 9)),
        ("stale:2 averaged:6", "", (5.5, 1)),
    ],
)
def test_delays_are_learnt_from_ordinary_moves_and_outlive_a_restart(
    lifelike, tmp_path, meter, bess, expected_s
):
    site = lifelike(farm(), 12, tmp_path, grid=meter, bess=bess)
    through(site, 20, 5, 18)
    learnt_s = delays_s(site)
    assert learnt_s == pytest.approx(expected_s, abs=0.5)
    site.restart(METER)
    site.restart("bess")
    site.run(2)
    assert delays_s(site) == learnt_s
    assert not site.trials
    site.close()


def test_a_meter_that_becomes_slow_is_learnt_again_and_not_blamed(lifelike):
    site = lifelike(farm(), 12)
    through(site, 20, 5)
    site.wire(METER, "stale:8")
    assert np.abs(through(site, 18, 6, 20, 8, each_s=90)[15:]).max() < 0.3
    assert delays_s(site)[0] == pytest.approx(9, abs=0.5)
    assert not site.seen


@pytest.mark.parametrize("meter", ["averaged:10", "stale:12", "sampled:10", "sampled:5 stale:5"])
def test_a_slow_meter_holds_a_limit_with_no_swing_and_no_test(lifelike, meter):
    site = lifelike(farm(wear=0.5), 12, grid=meter, bess="late:2 ramp:0.2")
    assert through(site, 42, 42, each_s=120) == pytest.approx(30, abs=0.5)
    assert not site.trials
    assert {code for _, code in site.seen} <= {"import-limit"}
    assert reason(site) is Reason.IMPORT_LIMIT


def test_the_sun_makes_up_for_a_cold_battery_and_nothing_is_bought(lifelike):
    site = lifelike(HOUSE, 6, bess="derated:0.3")
    assert np.abs(through(site, 1, each_s=300)[30:]).max() < 0.3
    assert site.kw("bess", "pv") == pytest.approx([-1.5, 2.5], abs=0.1)
    assert reason(site, "pv") is Reason.EXPORT_LIMIT
    site.wire("bess")
    site.run(60)
    assert site.kw("bess", "pv") == pytest.approx([-5, 6], abs=0.1)
    assert not site.alarms


def test_a_battery_that_tapers_keeps_zero_export_with_no_alarm(lifelike):
    tables = *HOUSE[:2], battery(kw=5, capacity_kwh=5, soc_initial=0.85, soc_max=1.0)
    site = lifelike(tables, 1, bess="tapers:0.1")
    assert np.abs(site.run(600)).max() < 0.3
    assert -1.5 < site.kw() < -0.1
    assert not site.alarms


def test_a_limit_that_the_battery_tells_is_used_at_once(lifelike):
    site = lifelike(HOUSE, 1)
    site.loops["bess"]._field._driver.ratings = AsyncMock(return_value=Limits(min_kw=-1.0))
    assert np.abs(site.run(60)[2:]).max() < 0.1
    assert site.kw("bess", "pv") == pytest.approx([-1, 2], abs=0.1)
    assert not site.seen


def test_two_batteries_that_fall_short_both_give_what_they_can(lifelike):
    tables = *farm(wear=0.5), battery("two", 10, throughput_cost_per_kwh=0.6)
    tables = *tables, battery("three", 10, throughput_cost_per_kwh=0.7)
    site = lifelike(tables, 12, bess="derated:0.2", two="derated:0.3")
    assert through(site, 45, 45).max() < 30.3
    assert site.kw("bess", "two") == pytest.approx([5, 3], abs=0.1)


def test_a_hob_is_met_at_its_mean_and_not_chased(lifelike):
    site = lifelike([grid(), battery(kw=5)], 1, grid="stale:2", bess="late:2")
    site.on_tick = lambda: setattr(site, "load_kw", 1 + 2 * (site.now % 10 < 5))
    site.run(180)
    assert np.abs(site.run(100)).mean() < 1.1
    assert not (site.seen or site.trials)


def test_one_dip_of_the_load_is_not_taken_for_pulsing(lifelike):
    site = lifelike([grid(), battery(kw=5)], 3, grid="stale:10", bess="late:2")
    through(site, 5, 3, 4, 3, each_s=90)
    through(site, 0, each_s=10)
    assert through(site, 3)[20:] == pytest.approx(0, abs=0.1)


def test_noise_does_not_slow_the_last_of_a_step_at_an_averaging_meter(lifelike):
    site = lifelike(farm(), 12, grid="averaged:12 noise:0.002", bess="noise:0.002")
    through(site, 20, 8, 18, each_s=90)
    assert through(site, 10)[30:] == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("tells_its_sun", [True, False])
def test_a_late_roof_that_has_stood_in_comes_to_rest(lifelike, tells_its_sun):
    site = lifelike(HOUSE, 9, grid="sampled:9", bess="late:5 ramp:0.3", pv="late:1")
    if not tells_its_sun:
        hide_the_sun(site)
    through(site, 6, 10, 7, 10)
    assert through(site, 3, each_s=90)[40:] == pytest.approx(0, abs=0.1)
    assert site.kw("bess", "pv") == pytest.approx([-3, 6], abs=0.1)


@pytest.mark.parametrize(("meter", "pv"), [("averaged:6", ""), ("", "late:2 ramp:0.5")])
def test_a_roof_hands_over_to_a_late_battery_with_no_second_breach(lifelike, meter, pv):
    site = lifelike(HOUSE, 9, grid=meter, bess="late:5 ramp:0.3", pv=pv)
    hide_the_sun(site)
    through(site, 6, 10, 7, 10)
    assert through(site, 2, each_s=90)[7:].min() > -0.15
    assert site.kw("bess", "pv") == pytest.approx([-4, 6], abs=0.1)


def test_a_late_battery_that_goes_the_wrong_way_is_not_swung_from_end_to_end(lifelike):
    site = lifelike(HOUSE, 4.3, grid="sampled:5 stale:2", bess="late:3")
    through(site, 9, 4.3)
    written = len(site.ports["bess"].setpoints)
    site.wire("bess", "late:3", "reversed-setpoint")
    site.seconds_until(lambda: ("bess", "wrong-way") in site.alarms, 20)
    assert np.array(site.ports["bess"].setpoints[written:]) == pytest.approx(-1.7, abs=0.1)


def test_steps_of_the_load_at_an_averaging_meter_start_no_test_that_holds_a_breach(lifelike):
    site = lifelike(farm(), 12, grid="averaged:10", bess="late:2 ramp:0.2")
    through(site, 20, 4)
    through(site, 21, each_s=12)
    assert through(site, 2, each_s=60)[25:].min() > -5
    assert not site.seen


def test_a_battery_is_not_blamed_for_an_outage_of_the_field(lifelike):
    site = lifelike(farm(wear=0.5), 42, grid="stale:2", bess="late:2")
    site.ports[METER].is_offline = site.ports["bess"].is_offline = True
    site.wire("bess", "late:2", "ignores-setpoint")
    site.run(120)
    site.ports[METER].is_offline = site.ports["bess"].is_offline = False
    site.wire("bess", "late:2")
    imports = site.run(90)
    assert max(imports) < 42.1
    assert max(imports[15:]) < 30.3
    assert not site.alarms


@pytest.mark.parametrize(
    ("tables", "load_kw", "expected"),
    [
        (farm(), 12, Reason.SELF_SUPPLY),
        (farm(wear=0.5), 12, Reason.PRICE),
        (farm(wear=0.5), 40, Reason.IMPORT_LIMIT),
        ([*farm(wear=0.5), device("sun", "pv", False, available_kw=20)], 5, Reason.EXPORT_LIMIT),
    ],
)
def test_a_command_tells_what_decided_it(lifelike, tables, load_kw, expected):
    site = lifelike(tables, load_kw)
    assert reason(site) is expected
    site.ports[METER].is_offline = True
    site.run(45)
    assert reason(site) is Reason.NO_METER
