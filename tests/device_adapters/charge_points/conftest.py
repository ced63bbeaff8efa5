import asyncio
from contextlib import suppress

import pytest

from device_adapters import Fieldbus, FieldConfig, FieldError, Limits, Role, Setpoint
from device_adapters.charging import kw_of
from device_adapters.ocpp import line
from tests.device_adapters.charge_points.peer import Peer, until


class Yard:
    """A gateway's fieldbus, and the stations that dial its port."""

    def __init__(self, port):
        self.port, self.bus, self.peers = port, Fieldbus(), []

    def url(self, name="garage", scheme="ws"):
        return f"{scheme}://127.0.0.1:{self.port}/{name}"

    def config(self, name="garage", scheme="ws", **keys):
        return FieldConfig(protocol="ocpp", url=self.url(name, scheme), **keys)

    async def open(self, name="garage", originals=None, **keys):
        """A device whose port listens."""
        config = self.config(name, **keys)
        device = self.bus.open(config, Role.STORAGE, Limits(-22.08, 0), originals=originals)
        with suppress(FieldError):
            await device.read()
        return device

    def peer(self, name="garage", scheme="ws", **quirks):
        self.peers.append(Peer(self.url(name, scheme), **quirks))
        return self.peers[-1]

    async def charging(self, name="garage", peer=None, **keys):
        """A device and its station, which is set up and has a transaction."""
        device = await self.open(name, **keys)
        peer = await (peer or self.peer(name)).dial()
        await device.await_contact()
        await peer.start()
        await device.read()
        return device, peer

    @staticmethod
    async def drive(device, peer, amps, connector=1, phases=3):
        """Ticks until the station offers this current."""

        async def tick():
            await device.read()
            await device.write(Setpoint(-kw_of(amps, phases)), 0)
            return peer.offered_a(connector) == pytest.approx(amps)

        await until(tick)


@pytest.fixture
async def yard(closed_port, monkeypatch):
    """Also fails the test on a call that breaks the standard, and on a stray exception."""
    monkeypatch.setattr(line, "_FIRST_WORD_S", 0.02)
    escaped, yard = [], Yard(closed_port)
    asyncio.get_running_loop().set_exception_handler(lambda _, context: escaped.append(context))
    yield yard
    await yard.bus.close()
    for peer in yard.peers:
        await peer.close()
    assert escaped == []
    assert [mistake for peer in yard.peers for mistake in peer.mistakes] == []
