import asyncio
import socket

import pytest

from device_adapters import Fieldbus
from sim_ieds.field import Emulators
from tests.device_adapters.plain_server import PlainServer
from tests.device_adapters.rig import TCP, UDP, Rig


@pytest.fixture
async def rig():
    """Also fails the test if an exception reached the event loop."""
    escaped = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: escaped.append(context))
    rig = Rig(Emulators(), Fieldbus())
    yield rig
    await rig.bus.close()
    await rig.emulators.close()
    for server in rig.servers:
        server.close()
    assert escaped == []


@pytest.fixture
async def plain(rig):
    """Starts a plain pymodbus server: one that is given, or one with these SunSpec models."""
    servers = []

    async def start(*models, transport=None, **layout):
        is_made = models and isinstance(models[0], PlainServer)
        servers.append(models[0] if is_made else PlainServer(*models, **layout))
        return await servers[-1].start(**(transport or {}))

    yield start
    await rig.bus.close()
    for server in servers:
        await server.stop()


@pytest.fixture(params=[TCP, UDP, "rtu+tcp://127.0.0.1:0", "serial"])
def url(request, tmp_path):
    return f"serial://{tmp_path}/line?baud=115200" if request.param == "serial" else request.param


@pytest.fixture
def closed_port():
    """Bound, so that no other test takes it, and not listening."""
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]
