"""The device monitor, on tables of ticks. The device has 10 kW, and is known to answer at once."""

import pytest

from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.device import Conduct, DeviceMonitor
from ems.balancing.settings import Balancing

FOLLOWING, LIMITED, SUSPENDED, ON_TRIAL = Conduct

# Seconds, the setpoint and the reading in kW; then the conduct and the lapse after the last tick.
BATTERY = {
    "follows": [(60, 5, 5, FOLLOWING, None), (60, -8, -8, FOLLOWING, None)],
    "is a little late": [(3, 8, 0, FOLLOWING, None), (60, 8, 8, FOLLOWING, None)],
    "ramps for long": [(2, 10, kw / 2, FOLLOWING, None) for kw in range(21)],
    "is not driven": [(600, None, 7, FOLLOWING, None)],
    "is not read": [(600, 8, None, FOLLOWING, None)],
    "is cold, and then warm": [
        (10, 8, 3, LIMITED, None),
        (35, 8, 3, LIMITED, "short"),
        (60, 2, 2, LIMITED, "short"),
        (5, 6, 6, FOLLOWING, None),
    ],
    "fell short long ago": [(45, 8, 3, LIMITED, "short"), (3600, 0, 0, LIMITED, None)],
    "goes the wrong way, and is mended": [
        (7, 4, -4, LIMITED, None),
        (1, 4, -4, SUSPENDED, "mirrored"),
        (50, None, 0, SUSPENDED, "mirrored"),
        (11, None, 0, ON_TRIAL, "mirrored"),
        (60, 0, 0, ON_TRIAL, "mirrored"),
        (2, 1, 1, FOLLOWING, None),
    ],
    "fails its trial, and waits twice as long": [
        (8, 4, -4, SUSPENDED, "mirrored"),
        (60, None, 0, ON_TRIAL, "mirrored"),
        (3, 1, 0, ON_TRIAL, "mirrored"),
        (8, 1, -1, SUSPENDED, "mirrored"),
        (100, None, 0, SUSPENDED, "mirrored"),
        (25, None, 0, ON_TRIAL, "mirrored"),
    ],
    "does far too much": [(20, 1, 10, SUSPENDED, "beyond")],
    "does ten times a brief setpoint": [
        (3, -1, 0, FOLLOWING, None),
        (2, -1, -10, FOLLOWING, None),
        (3, 0, -10, LIMITED, None),
        (1, 0, 0, SUSPENDED, "beyond"),
    ],
    "does three times a setpoint of one tick": [
        (1, 1, 3, FOLLOWING, None),
        (1, 0, 0, SUSPENDED, "beyond"),
    ],
    "mirrors a brief setpoint": [(3, 1, -1, FOLLOWING, None), (1, 0, 0, SUSPENDED, "mirrored")],
    "overshoots a brief setpoint": [(2, 5, 8, FOLLOWING, None), (9, 0, 0, FOLLOWING, None)],
    "surges while it is idle": [(5, 0, 9, LIMITED, None), (9, 0, 0, FOLLOWING, None)],
    "surges, and returns to its setpoint": [
        (5, 1, 9, LIMITED, None),
        (1, 1, 1, FOLLOWING, None),
        (9, 0, 0, FOLLOWING, None),
    ],
    "glitches just as its setpoint ends": [
        (5, 1, 1, FOLLOWING, None),
        (1, 1, 9, FOLLOWING, None),
        (9, 0, 0, FOLLOWING, None),
    ],
    "carries the site until the meter is lost": [
        (5, 1, 9, LIMITED, None),
        (60, None, 9, LIMITED, None),
        (9, 0, 0, FOLLOWING, None),
    ],
}
INVERTER = {
    "has less sun than its cap": [(600, 8, 3, FOLLOWING, None)],
    "ignores its cap": [(20, 2, 9, LIMITED, "beyond"), (5, 2, 2, FOLLOWING, None)],
}


def new_monitor(is_battery, known=(0.0, 1.0)):
    delay = Delay(Balancing(), False, known)
    return DeviceMonitor(Balancing(), delay, 10.0, 0.0, is_battery, not is_battery)


def play(monitor, rows, **excuses):
    at = 0
    for seconds, setpoint_kw, p_kw, *expected in [(40, 0, 0, FOLLOWING, None), *rows]:
        for _ in range(seconds):
            monitor.observe(at := at + 1, setpoint_kw, p_kw, **excuses)
        if lapse := monitor.lapse:
            lapse = "mirrored" if lapse.is_mirrored else "short" if lapse.is_short else "beyond"
        assert [monitor.conduct, lapse] == expected, f"after {at} s"
    return monitor


@pytest.mark.parametrize("story", BATTERY)
def test_a_battery_that(story):
    play(new_monitor(True), BATTERY[story])


@pytest.mark.parametrize("story", INVERTER)
def test_an_inverter_that(story):
    play(new_monitor(False), INVERTER[story], may_do_less=True)


@pytest.mark.parametrize("excuse", ["may_do_less", "is_excused"])
def test_an_excuse_spares_the_alarm_and_not_the_ceiling(excuse):
    monitor = play(new_monitor(True), [(600, -8, -3, LIMITED, None)], **{excuse: True})
    assert {way: one.kw for way, one in monitor.ceilings.items()} == {-1: -3}


@pytest.mark.parametrize("refused_s", [0, 60], ids=["a restart", "refused writes"])
def test_a_late_battery_is_not_blamed_for_a_setpoint_from_before(refused_s):
    monitor = new_monitor(True)
    ticks = [(0, 0, False), *[(1, 9, True)] * refused_s, *[(1, 9, False)] * 5, (0, 0, False)]
    for at, (setpoint_kw, p_kw, is_excused) in enumerate(ticks):
        monitor.observe(at, setpoint_kw, p_kw, is_excused=is_excused)
    assert monitor.lapse is None


def test_a_small_miss_is_an_offset_and_no_ceiling():
    monitor = play(new_monitor(True), [(20, 5, 4.7, FOLLOWING, None)])
    assert monitor.offset_kw == pytest.approx(-0.3)


def test_a_device_whose_delay_is_unknown_gets_longer_to_begin():
    play(new_monitor(True, known=None), [(11, 8, 0, FOLLOWING, None), (5, 8, 0, LIMITED, None)])


def test_a_battery_on_trial_gets_a_tenth_of_its_size():
    monitor = play(new_monitor(True), BATTERY["goes the wrong way, and is mended"][:4])
    assert monitor.range_kw == (-1, 1)
