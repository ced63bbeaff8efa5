"""The signals, the settings, and what happens when signals or readings stop."""

import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from ems.balancing.aimd.balancer import Balancer
from ems.balancing.aimd.signals import Level, Signal
from ems.balancing.settings import Balancing
from tests.ems.balancing.aimd.loop import Loop, Unit, battery

MOVES = st.lists(st.sampled_from([Signal.RAISE, Signal.LOWER, None]), max_size=60)


def correcting(**options):
    bess, load = battery(base=10), Unit("load", 70)
    loop = Loop([bess, load], **options)
    loop.run(90)
    assert bess.p == pytest.approx(70, abs=0.2)
    return loop, bess


@settings(derandomize=True, max_examples=100, deadline=None)
@given(MOVES, MOVES, st.booleans())
def test_a_listener_catches_up_within_26_pauses_whatever_it_heard(sent, heard, unplanned):
    sender, listener = Level(), Level()
    sender.hear(Signal.REST)
    sender.hear(Signal.HOLD_UNPLANNED if unplanned else Signal.HOLD)
    for level, signals in (sender, sent), (listener, heard):
        for signal in signals:
            level.hear(signal or level.pause())
    for _ in range(26):
        signal = sender.pause()
        sender.hear(signal)
        listener.hear(signal)
    assert abs(listener.value - sender.value) < 64
    assert listener.unplanned == unplanned


def test_a_sync_frame_with_a_lost_digit_is_ignored():
    sender, listener = Level(), Level()
    for signal in [Signal.REST] + [Signal.RAISE] * 8 + [None] * 40:
        signal = signal or sender.pause()
        sender.hear(signal)
        if signal is not Signal.HOLD_1:
            listener.hear(signal)
        assert listener.value == sender.value


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(-2, 9), max_size=80), st.floats(0, 1), st.floats(-500, 500))
def test_no_signal_takes_a_device_outside_its_range(signals, soc, base):
    units = [battery(base=base, soc=soc, capacity_kwh=0.5), Unit("pv", 80, base=base)]
    units.append(Unit("generator", base=base, min_kw=20, max_kw=90, ramp_kw_per_h=900))
    Loop(units)
    for unit in units:
        for now, signal in enumerate(signals):
            unit.follower.hear(signal, now)
            moment = unit.moment(now, 1)
            low, high = unit.device.power_range(unit.state, moment)
            power = unit.follower.power(base, unit.state, moment)
            assert low <= power <= high
            unit.state = unit.device.advance(unit.state, power, moment)


def test_in_silence_a_follower_holds_and_then_falls_back():
    loop, bess = correcting()
    loop.units[1].kw, bess.hears = 95, False
    loop.run(25)
    assert bess.p == pytest.approx(70, abs=0.2)
    assert not bess.follower.is_silent(loop.now)
    loop.run(40)
    assert bess.p == 10
    assert bess.follower.is_silent(loop.now)


def test_without_a_meter_the_correction_is_held_and_then_given_up():
    loop, bess = correcting(fallback_after="20s")
    loop.meter_works = False
    loop.run(19)
    assert bess.p == pytest.approx(70, abs=0.2)
    loop.run(30)
    assert bess.p == 10
    loop.meter_works = True
    assert abs(loop.run(90)[-1]) < 0.5


@pytest.mark.parametrize("reading", [math.nan, math.inf])
def test_a_reading_that_is_no_number_moves_nothing(reading):
    balancer = Balancer(Balancing(), 100)
    assert {balancer.update(1, reading) for _ in range(5)} == {Signal.REST}


def test_a_restarted_balancer_takes_the_followers_with_it():
    loop, bess = correcting()
    loop.balancer = Balancer(loop.settings, 170)
    loop.run(90)
    assert loop.signals[-90] == Signal.REST
    assert bess.p == pytest.approx(70, abs=0.2)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"tick": "10ms"}, '"100ms" to "60s"'),
        ({"response": "2min"}, '"100ms" to "60s"'),
        ({"tick": 5}, 'write it as "30s"'),
        ({"variant": "fair"}, "'cost' or 'equal'"),
        ({"tik": "1s"}, "not permitted"),
    ],
)
def test_bad_settings_are_refused_with_the_cure(keys, cure):
    with pytest.raises(ValidationError, match=cure):
        Balancing(**keys)


def test_the_coordinators_side_loads_no_device_model():
    check = "import sys, ems.balancing.dispatcher, ems.balancing.aimd.balancer"
    check += "; sys.exit('ems.devices' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, timeout=60)
