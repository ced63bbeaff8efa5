"""Sharing, losing and regaining connections, and what each failure says."""

import asyncio
import time
from contextlib import suppress
from itertools import pairwise

import pytest
from pymodbus.constants import ExcCodes

from device_adapters import Fieldbus, FieldError, Role, Setpoint, SetupError
from gateway.bundled import MAPS
from tests.device_adapters.plain_server import common, inverter, limit_123, ratings
from tests.device_adapters.rig import TCP, UDP, StiffUnit, persist, read_frame, table


async def two_units(rig, url, **keys):
    first, second = StiffUnit(Role.SOURCE, "slow", p_kw=1.0), StiffUnit(Role.SOURCE, p_kw=2.0)
    config = await rig.serve(first, url=url, **keys)
    return rig.open(first, config), await rig.attach(second, url=config.url, unit_id=2, **keys)


async def test_two_units_share_a_line(rig, url):
    readings = await asyncio.gather(*(device.read() for device in await two_units(rig, url)))
    assert [reading.values["p_kw"] for reading in readings] == [1.0, 2.0]


@pytest.mark.parametrize("url", [TCP, UDP])
@pytest.mark.parametrize("fault", ["slow:50", "offline"])
async def test_a_slow_unit_does_not_hold_up_its_neighbour(rig, url, fault):
    slow, quick = await two_units(rig, url, timeout=60.0)
    rig.fault(fault, name="slow")
    waiting = asyncio.create_task(slow.read())
    await asyncio.sleep(0.01)
    for _ in range(20):
        assert (await quick.read()).values["p_kw"] == 2.0
    assert not waiting.done()
    waiting.cancel()


@pytest.mark.parametrize("reaction", ["ignore", "busy", "hang up"])
async def test_a_gateway_that_takes_one_request_at_a_time_gets_that(rig, tmp_path, reaction):
    overlaps = []

    async def gateway(reader, writer):
        busy_until = 0.0
        while True:
            request = await read_frame(reader)
            if time.monotonic() >= busy_until:
                busy_until = time.monotonic() + 0.3
                reply = request[:4] + bytes([0, 5, request[6], 3, 2, 0, request[6]])
                asyncio.get_running_loop().call_later(0.3, writer.write, reply)
                continue
            overlaps.append(request)
            if reaction == "hang up":
                return
            if reaction == "busy":
                writer.write(request[:4] + bytes([0, 3, request[6], 0x83, 6]))

    (tmp_path / "map.toml").write_text("read.p_kw = { address = 0 }")
    keys = {"url": await rig.listen(gateway), "map": tmp_path / "map.toml", "timeout": 0.8}
    meters = [
        rig.bus.open(table(protocol="registers", unit_id=n, **keys), Role.METER) for n in (1, 2)
    ]
    for _ in range(2):
        readings = await asyncio.gather(*(persist(meter.read) for meter in meters))
        assert [reading.values["p_kw"] for reading in readings] == [1, 2]
    assert len(overlaps) <= 1


async def test_a_first_connection_that_fails_is_tried_again(rig, closed_port):
    url = f"tcp://127.0.0.1:{closed_port}"
    unit = StiffUnit(Role.SOURCE, p_kw=3.0)
    device = rig.open(unit, table(url))
    with pytest.raises(FieldError, match="connection refused"):
        await device.read()
    await rig.serve(unit, url=url)
    assert (await persist(device.read)).values["p_kw"] == 3.0


async def test_a_serial_port_that_goes_and_comes_back_is_opened_again(rig, tmp_path):
    unit, url = StiffUnit(Role.SOURCE, p_kw=3.0), f"serial://{tmp_path}/line?baud=115200"
    device = await rig.attach(unit, url=url)
    await device.read()
    await rig.emulators.close()
    with pytest.raises(FieldError, match="cannot use the serial port"):
        await device.read()
    await rig.serve(unit, url=url)
    assert (await persist(device.read)).values["p_kw"] == 3.0


@pytest.mark.parametrize("action", ["read", "release"])
async def test_a_failing_endpoint_is_left_alone_for_longer_and_longer(rig, action):
    attempts = []

    async def hang_up(*_):
        attempts.append(time.monotonic())

    device = rig.bus.open(table(await rig.listen(hang_up)), Role.STORAGE)
    while len(attempts) < 4:
        with suppress(FieldError):
            await getattr(device, action)()
        await asyncio.sleep(0.005)
    assert attempts[3] - attempts[2] >= 0.4


async def test_a_half_open_connection_is_replaced(rig):
    connections = []

    async def refuse_once_and_stay_silent(reader, writer):
        connections.append(reader)
        request = await read_frame(reader)
        writer.write(request[:4] + bytes([0, 3, request[6], request[7] | 0x80, 2]))
        await reader.read()

    url = await rig.listen(refuse_once_and_stay_silent)
    device = rig.bus.open(table(url, timeout=0.1), Role.SOURCE)
    async with asyncio.timeout(20):
        while len(connections) < 2:
            with pytest.raises(FieldError):
                await device.read()
            await asyncio.sleep(0.02)


