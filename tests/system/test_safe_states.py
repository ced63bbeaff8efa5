"""What `run`, `check` and `release` make of a site with a limit, over real sockets."""

import asyncio
import json
import time
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from gateway.runtime.host import Host
from gateway.runtime.runner import Runner
from gateway.runtime.watcher import SiteWatcher
from gateway.site import load_site
from gateway.state.alarms import Cause
from gateway.state.caps import Cap
from tests.device_adapters.plain_server import PlainServer as Server
from tests.device_adapters.plain_server import (
    common,
    inverter,
    limit_123,
    meter,
    ratings,
    raw_server,
    storage_124,
)
from tests.system.devices import STEADY_BATTERY
from tests.system.forks import run_forked
from tests.system.test_runner import soon

HEAD = """\
[horizon]
step = "24h"
length = "48h"
[balancing]
tick = "100ms"
[grid]
buy_price = 0.1
"""
ROOF = '[devices.roof]\nkind = "pv"\navailable_kw = 4\nforecast = "series"\n'
RELAY_MAP = """\
[read]
fault = { address = 0 }
[write]
p_kw = { address = 1, sign = -1 }
enable = { address = 2 }
"""


def sunspec(server):
    return f'field = {{ protocol = "sunspec", url = "{server.url}" }}\n'


def by_map(name, url="tcp://127.0.0.1:1", more=""):
    return f'field = {{ protocol = "registers", url = "{url}", map = "{name}"{more} }}\n'


@pytest.fixture
async def serve():
    servers = []

    async def start(server):
        servers.append(await server.start())
        return server

    yield start
    for server in servers:
        await server.stop()


@pytest.fixture
async def roof(serve):
    """Rated 10 kW, with a typed peak of 4."""
    return await serve(Server(common(), inverter(), ratings(), limit_123()))


@asynccontextmanager
async def running(path):
    site = load_site(path)
    async with Host(site, "admm", time.time) as host:
        task = asyncio.create_task(Runner(host, SiteWatcher(site, lambda: load_site(path))).run())
        try:
            await soon(lambda: host.coordinator.core.in_force)
            yield host
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


def limit(roof):
    """In percent, with its timer. None is no limit."""
    percent, timer_s = roof[123, "WMaxLimPct"] / 10, roof[123, "WMaxLimPct_RvrtTms"]
    return (percent, timer_s) if roof[123, "WMaxLim_Ena"] else None


async def release(*arguments):
    """The command's exit status, and all that it prints."""
    done = await asyncio.to_thread(run_forked, "release", *arguments)
    return done.returncode, done.stdout + done.stderr


async def test_a_cap_outlives_a_stop_and_a_restart_until_the_release(roof, write_site):
    path = write_site(HEAD + ROOF + sunspec(roof))
    async with running(path) as host:
        core = host.coordinator.core
        assert limit(roof) is None
        core.change(replace(core.settings, cap=Cap(6)))  # Above its typed peak, below its rating.
        await soon(lambda: limit(roof) == (60, 0))
        status, output = await release(path)
        assert (status, "stop that one first" in output) == (2, True)
    assert limit(roof) == (60, 0)
    async with Host(load_site(path), "admm", time.time) as host:  # Stopped before any tick.
        assert host.coordinator.core.settings.cap == Cap(6)
    assert limit(roof) == (60, 0)
    assert await release(path) == (0, "roof: released\n")
    assert limit(roof) is None


async def test_a_share_that_another_store_left_is_told_of_and_lifted_on_request(roof, write_site):
    roof[123, "WMaxLimPct"], roof[123, "WMaxLim_Ena"] = 300, 1
    text = HEAD + "export_limit_kw = 3\n" + ROOF + sunspec(roof)
    async with running(write_site(text)) as host:
        await soon(lambda: "release --lift" in host.coordinator.link.status("roof").message)
    path = write_site(text + "[devices.away]\n" + STEADY_BATTERY + by_map("battery"))
    status, output = await release(path)
    assert "roof: released, but it has a standing limit of 30%" in output
    assert (status, "not released: away" in output, limit(roof)) == (1, True, (30, 0))
    assert (await release(path, "roof", "--lift"))[0] == 0
    assert limit(roof) is None


