"""The ways in which devices have failed the users of similar products."""

import asyncio
import time

import pytest

from device_adapters import Fieldbus, FieldError, Role, Setpoint
from gateway.bundled import MAPS
from tests.device_adapters.rig import TCP, UDP, StiffUnit, persist, until

MODBUS = {"sunspec": {}, "registers": {"protocol": "registers", "map": MAPS / "generic.toml"}}
PROTOCOLS = MODBUS | {"datagram": {"protocol": "datagram", "url": UDP}}
TAKE = Setpoint(-20.0)


@pytest.fixture(params=PROTOCOLS)
def keys(request):
    return PROTOCOLS[request.param]


@pytest.fixture
def unit(keys):
    return StiffUnit(Role.LOAD if keys.get("protocol") == "datagram" else Role.STORAGE)


async def test_a_device_is_released_on_exit(rig, unit, keys):
    device = await rig.attach(unit, **keys)
    await device.write(TAKE, 0)
    await rig.bus.close()
    assert unit.commands == [TAKE, None]
    with pytest.raises(FieldError, match="closed"):
        await device.write(TAKE, 0)


async def test_the_timer_is_refreshed_and_then_covers_a_crash(rig):
    async def drive(name, keys):
        unit = StiffUnit(Role.LOAD, name)
        device = await rig.attach(unit, **keys, revert_after=2.0)
        end = time.monotonic() + 3
        while time.monotonic() < end:
            await device.write(TAKE, 0)
            await asyncio.sleep(0.05)
        assert unit.commands == [TAKE]
        await until(lambda: unit.setpoint is None)

    await asyncio.gather(*(drive(name, keys) for name, keys in PROTOCOLS.items()))


async def test_what_a_crashed_run_left_is_released(rig, unit, keys):
    config = await rig.serve(unit, **keys)
    await rig.open(unit, config).write(TAKE, 0)
    await rig.open(unit, config).release()
    assert unit.commands == [TAKE, None]


async def test_a_forgotten_setpoint_is_reasserted_with_its_timer(rig, unit, keys):
    device = await rig.attach(unit, **keys, revert_after=1.0)
    await device.write(TAKE, 0)
    rig.emulators.forget("unit")
    await device.read()
    await device.write(TAKE, 0)
    assert unit.commands[:3] == [TAKE, None, TAKE]
    await until(lambda: unit.setpoint is None)


async def test_a_device_can_keep_forgetting(rig, unit, keys):
    device = await rig.attach(unit, **keys)
    await device.write(TAKE, 0)
    rig.fault("forget:0.01")
    await until(lambda: unit.setpoint is None, within_s=10)


async def test_a_changing_scale_factor_changes_no_reading(rig):
    device = await rig.attach(StiffUnit(Role.SOURCE, p_kw=12.3))
    rig.fault("rescale")
    assert [(await device.read()).values["p_kw"] for _ in range(6)] == pytest.approx([12.3] * 6)


async def test_asleep_is_neither_a_fault_nor_zero(rig, unit, keys):
    unit.values["p_kw"] = -3.0
    device = await rig.attach(unit, **keys)
    rig.fault("asleep")
    reading = await device.read()
    assert (reading.values, reading.asleep, reading.fault) == ({}, True, None)
    rig.fault()
    assert (await device.read()).values["p_kw"] == -3.0


async def test_a_sleeping_inverter_may_refuse_writes(rig):
    unit = StiffUnit(Role.SOURCE)
    device = await rig.attach(unit)
    rig.fault("asleep", "reject-writes")
    await device.read()
    await device.write(Setpoint(10.0), 0)
    rig.fault()
    await device.read()
    await device.write(Setpoint(10.0), 0)
    assert unit.commands == [Setpoint(10.0)]


