"""A protocol of another package, with its own key, scheme and shared listener."""

import asyncio
import socket
from dataclasses import dataclass

import pytest

from device_adapters import Fieldbus, FieldConfig, Limits, Reading, Role, Setpoint
from device_adapters.address import NetworkAddress, network_address
from device_adapters.driver import FieldProtocol
from device_adapters.protocols import PROTOCOLS
from gateway.errors import InputError
from gateway.runtime.claims import Claims
from gateway.site import load_site

CURE = 'write it as "toy://127.0.0.1:9000/station"'


@dataclass(frozen=True)
class Station(NetworkAddress):
    name: str

    def __str__(self):
        return f"{super().__str__()}/{self.name}"


class ToyConfig(FieldConfig):
    watts_per_count: int = 1

    @classmethod
    def parse_address(cls, url):
        if not url.startswith("toy://"):
            raise ValueError(CURE)
        base, _, name = url.rpartition("/")
        at = network_address(base, 9000, CURE)
        return Station(at.scheme, at.host, at.port, name)


class Listener:
    """One port, on which each station calls in with its name and its power."""

    def __init__(self, read_only):
        self.users, self.counts, self.server = set(), {}, None

    async def listen(self, address):
        self.server = self.server or await asyncio.start_server(
            self._hear, address.host, address.port
        )

    def leave(self, user):
        self.users.discard(user)
        if self.server and not self.users:
            self.server.close()

    async def _hear(self, reader, writer):
        name, count = (await reader.readline()).decode().split()
        self.counts[name] = int(count)
        writer.close()


class ToyDriver:
    warnings = ()

    def __init__(self, setup):
        self.config, self.listener = setup.config, setup.shared.get(Listener)
        self.listener.users.add(self)

    async def ratings(self):
        return Limits()

    async def read(self):
        await self.listener.listen(self.config.address)
        count = self.listener.counts.get(self.config.address.name, 0)
        return Reading({"p_kw": count * self.config.watts_per_count / 1000})

    async def write(self, setpoint):
        counts = round(setpoint.p_kw * 1000 / self.config.watts_per_count)
        self.listener.counts[self.config.address.name] = counts
        return True

    async def release(self):
        self.listener.counts.pop(self.config.address.name, None)

    def retry_now(self):
        """It never backs off."""

    def disconnect(self):
        self.listener.leave(self)


PROTOCOL = FieldProtocol(ToyConfig, ToyDriver, roles=frozenset({Role.LOAD}))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "toy", __name__)


def load(name, keys):
    return f'[devices.{name}]\nkind = "load"\ndemand_kw = 10\nfield = {{ {keys} }}\n'


async def test_two_stations_of_a_site_file_share_one_port(write_site):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    toy = f'protocol = "toy", url = "toy://127.0.0.1:{port}'
    site = load_site(
        write_site(load("a", f'{toy}/a", watts_per_count = 100') + load("b", f'{toy}/b"'))
    )
    claims, bus = Claims(coordinates=False, drives=True), Fieldbus()
    claims.take(site)
    with pytest.raises(InputError, match=f"devices.a: toy://127.0.0.1:{port}/a is driven by"):
        Claims(coordinates=False, drives=True).take(site)
    claims.keep_only(None)
    a, b = (bus.open(one.field, one.role, one.limits) for one in site.owned.values())
    await a.read()
    for line in b"a -30\n", b"b -2000\n":
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(line)
        await reader.read()
        writer.close()
    assert [(await one.read()).values["p_kw"] for one in (a, b)] == [-3, -2]
    await a.write(Setpoint(-4.0), 0.0)
    assert (await a.read()).values["p_kw"] == -4
    await bus.close()
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection("127.0.0.1", port)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('protocol = "toy", url = "tcp://127.0.0.1"', "field.url: write it as"),
        ('protocol = "toy", url = "toy://127.0.0.1/a", unit_id = 2', "unit_id does not apply"),
        ('protocol = "toy", url = "toy://127.0.0.1/a", watts = 2', "unknown key.*watts_per_count"),
        ('protocol = "sunspec", url = "tcp://127.0.0.1", watts_per_count = 2', "does not apply"),
        ('protocol = "sunspec", url = "toy://127.0.0.1/a"', "not a device address"),
        (
            'protocol = "tyo", url = "", watts_per_count = 2',
            "field.protocol: .*'ocpp' or 'toy'",
        ),
    ],
)
def test_a_wrong_table_is_explained_in_its_own_terms(write_site, keys, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(load("a", keys)))


def test_check_takes_it_and_a_study_says_that_it_has_no_emulator(write_site, dergate):
    site = write_site(load("a", 'protocol = "toy", url = "toy://127.0.0.1/a"'))
    checked = dergate("check", site)
    assert checked.exit_code == 0 and "toy at toy://127.0.0.1:9000/a" in checked.output
    assert '"toy" has no emulator' in dergate("simulate", site, "--duration", "15min").output
