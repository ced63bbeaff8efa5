"""The dead band and the least time between setpoints. Time is what the test says it is."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_adapters import FieldError, Limits, Role, Setpoint
from device_adapters.pacing import Pacer
from tests.device_adapters.rig import StiffUnit


async def drive(device, powers_kw, start=0):
    for second, kw in enumerate(powers_kw, start):
        await device.write(Setpoint(kw), second)


def told(unit):
    return [setpoint and round(setpoint.p_kw, 2) for setpoint in unit.commands]


async def test_noise_is_not_written_and_a_step_or_a_lasting_error_is(rig):
    unit, dice = StiffUnit(Role.STORAGE), random.Random(0)
    device = await rig.attach(unit, dead_band_kw=0.5)
    await drive(device, [10, *(10 + dice.uniform(-0.4, 0.4) for _ in range(40)), 11])
    await drive(device, [11.2] * 9, 50)
    assert told(unit) == [10, 11]
    await drive(device, [11.2] * 3, 59)
    assert told(unit) == [10, 11, 11.2]


async def test_zero_is_reached_exactly_from_within_the_dead_band(rig):
    unit = StiffUnit(Role.STORAGE)
    await drive(await rig.attach(unit, dead_band_kw=0.5), [0.2, 0])
    assert told(unit) == [0.2, 0]


async def test_setpoints_keep_their_interval_and_a_release_does_not_wait(rig):
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit, min_write_interval=10.0)
    await drive(device, range(1, 23))
    assert (device.pace.held_kw, device.pace.is_behind, device.pace.free_at) == (21, True, 30)
    await device.release()
    await drive(device, range(23, 32), 22)
    assert told(unit) == [1, 11, 21, None, 31]


async def test_an_empty_battery_does_not_wait(rig):
    unit = StiffUnit(Role.STORAGE)
    config = await rig.serve(unit, min_write_interval=30.0)
    device = rig.bus.open(config, Role.STORAGE, Limits(-40, 50, soc_min=0.1))
    await device.write(Setpoint(20.0), 0)
    unit.values["soc"] = 0.1
    await device.read()
    await device.write(Setpoint(20.0), 1)
    assert told(unit) == [20, 0]


async def test_a_failed_write_is_tried_again_at_once(rig):
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit, min_write_interval=10.0)
    rig.fault("reject-writes")
    with pytest.raises(FieldError):
        await device.write(Setpoint(5.0), 0)
    rig.fault()
    await device.write(Setpoint(6.0), 1)
    assert told(unit) == [6]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-5, 5), min_size=1, max_size=40), st.integers(0, 12), st.floats(0, 1))
def test_any_setpoints_keep_the_interval_and_the_last_is_reached(powers_kw, interval_s, band_kw):
    pacer, held, written_at = Pacer(interval_s, band_kw), None, -99
    for second, kw in enumerate(powers_kw + powers_kw[-1:] * 25):
        chosen = pacer.choose(Setpoint(kw), Limits(-5, 5), second)
        pacer.note(chosen, second, was_written=chosen != held)
        if chosen != held:
            assert second - written_at >= interval_s
            held, written_at = chosen, second
    assert abs(held.p_kw - powers_kw[-1]) <= band_kw / 10 + 1e-12
