"""Units with no physics, and an emulator with the gateway's adapters connected to it."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce

from device_adapters import Fieldbus, FieldConfig, FieldDevice, FieldError, Limits, Role
from device_adapters.electrical import ELECTRICAL
from sim_ieds.field import Emulators, Faults, Nameplate

TCP = "tcp://127.0.0.1:0"
UDP = "udp://127.0.0.1:0"
RANGES_KW = {
    Role.SOURCE: (0.0, 50.0),
    Role.STORAGE: (-40.0, 50.0),
    Role.GENERATOR: (0.0, 50.0),
    Role.LOAD: (-50.0, 0.0),
    Role.METER: (-1000.0, 1000.0),
}


class StiffUnit:
    """Does at once what it is told, and remembers every command."""

    def __init__(self, role, name="unit", size=1.0, **values):
        low, high = (kw * size for kw in RANGES_KW[role])
        capacity = 100.0 if role is Role.STORAGE else None
        self.nameplate = Nameplate(name, role, low, high, capacity_kwh=capacity)
        charge = {"soc": 0.5} if role is Role.STORAGE else {}
        self.values = {"p_kw": 0.0, "q_kvar": 0.0, **charge, **values}
        self.setpoint = None
        self.commands = []

    @property
    def limits(self):
        return Limits(self.nameplate.min_kw, self.nameplate.max_kw)

    def measure(self):
        if self.setpoint is None:
            return self.values
        return self.values | {"p_kw": self.setpoint.p_kw, "q_kvar": self.setpoint.q_kvar or 0.0}

    def command(self, setpoint):
        self.setpoint = setpoint
        self.commands.append(setpoint)


class Tap:
    """Sits between a client and a Modbus TCP server, and notes what passes."""

    def __init__(self):
        self.connections = 0
        self.requests = []

    @property
    def writes(self):
        return [address for function, address in self.requests if function > 4]

    async def start(self, config):
        self._target = config.address
        self.server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        url = f"tcp://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"
        self.config = config.model_copy(update={"url": url})
        return self

    async def _relay(self, reader, writer):
        self.connections += 1
        with suppress(OSError, EOFError, asyncio.CancelledError):
            replies, onward = await asyncio.open_connection(self._target.host, self._target.port)
            try:
                while True:
                    request = await read_frame(reader)
                    self.requests.append((request[7], int.from_bytes(request[8:10])))
                    onward.write(request)
                    writer.write(await read_frame(replies))
            finally:
                onward.close()
        writer.close()


async def read_frame(reader):
    header = await reader.readexactly(6)
    return header + await reader.readexactly(int.from_bytes(header[4:]))


@dataclass
class Rig:
    emulators: Emulators
    bus: Fieldbus
    servers: list = field(default_factory=list)

    async def tap(self, config) -> Tap:
        tap = await Tap().start(config)
        self.servers.append(tap.server)
        return tap

    async def listen(self, handle, scheme="tcp") -> str:
        """The url of a server that treats each connection as the test says."""

        async def serve(reader, writer):
            with suppress(OSError, EOFError, asyncio.CancelledError):
                await handle(reader, writer)
            writer.close()

        self.servers.append(await asyncio.start_server(serve, "127.0.0.1", 0))
        return f"{scheme}://127.0.0.1:{self.servers[-1].sockets[0].getsockname()[1]}"

    async def silent_on_refusal(self, server) -> str:
        """The url of the same device, which ignores what it would refuse."""

        async def relay(reader, writer):
            replies, onward = await asyncio.open_connection("127.0.0.1", server.port)
            try:
                while True:
                    onward.write(await read_frame(reader))
                    if (reply := await read_frame(replies))[7] < 0x80:
                        writer.write(reply)
            finally:
                onward.close()

        return await self.listen(relay)

    def fault(self, *kinds, name="unit"):
        """With no kinds, heals."""
        self.emulators.set_faults(name, reduce(Faults.plus, kinds, Faults()))

    async def serve(self, unit, protocol="sunspec", url=TCP, **keys) -> FieldConfig:
        return await self.emulators.serve(unit, table(url, protocol, **keys))

    async def attach(self, unit, protocol="sunspec", url=TCP, **keys) -> FieldDevice:
        return self.open(unit, await self.serve(unit, protocol, url, **keys))

    def open(self, unit, config) -> FieldDevice:
        return self.bus.open(config, unit.nameplate.role, unit.limits)


def table(url, protocol="sunspec", **keys):
    """The long timeout is for loaded machines."""
    return FieldConfig(protocol=protocol, url=url, **{"timeout": 10.0, **keys})


def without_electrical(reading):
    return {key: value for key, value in reading.values.items() if key not in ELECTRICAL}


async def until(condition, within_s=20):
    async with asyncio.timeout(within_s):
        while not condition():
            await asyncio.sleep(0.005)


async def persist(action, within_s=20):
    """The first result of an action that may fail for a while, as in a back-off."""
    async with asyncio.timeout(within_s):
        while True:
            try:
                return await action()
            except FieldError:
                await asyncio.sleep(0.005)