async def test_health_fails_while_the_meter_is_lost(roof, serve, write_site):
    grid = await serve(Server(common(), meter()))
    text = HEAD + "export_limit_kw = 0\n" + sunspec(grid) + ROOF + sunspec(roof)

    def health(url):
        try:
            with urlopen(f"{url}/health") as answer:
                return answer.status, json.load(answer)
        except HTTPError as error:
            with error:
                return error.code, json.load(error)

    async with running(write_site(text)) as host:
        view = host.coordinator.view
        await soon(lambda: not view.state().problems())
        grid.interfere = lambda *_: 4
        await soon(lambda: limit(roof) == (0, 0) and view.state().problems())
        status, body = await asyncio.to_thread(health, host.coordinator.dashboard.url)
        assert (status, "grid meter" in str(body)) == (503, True)
        grid.interfere = None
        await soon(lambda: limit(roof) != (0, 0) and not view.state().problems())


async def test_an_edited_device_is_planned_at_once_with_no_alarm(serve, write_site):
    bess = await serve(Server(common(), inverter(0), ratings(), storage_124()))
    text = HEAD + "[devices.bess]\n" + STEADY_BATTERY + sunspec(bess)
    async with running(write_site(text)) as host:
        core = host.coordinator.core
        core._running_s, before, plans = 100.0, host.controllers["bess"], []
        write_site(text.replace("capacity_kwh = 1000", "capacity_kwh = 900"))

        def is_planned():
            plans.append(core.in_force.plan)
            service = host.controllers.get("bess", before)
            return service is not before and service.controller.outlook

        await soon(is_planned)
        await soon(lambda: core.in_force.plan is not plans[0])
        causes = {event.code for event in host.coordinator._alarm_log.events}
    assert not any(plan.absent for plan in [*plans, core.in_force.plan])
    assert not causes & {Cause.OUT_OF_REACH, Cause.PLAN_WARNING, Cause.NO_DEVICE}


async def test_a_relay_with_no_meter_is_switched_and_counted(serve, write_site, tmp_path):
    relay = await serve(raw_server({0: [0, 0, 0]}))
    (tmp_path / "relay.toml").write_text(RELAY_MAP)
    heater = '[devices.heater]\nkind = "dump_load"\nmax_kw = 3\ncost_per_kwh = {}\n'
    field = by_map("relay.toml", relay.url, ', levels_kw = [0, 3], min_dwell = "0s"')
    async with running(write_site(HEAD + heater.format(-0.5) + field)) as host:

        def status():
            return host.coordinator.link.status("heater")

        await soon(lambda: relay.registers[1] == 3 and status().values["p_kw"] == -3)
        assert (status().is_counted, status().alarms) == (True, ())


def test_each_site_file_has_a_state_dir_of_its_own(write_site, state_home, monkeypatch, tmp_path):
    paths = [write_site(HEAD + ROOF, name) for name in ("site.toml", "other.toml")]
    folders = [load_site(path).state_dir for path in paths]
    assert folders[0] != folders[1] and {one.parent for one in folders} == {state_home / "dergate"}
    monkeypatch.chdir(tmp_path)
    assert load_site("site.toml").state_dir == folders[0]
    monkeypatch.setenv("XDG_STATE_HOME", "")
    monkeypatch.setenv("HOME", "/home/installer")
    assert str(load_site(paths[0]).state_dir.parent) == "/home/installer/.local/state/dergate"
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/dergate:/var/lib/other")
    assert str(load_site(paths[0]).state_dir) == "/var/lib/dergate"


@pytest.mark.parametrize(
    ("limit_kw", "roof_keys", "said"),
    [
        (3, by_map("generic"), ["roof after a stop: limited to 3 kW", "holds after a stop, and"]),
        (0, by_map("generic"), ["bess with the meter lost: delivers at most 0 kW and does not"]),
        (60, by_map("generic"), ["roof after a stop: its own control", "cannot be broken"]),
        (3, "", ["DOES NOT HOLD with no load: roof cannot be limited below 4 kW"]),
        (
            3,
            by_map("dog.toml"),
            ["watchdog cannot be stopped", "NOT after a stop or a crash: roof"],
        ),
    ],
)
def test_check_says_which_limits_hold(dergate, write_site, tmp_path, limit_kw, roof_keys, said):
    writes = "[write]\np_kw = { address = 1 }\nenable = { address = 2 }"
    (tmp_path / "dog.toml").write_text(
        f"watchdog_s = 30\n[read]\np_kw = {{ address = 0 }}\n{writes}"
    )
    grid = f"export_limit_kw = {limit_kw}\nimport_limit_kw = 30\n" + by_map("meter")
    bess = "[devices.bess]\n" + STEADY_BATTERY + by_map("battery")
    output = dergate("check", write_site(HEAD + grid + ROOF + roof_keys + bess)).output
    assert [text for text in said if text not in output] == []
    assert "The import limit of 30 kW does not hold after a stop or a crash" in output
