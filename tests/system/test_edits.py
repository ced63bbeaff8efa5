"""An edit of the site file under a running gateway applies whole, or not at all."""

import asyncio
import socket
import threading
import time
from contextlib import asynccontextmanager

import pytest

from gateway.errors import InputError
from gateway.runtime import runner
from gateway.runtime.host import Host
from gateway.runtime.watcher import SiteWatcher
from gateway.site import load_site
from tests.system.devices import STEADY_BATTERY
from tests.system.processes import free_ports
from tests.system.test_runner import soon

HEAD = """\
timezone = "UTC"
[horizon]
length = "1h"
[balancing]
tick = "100ms"
[coordinator]
state_dir = "state"
[grid]
buy_price = 0.1
"""


def battery(name, url, port=0):
    field = f'field = {{ protocol = "sunspec", url = "{url}", unit_id = {len(name)} }}\n'
    return f'[devices.{name}]\n{STEADY_BATTERY}ied = "127.0.0.1:{port}"\n{field}'


class Edited:
    """A host whose watcher is run by hand, on a clock that the test moves."""

    def __init__(self, path, host):
        self.path, self.host, self.seconds = path, host, 0.0
        self.watcher = SiteWatcher(host.site, lambda: load_site(path), lambda: self.seconds)

    async def save(self, text):
        self.path.write_text(text)
        await self.watcher.check(self.host)
        return await self.watcher.check(self.host)


@pytest.fixture
def text(tmp_path):
    """Its serial port does not exist, which a running gateway bears."""
    line = f"serial://{tmp_path}/tty?baud=9600"
    return HEAD + battery("a", line, *free_ports(1)) + battery("bb", line)


@asynccontextmanager
async def running(folder, text):
    (path := folder / "site.toml").write_text(text)
    async with Host(load_site(path), "admm", time.time) as host:
        yield Edited(path, host)


async def test_a_refused_edit_changes_nothing_and_a_mended_one_applies(tmp_path, text):
    async with running(tmp_path, text) as site:
        before, loaded = dict(site.host.controllers), site.host.site
        larger = text.replace("capacity_kwh = 1000", "capacity_kwh = 900")
        with socket.create_server(("127.0.0.1", 0)) as taken:
            in_use = f"127.0.0.1:{taken.getsockname()[1]}"
            other_line = f"serial://{tmp_path}/other"
            for edit, reason in (
                (larger.replace("127.0.0.1:0", in_use), "port is in use"),
                (
                    larger + battery("ccc", f"{other_line}?baud=300", taken.getsockname()[1]),
                    "in use",
                ),
                (larger.replace("9600", "19200"), "only with a restart"),
                (larger.replace("100ms", "1s"), "needs a restart"),
            ):
                assert not await site.save(edit)
                assert reason in site.watcher.alarm.text
                assert (site.host.controllers, site.host.site) == (before, loaded)
                await site.host.await_controllers()
        assert await site.save(larger + battery("ccc", f"{other_line}?baud=1200"))
        assert site.watcher.alarm is None
        sizes = [one.controller.device.model.capacity_kwh for one in site.host.controllers.values()]
        assert sizes == [900, 900, 1000]
        await site.host.await_controllers()


async def test_no_first_part_of_the_file_is_taken_for_the_whole(tmp_path, text):
    async with running(tmp_path, text) as site:
        loaded = site.host.site
        for length in range(0, len(text), 3):
            assert not await site.save(text[:length]), text[:length]
        assert site.host.site is loaded


async def test_a_file_cut_in_a_line_is_never_used_and_one_that_lost_a_device_is_after_a_wait(
    tmp_path, text
):
    async with running(tmp_path, text) as site:
        await site.save(text[: text.rindex("0.002") + 4])
        site.seconds += 3600
        assert not await site.watcher.check(site.host)
        assert "half-written" in site.watcher.alarm.text
        assert not await site.save(text[: text.index("[devices.bb]")])
        site.seconds += 30
        assert await site.watcher.check(site.host)
        assert (list(site.host.controllers), site.watcher.alarm) == (["a"], None)


async def test_a_closing_comment_shows_that_a_shorter_file_is_whole(tmp_path, text):
    async with running(tmp_path, text + "# end\n") as site:
        assert await site.save(text[: text.index("[devices.bb]")] + "# end\n")


async def test_an_edit_during_a_slow_replan_waits_for_it_and_the_watchdog_is_fed(
    tmp_path, text, monkeypatch
):
    fed, entered, may_end = [], [], threading.Event()
    monkeypatch.setattr(runner, "notify", fed.append)
    async with running(tmp_path, text) as site:
        host, before = site.host, site.host.site
        host.coordinator.core.replan = lambda now: entered.append(now) or not may_end.wait()
        task = asyncio.create_task(runner.Runner(host, site.watcher).run())
        try:
            await soon(lambda: entered)
            site.path.write_text(text.replace("capacity_kwh = 1000", "capacity_kwh = 900"))
            await soon(lambda: host.coordinator.planning._waiters)
            fed.clear()
            await soon(lambda: fed.count("WATCHDOG=1") >= 2)
            assert host.site is before
            may_end.set()
            await soon(lambda: host.site is not before)
        finally:
            may_end.set()
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


async def test_a_second_gateway_on_the_same_devices_refuses_unless_it_only_reads(tmp_path):
    text = HEAD.replace('state_dir = "state"\n', "") + battery("a", f"serial://{tmp_path}/tty")
    async with running(tmp_path, text):
        (copy := tmp_path / "copy.toml").write_text(text)
        with pytest.raises(InputError, match=r"devices\.a: .* driven by another dergate"):
            await Host(load_site(copy), "admm", time.time).__aenter__()
        async with Host(load_site(copy), "admm", time.time, read_only=True) as reader:
            assert list(reader.controllers) == ["a"]
    async with running(tmp_path, text) as again:
        assert list(again.host.controllers) == ["a"]
