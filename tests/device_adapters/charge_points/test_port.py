"""Who is let in on an OCPP port, and what a station that misbehaves can do to the others."""

import asyncio
import json
import socket
import ssl
import subprocess
from contextlib import suppress

import aiohttp
import pytest
from structlog.testing import CapturingLogger

from device_adapters import FieldError, SetupError
from device_adapters.ocpp import listener, port
from device_adapters.ocpp.gate import LARGEST_MESSAGE
from tests.device_adapters.charge_points.peer import until


async def refusal(peer, **how):
    with pytest.raises(aiohttp.WSServerHandshakeError) as error:
        await peer.dial(**how)
    return error.value.status


async def complaint(device):
    try:
        await device.read()
    except FieldError as error:
        return str(error)
    return ""


async def test_strangers_are_refused_named_once_and_disturb_nothing(yard, monkeypatch, caplog):
    monkeypatch.setenv("GARAGE_PASSWORD", "right-secret")
    device, peer = await yard.charging(
        peer=yard.peer(password="right-secret"), password_env="GARAGE_PASSWORD"
    )
    absent = await yard.open("absent")
    monkeypatch.setattr(port, "_log", log := CapturingLogger())
    for _ in range(3):
        assert await refusal(yard.peer("ACE%0A15", password="right-secret")) == 404
        assert await refusal(yard.peer(password="wrong-secret")) == 401
        assert await refusal(yard.peer()) == 401
    assert await refusal(yard.peer(password="right-secret"), protocol="ocpp2.0.1") == 400
    reader, writer = await asyncio.open_connection("127.0.0.1", yard.port)
    writer.write(b"GET /garage HTTP/1.1\r\nAuthorization : Basic right-secret\r\n\r\n")
    assert b" 400 " in await reader.read()
    writer.close()
    await yard.drive(device, peer, 16)
    said = f"{log.calls} {caplog.text}"
    assert said.count("'ACE?15'") == said.count("password is wrong") == 1
    assert "secret" not in said
    assert "Refused as unlisted: 'ACE?15'" in await complaint(absent)


async def test_a_password_that_is_not_set_stops_the_start(yard):
    with pytest.raises(SetupError, match="variable NO_SUCH_PASSWORD is not set"):
        await yard.open(password_env="NO_SUCH_PASSWORD")


async def test_a_station_connects_over_tls_and_not_without(yard, tmp_path):
    files = {"certificate": tmp_path / "cert.pem", "key": tmp_path / "key.pem"}
    with pytest.raises(SetupError, match="cannot be read"):
        await yard.open(scheme="wss", **files)
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gw"
    command += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    peer = yard.peer(scheme="wss", tls=ssl.create_default_context(cafile=files["certificate"]))
    device, _ = await yard.charging(peer=peer, scheme="wss", **files)
    with pytest.raises(aiohttp.ClientError):
        await yard.peer().dial()
    await yard.drive(device, peer, 16)
    assert "share a port" in await complaint(await yard.open("plain"))


async def test_a_port_in_use_is_tried_again_and_freed_at_the_end(yard):
    with socket.create_server(("127.0.0.1", yard.port)):
        device = await yard.open()
        assert "the port is in use; stop the program" in await complaint(device)
    assert "has not dialled in" in await complaint(device)
    await yard.peer().dial()
    await device.close()
    with pytest.raises(aiohttp.ClientConnectorError):
        await yard.peer().dial()


def frame(first_byte, body=b""):
    return bytes([first_byte, 0x80 | len(body), 0, 0, 0, 0]) + body


HEARTBEAT = json.dumps([2, "1", "Heartbeat", {}]).encode()


@pytest.mark.parametrize(
    ("sent", "why"),
    [
        (frame(0x81, b"[2,") * 20, "malformed"),
        (frame(0x81, b'[3, "unasked", {}]') * 20, "malformed"),
        (frame(0x81, b"\xff"), "broken"),
        (b"\x81\xff" + (LARGEST_MESSAGE + 1).to_bytes(8) + bytes(LARGEST_MESSAGE + 5), "too large"),
        (frame(0x81, HEARTBEAT) * 20_000, "too much at once"),
        (frame(0x89) * 1000, "too much at once"),
        (frame(0x01) + frame(0x00) * 100_000, "too much at once|broken"),
    ],
    ids=["not json", "answers", "not text", "oversized", "calls", "pings", "endless message"],
)
async def test_a_station_that_misbehaves_loses_only_its_own_connection(yard, sent, why):
    device, peer = await yard.charging()
    bad = await yard.open("bad")
    reader, writer = await asyncio.open_connection("127.0.0.1", yard.port)
    writer.write(
        b"GET /bad HTTP/1.1\r\nHost: gw\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n"
        b"Sec-WebSocket-Protocol: ocpp1.6\r\n\r\n"
    )
    assert b" 101 " in await reader.readuntil(b"\r\n\r\n")
    writer.write(sent)
    with suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 20)
    writer.close()

    async def is_gone():
        return "is not connected" in await complaint(bad)

    await until(is_gone)
    with pytest.raises(FieldError, match=why):
        await bad.read()
    await yard.drive(device, peer, 16)


async def test_an_odd_mistake_gets_an_error_and_keeps_the_connection(yard):
    device, peer = await yard.charging()
    await peer.socket.send_str("[" * 5000)
    assert await peer.call("MeterValues", connectorId="left") == "FormationViolation"
    assert await peer.call("Teleport") == "NotImplemented"
    assert await peer.call("DataTransfer", vendorId="acme") == {"status": "Accepted"}
    await yard.drive(device, peer, 16)


async def test_a_long_backlog_is_slowed_and_not_dropped(yard):
    device, peer = await yard.charging()
    for _ in range(130):
        await peer.sample(age_s=100)
    await yard.drive(device, peer, 16)


async def test_a_station_that_keeps_dialling_is_held_off(yard):
    device, peer = await yard.charging()
    await yard.open("restless")
    restless = yard.peer("restless")
    with pytest.raises(aiohttp.WSServerHandshakeError, match="429"):
        for _ in range(100):
            await restless.dial(boots=False)
    await restless.close()
    restless.mistakes.clear()  # It has mixed up its own sockets.
    await yard.drive(device, peer, 16)


async def test_idle_sockets_keep_no_station_out(yard, monkeypatch):
    monkeypatch.setattr(listener, "_MOST_UNKNOWN_OF_A_HOST", 4)
    monkeypatch.setattr(listener, "HANDSHAKE_S", 600)
    await yard.open("other")
    idle = [await asyncio.open_connection("127.0.0.1", yard.port) for _ in range(12)]
    await yard.drive(*await yard.charging(), 16)
    for reader, _ in idle[:8]:
        with suppress(ConnectionError):
            assert await reader.read() == b""
    for _, writer in idle:
        writer.close()
