"""The real-time loop in this process, where its clock and its planner can be upset."""

import asyncio
import threading
import time
from contextlib import asynccontextmanager
from unittest.mock import Mock

import pytest

from gateway.runtime.host import Host
from gateway.runtime.runner import Runner
from gateway.runtime.sinks import Sink
from gateway.site import load_site
from sim_ieds.bench import Bench
from sim_ieds.script import Script
from tests.system.devices import STEADY_BATTERY
from tests.system.processes import until

SITE = f"""\
[horizon]
step = "1h"
length = "4h"
[balancing]
tick = "100ms"
[grid]
buy_price = 0.1
[devices.bess]
{STEADY_BATTERY}"""


async def soon(condition):
    await asyncio.to_thread(until, condition)


@asynccontextmanager
async def running(path, clock):
    now = time.time()
    bench = Bench(load_site(path), now, Script((), now), relocate=True)
    async with bench, Host(bench.site, "admm", clock) as host, asyncio.TaskGroup() as group:
        tasks = group.create_task(bench.run_in_real_time()), group.create_task(Runner(host).run())
        battery = bench.plant.machines["bess"]
        await soon(lambda: battery.p_kw == pytest.approx(25, abs=0.3))
        yield host, battery
        for task in tasks:
            task.cancel()


@pytest.mark.parametrize("jump_s", [3 * 86400, -3 * 86400])
async def test_a_jump_of_the_clock_brings_a_plan_for_the_new_time(write_site, jump_s):
    offset = [0]

    def clock():
        return time.time() + offset[0]

    async with running(write_site(SITE), clock) as (host, battery):
        controller = host.controllers["bess"].controller
        offset[0] = jump_s
        await soon(lambda: controller.schedule.step_at(clock()) is not None)
        await soon(lambda: controller.status(clock()).measured_at == pytest.approx(clock(), abs=60))
        await soon(lambda: battery.p_kw == pytest.approx(25, abs=0.3))


async def test_a_clock_that_goes_back_to_1970_is_named(write_site):
    offset = [0]
    async with running(write_site(SITE), lambda: time.time() + offset[0]) as (host, _):
        view = host.coordinator.view
        offset[0] = 100 - time.time()
        await soon(lambda: any("clock says 1970" in one["text"] for one in view.status()["alarms"]))
        offset[0] = 0
        await soon(lambda: view.status()["healthy"] and not view.status()["alarms"])


async def test_a_replan_that_hangs_overlaps_no_other_and_stalls_no_device(write_site):
    async with running(write_site(SITE), time.time) as (host, battery):
        core, entered, may_end = host.coordinator.core, [], threading.Event()

        def hang(now):
            entered.append(now)
            may_end.wait()
            return False

        core.replan = hang
        try:
            core.adopt(core.site, host.coordinator._planner(core.site))  # Outdated in every tick.
            await soon(lambda: entered)
            for _ in range(5):
                battery.state = {**battery.state, "soc": (soc := battery.state["soc"] - 0.05)}
                await soon(lambda soc=soc: measured_soc(host) == pytest.approx(soc, abs=0.01))
            assert len(entered) == 1
        finally:
            may_end.set()


async def test_a_failing_sink_is_logged_once_and_stops_no_other(write_site, monkeypatch):
    monkeypatch.setattr("gateway.runtime.sinks.log", log := Mock())  # Whatever the log's level.
    async with running(write_site(SITE), time.time) as (host, _):
        ticks = []
        host.coordinator.sinks.insert(0, broken := Sink("broken", lambda *_: 1 / 0))
        host.coordinator.sinks.append(Sink("mine", lambda tick, _: ticks.append(tick)))
        await soon(lambda: len(ticks) >= 3)
        broken.take, seen = lambda *_: None, len(ticks)
        await soon(lambda: len(ticks) > seen)
        assert ticks[-1].devices.keys() == {"bess"}
        told = [one.args[0] for one in log.method_calls if one.kwargs["output"] == "broken"]
        assert told == ["an output failed", "an output works again"]


def measured_soc(host):
    """As it reaches the coordinator in a report."""
    return host.coordinator.link.status("bess").values["soc"]
