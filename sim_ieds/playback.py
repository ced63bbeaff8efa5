"""The whole system over real sockets, on a clock that runs as fast as it is asked to.

The clock waits for each tick's work, so a slow machine makes the run longer and no worse.
"""

import asyncio
import time
from collections.abc import Callable

from gateway.errors import WorkError
from gateway.runtime.host import Host
from sim_ieds.bench import Bench
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.timeline import Timeline

_CONNECT_S = 60.0
_CATCH_UP_S = 5.0


async def play(
    host: Host,
    bench: Bench,
    timeline: Timeline,
    recorder: Recorder,
    speed: float,
    on_tick: Callable[[], None],
) -> None:
    coordinator, plant = host.coordinator, bench.plant
    assert coordinator is not None
    services, core = list(host.controllers.values()), coordinator.core
    controllers = {name: service.controller for name, service in host.controllers.items()}
    await asyncio.gather(*(service.measure() for service in services))
    for service in services:
        service.publish()
    connected = await asyncio.to_thread(coordinator.link.wait_connected, _CONNECT_S)
    if missing := controllers.keys() - connected:
        raise WorkError(f"no MMS association with {', '.join(sorted(missing))}")
    due = time.monotonic()
    while not timeline.is_over:
        now, step = timeline.now, timeline.step
        await asyncio.gather(coordinator.measure(), *(service.measure() for service in services))
        disturbed = bench.script.apply(now, plant, bench.emulators)
        if core.settings.islanded is not None:
            plant.switched_off = core.settings.islanded  # The switchgear obeys the operator.
        else:
            plant.switched_off = bench.site.grid.islanded
        if timeline.at_boundary or core.is_outdated:
            disturbed = True
            await coordinator.replan()
            recorder.add_replan(step, core, controllers)
        await coordinator.balance(confirmed=True)
        rests = core.at_rest and not disturbed and plant.is_steady(now, timeline.resting_s)
        end = timeline.tick_end(rests, bench.script)
        await asyncio.gather(*(service.drive(end - now) for service in services))
        for service in services:
            service.publish()
        coordinator.publish()
        await bench.advance(now, end - now)
        due = max(due, time.monotonic() - _CATCH_UP_S) + (end - now) / speed
        await asyncio.sleep(due - time.monotonic())
        timeline.now = end
        recorder.add_tick(step, end - now, timeline.at_boundary)
        on_tick()
