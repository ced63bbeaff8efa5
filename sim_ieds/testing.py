"""A simulated site for other programs' tests: real sockets, free ports, the real clock."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

from device_adapters import Setpoint
from gateway.runtime.host import Host, field_endpoints
from gateway.runtime.runner import Runner
from gateway.site import load_site
from sim_ieds.bench import Bench
from sim_ieds.charging.car import CarVisit
from sim_ieds.charging.points import VisitedPoint
from sim_ieds.charging.visits import with_a_car_now
from sim_ieds.script import GRID, OUTAGE, Fault, Script, check_faults, set_faults

__all__ = ["SimulatedSite"]

_Value = TypeVar("_Value")


class SimulatedSite:
    """A whole site on loopback ports. It runs on a thread of its own, within `with`.

    `source` is a site file or a bundled example's name, and each override is `KEY=VALUE`. Without
    `gateway`, only the field devices run.
    """

    def __init__(
        self, source: str | Path = "microgrid", overrides: Iterable[str] = (), gateway: bool = True
    ) -> None:
        now, site = time.time(), load_site(source, None, overrides)
        cars = with_a_car_now(site, now)
        self._bench = Bench(site, now, Script((), now), relocate=True, visits=cars)
        self._gateway, self._has_outage_fault = gateway, False
        self._started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Task[None]]] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._main()), daemon=True)
        self.endpoints: Mapping[str, Mapping[str, object]] = {}
        """As `--endpoints` writes them."""

    def __enter__(self) -> Self:
        self._thread.start()
        self._loop, self._task = self._started.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def measure(self, device: str) -> Mapping[str, float]:
        """What is true of a device now, whatever its faults make it say."""
        return self._bench.plant.machines[device].measure()

    def setpoint(self, device: str) -> Setpoint | None:
        """What it was told to hold. None is its own control."""
        return self._bench.plant.machines[device].setpoint

    @property
    def exchange_kw(self) -> float:
        """The import from the grid, or on an island from the unit that forms it."""
        return self._bench.plant.flow.grid_p_kw

    def set_faults(self, device: str, *kinds: str) -> None:
        """Replace a device's faults, named as for `--fault`. With none, it is healthy again."""
        bench, faults = self._bench, [Fault(device, kind) for kind in kinds]
        check_faults(device, kinds, bench.plant.machines)
        if device == GRID and (OUTAGE in kinds or self._has_outage_fault):
            bench.plant.outage = self._has_outage_fault = OUTAGE in kinds
        self._on_loop(lambda: set_faults(device, faults, bench.plant, bench.emulators))

    def set_outage(self, outage: bool) -> None:
        """Open the grid's breaker, or close it again."""
        self._bench.plant.outage = outage

    def plug_in(
        self, device: str, kwh: float = 20.0, phases: int = 3, most_a: float = 16.0
    ) -> None:
        """Put a car at a charge point, in place of any other. It stays until `unplug`."""
        point, visit = self._point(device), CarVisit(0.0, math.inf, kwh, phases, most_a)
        self._on_loop(lambda: point.take_over(visit))

    def unplug(self, device: str) -> None:
        """Send a charge point's car away. No other comes until `plug_in`."""
        point = self._point(device)
        self._on_loop(lambda: point.take_over(None))

    def _point(self, device: str) -> VisitedPoint:
        if not isinstance(point := self._bench.plant.machines.get(device), VisitedPoint):
            raise ValueError(
                f'no car can be brought to {device!r}; name a device of kind "ev", '
                "and leave arrival out of its table"
            )
        return point

    def _on_loop(self, call: Callable[[], _Value]) -> _Value:
        async def run() -> _Value:
            return call()

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result()

    async def _main(self) -> None:
        task = asyncio.create_task(self._serve())
        try:
            with suppress(asyncio.CancelledError):
                await task
        except BaseException as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        async with self._bench as bench:
            if not self._gateway:
                self.endpoints = field_endpoints(bench.site)
                self._started.set_result((asyncio.get_running_loop(), task))
                await bench.run_in_real_time()
                return
            async with Host(bench.site, "admm", time.time) as host, asyncio.TaskGroup() as group:
                if coordinator := host.coordinator:
                    bench.plant.ordered_island = lambda: coordinator.core.settings.islanded
                self.endpoints = host.endpoints()
                self._started.set_result((asyncio.get_running_loop(), task))
                group.create_task(bench.run_in_real_time())
                group.create_task(Runner(host).run())