async def test_rejected_writes_are_an_error_while_reading_goes_on(rig, unit, keys):
    device = await rig.attach(unit, **keys)
    rig.fault("reject-writes")
    with pytest.raises(FieldError, match="remote control"):
        await device.write(TAKE, 0)
    assert (await device.read()).values["p_kw"] == 0
    rig.fault()
    await device.write(TAKE, 0)
    assert unit.commands == [TAKE]


async def test_a_device_that_starts_offline_joins_later(rig, unit, keys):
    device = await rig.attach(unit, **keys, timeout=0.3)
    other = await rig.attach(StiffUnit(Role.SOURCE, "other", p_kw=5.0))
    rig.fault("offline")
    with pytest.raises(FieldError):
        await device.read()
    assert (await other.read()).values["p_kw"] == 5.0
    rig.fault()
    await persist(lambda: device.write(TAKE, 0))
    assert unit.setpoint == TAKE


async def test_units_share_the_one_connection_that_a_device_takes(rig):
    units = [StiffUnit(Role.SOURCE, f"pv{n}", p_kw=float(n)) for n in (1, 2, 3)]
    url, devices = TCP, []
    for number, unit in enumerate(units, 1):
        config = await rig.serve(unit, url=url, unit_id=number)
        url = config.url
        devices.append(rig.open(unit, config))
    rig.fault("one-connection", name="pv1")
    readings = await asyncio.gather(*(device.read() for device in devices))
    assert [reading.values["p_kw"] for reading in readings] == [1.0, 2.0, 3.0]
    with pytest.raises(FieldError, match="only one connection"):
        await Fieldbus().check(config, Role.SOURCE)


async def test_a_persistent_register_is_written_only_on_change(rig):
    unit = StiffUnit(Role.STORAGE)
    config = await rig.serve(unit, "registers", map=MAPS / "battery.toml")
    tap = await rig.tap(config)
    for _ in range(2):  # a restart finds them set
        device = rig.open(unit, tap.config)
        for kw in range(-5, 5):
            await device.write(Setpoint(kw), 0)
    enable, timer = 200, 204
    assert (tap.writes.count(enable), tap.writes.count(timer)) == (1, 1)


async def test_read_only_cannot_write_and_leaves_anothers_setpoint(rig, unit, keys):
    config = await rig.serve(unit, **keys)
    await rig.open(unit, config).write(TAKE, 0)
    bus = Fieldbus(read_only=True)
    device = bus.open(config, unit.nameplate.role, unit.limits)
    assert (await device.read()).values["p_kw"] == TAKE.p_kw
    with pytest.raises(FieldError, match="read-only"):
        await device.write(Setpoint(-1.0), 0)
    await device.release()
    await bus.close()
    assert unit.commands == [TAKE]


async def test_duplicated_replies_leave_no_reading_behind(rig, unit, keys):
    device = await rig.attach(unit, **keys | {"url": UDP})
    rig.fault("duplicate:1")
    for kw in range(-10, 0):
        unit.values["p_kw"] = kw
        assert (await device.read()).values["p_kw"] == kw


async def test_setpoints_arrive_over_a_link_that_loses_and_repeats(rig, unit, keys):
    device = await rig.attach(unit, **keys | {"url": UDP}, timeout=0.1)
    rig.fault("lose:0.2", "duplicate:0.3")
    for kw in range(-8, 0):
        await persist(lambda kw=kw: device.write(Setpoint(kw), 0))
        assert (await persist(device.read)).values["p_kw"] == kw
    rig.fault()


async def test_a_reply_that_comes_too_late_is_not_taken_for_the_next(rig, url):
    unit = StiffUnit(Role.SOURCE, p_kw=1.0)
    device = await rig.attach(unit, url=url, timeout=0.2)
    await persist(device.read)
    rig.fault("slow:0.3")
    with pytest.raises(FieldError, match="no answer"):
        await device.read()
    rig.fault()
    unit.values["p_kw"] = 2.0
    assert (await persist(device.read)).values["p_kw"] == 2.0
