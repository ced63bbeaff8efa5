"""Truncated and garbled bytes, sent to every emulator port and sent back to the adapters."""

import asyncio
import os
import random
import socket

import pytest
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from device_adapters import FieldError, Role, Setpoint
from device_adapters.datagram.format import Kind, Request
from gateway.bundled import MAPS
from tests.device_adapters.rig import UDP, StiffUnit, persist, read_frame, table

GENERIC = {"protocol": "registers", "map": MAPS / "generic.toml"}
REQUESTS = ["03 9c40 0002", "10 0000 0002 04 7fc0 0000", "0f 0000 0009 02 ff01", "2b 0e01 00"]


def spoiled(message, dice):
    yield from (message[:length] for length in range(1, len(message)))
    for _ in range(20):
        at = dice.randrange(len(message))
        yield message[:at] + dice.randbytes(1) + message[at + 1 :]
    yield from (dice.randbytes(length) for length in (1, 7, 40, 300, 2000))


def rubbish(url):
    """Spoiled frames, and sound frames round spoiled requests."""
    dice = random.Random(1)
    framer = (FramerSocket if url.startswith(("tcp", "udp")) else FramerRTU)(DecodePDU(True))
    for request in map(bytes.fromhex, REQUESTS):
        yield from spoiled(framer.encode(request, 1, 1), dice)
        yield from (framer.encode(bad[:250], 1, 1) for bad in spoiled(request, dice))
    yield from (framer.encode(bytes([function, 0, 0, 0, 1]), 1, 1) for function in range(256))
    yield framer.encode(bytes.fromhex("10 0000 007b f6"), 1, 1)[:-1]


async def send_each(config, messages):
    address = config.address
    for message in messages:
        if config.url.startswith("serial"):
            port = os.open(address.path, os.O_WRONLY | os.O_NOCTTY)
            os.write(port, message)
            os.close(port)
        else:
            kind = socket.SOCK_DGRAM if address.scheme == "udp" else socket.SOCK_STREAM
            with socket.socket(type=kind) as link:
                link.connect((address.host, address.port))
                link.send(message)
        await asyncio.sleep(0.0001)


@pytest.mark.parametrize("keys", [{}, GENERIC], ids=["sunspec", "registers"])
async def test_a_modbus_emulator_outlives_rubbish(rig, url, keys):
    unit = StiffUnit(Role.STORAGE)
    config = await rig.serve(unit, url=url, timeout=0.5, **keys)
    await send_each(config, rubbish(url))
    device = rig.open(unit, config)
    await persist(lambda: device.write(Setpoint(3.0), 0))
    assert unit.commands == [Setpoint(3.0)]


async def test_a_dump_load_outlives_rubbish(rig):
    unit = StiffUnit(Role.LOAD)
    config = await rig.serve(unit, "datagram", UDP)
    command = Request(Kind.SET, 1, 1, 9000, 60).encode()
    await send_each(config, (bad for bad in spoiled(command, random.Random(1)) if bad != command))
    await rig.open(unit, config).write(Setpoint(-3.0), 0)
    assert unit.commands == [Setpoint(-3.0)]


async def test_a_request_may_come_a_byte_at_a_time(rig):
    address = (await rig.serve(StiffUnit(Role.SOURCE))).address
    reader, writer = await asyncio.open_connection(address.host, address.port)
    for byte in bytes.fromhex("0001 0000 0006 01 03 9c40 0002"):
        writer.write(bytes([byte]))
        await asyncio.sleep(0.001)
    assert (await read_frame(reader)).endswith(b"SunS")
    writer.close()


async def test_spoiled_replies_raise_nothing_but_field_errors(rig):
    """Each round spoils one reply of a discovery, a reading or a write."""
    unit = StiffUnit(Role.STORAGE)
    target = (await rig.serve(unit)).address
    dice = random.Random(1)

    async def spoil_one(reader, writer):
        replies, onward = await asyncio.open_connection(target.host, target.port)
        try:
            for is_spoiled in (n == victim for n in range(100)):
                onward.write(await read_frame(reader))
                reply = await read_frame(replies)
                writer.write(dice.choice(list(spoiled(reply, dice))) if is_spoiled else reply)
        finally:
            onward.close()

    url = await rig.listen(spoil_one)
    failures = 0
    for victim in [*range(25)] * 2:  # noqa: B007
        device = rig.open(unit, table(url, timeout=0.05))
        try:
            await device.read()
            await device.write(Setpoint(3.0), 0)
        except FieldError:
            failures += 1
        await device.close()
    assert failures > 0