async def test_a_device_that_ignores_a_new_connection_is_read_with_or_without_a_delay(rig):
    config = await rig.serve(StiffUnit(Role.METER, p_kw=3.0))
    rig.fault("deaf:0.5")
    hasty = Fieldbus().open(config.model_copy(update={"timeout_s": 0.05}), Role.METER)
    assert (await persist(hasty.read)).values["p_kw"] == 3  # A new connection would be deaf too.
    await hasty.close()
    patient = rig.bus.open(config.model_copy(update={"connect_delay_s": 1.0}), Role.METER)
    assert (await patient.read()).values["p_kw"] == 3


async def test_requests_keep_their_gap(rig, plain):
    server, times = await plain(common(), inverter()), []
    server.interfere = lambda *_: times.append(time.monotonic())
    await rig.bus.open(table(server.url, request_gap=0.02), Role.SOURCE).read()
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.019


async def test_a_busy_reply_is_tried_again_but_not_for_ever(rig, plain):
    server = await plain(common(), inverter(), ratings(), limit_123())
    server.interfere = lambda *_: len(server.requests) % 3 == 0 and ExcCodes.DEVICE_BUSY
    device = rig.bus.open(table(server.url), Role.SOURCE)
    assert (await device.read()).values["p_kw"] == 4
    await device.write(Setpoint(2.0), 0)
    assert server[123, "WMaxLimPct"] == 200
    server.interfere = lambda *_: ExcCodes.DEVICE_BUSY
    with pytest.raises(FieldError, match="exception 6, busy"):
        await device.read()
    server.interfere = None


async def test_shutdown_tries_to_release_in_spite_of_the_back_off(rig):
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit)
    await device.write(Setpoint(5.0), 0)
    rig.fault("offline")
    with pytest.raises(FieldError):
        await device.release()
    rig.fault()
    await device.close()
    assert unit.setpoint is None


async def test_a_cancelled_read_does_not_confuse_the_next(rig, url):
    unit = StiffUnit(Role.SOURCE, p_kw=1.0)
    device = await rig.attach(unit, url=url)
    await device.read()
    rig.fault("slow:0.1")
    with suppress(TimeoutError):
        await asyncio.wait_for(device.read(), 0.03)
    unit.values["p_kw"] = 2.0
    assert (await device.read()).values["p_kw"] == 2.0


@pytest.mark.parametrize(
    ("role", "keys", "requests"),
    [
        (Role.SOURCE, {}, 2),
        (Role.STORAGE, {}, 3),
        (Role.LOAD, {"protocol": "registers", "map": MAPS / "generic.toml"}, 2),
    ],
)
async def test_a_steady_cycle_writes_nothing_and_a_released_device_costs_nothing(
    rig, role, keys, requests
):
    unit = StiffUnit(role)
    tap = await rig.tap(await rig.serve(unit, **keys))
    device = rig.open(unit, tap.config)
    for _ in range(2):
        tap.requests.clear()
        await device.read()
        await device.write(Setpoint(0.0), 0)
    assert (len(tap.requests), tap.writes, tap.connections) == (requests, [], 1)
    await device.release()
    tap.requests.clear()
    await device.release()
    assert tap.requests == []


async def test_poll_interval_spares_a_device_but_delays_no_new_setpoint(rig):
    unit = StiffUnit(Role.SOURCE)
    tap = await rig.tap(await rig.serve(unit, poll_interval=300.0, revert_after=600.0))
    device = rig.open(unit, tap.config)
    for _ in range(2):
        tap.requests.clear()
        await device.read()
        await device.write(Setpoint(5.0), 0)
    assert tap.requests == []
    await device.write(Setpoint(6.0), 0)
    assert unit.setpoint.p_kw == pytest.approx(6.0)


async def test_check_says_what_answers_and_writes_nothing(rig):
    unit = StiffUnit(Role.STORAGE, p_kw=2.0)
    tap = await rig.tap(await rig.serve(unit))
    assert await rig.bus.check(tap.config, Role.STORAGE) == (
        "dergate emulated storage, driven by model 704 WSet: p_kw = 2, q_kvar = 0, soc = 0.5"
    )
    assert tap.writes == []


async def test_each_way_of_missing_a_device_has_its_own_message(rig, plain, tmp_path):
    async def web_server(reader, writer):
        while await reader.read(100):
            writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    line = (await rig.serve(StiffUnit(Role.SOURCE), url=f"serial://{tmp_path}/line")).url
    for config, message in (
        (table((await plain(common(), inverter())).url, unit_id=9), "answers, but has no unit 9"),
        (table((await plain(common(), base=7)).url), "speaks Modbus but is not SunSpec"),
        (table(await rig.listen(web_server), timeout=0.5), "answers, but not in Modbus"),
        (table(line, unit_id=9, timeout=0.05), "no answer from unit 9.*baud rate"),
        (table(f"serial://{tmp_path}/none"), "serial port .*none: no such file"),
    ):
        with pytest.raises(FieldError, match=message):
            await rig.bus.check(config, Role.SOURCE)


async def test_one_serial_line_cannot_have_two_speeds(rig, tmp_path):
    rig.bus.open(table(f"serial://{tmp_path}/line?baud=9600"), Role.SOURCE)
    with pytest.raises(SetupError, match="one serial line"):
        rig.bus.open(table(f"serial://{tmp_path}/line?baud=19200", unit_id=2), Role.SOURCE)
