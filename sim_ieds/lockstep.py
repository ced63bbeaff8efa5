"""The gateway's tick on a simulated clock, for `demo` and `simulate` alike.

The clock waits for each tick's work, so a slow machine makes a run longer and no worse.
"""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gateway.controller.core import Controller
from gateway.controller.loop import ControlLoop
from gateway.coordinator.core import Coordinator
from gateway.coordinator.loop import CoordinatorLoop
from gateway.runtime.cycle import tick
from sim_ieds.bench import Bench
from sim_ieds.plant import Plant
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.timeline import Timeline

_CATCH_UP_S = 5.0


@dataclass
class Lockstep:
    """Ticks every party and then the plant, until the timeline ends. It is those ticks' `Timing`.

    With no coordinator and no controllers, each device is left to itself, or to `rule`.
    """

    bench: Bench
    timeline: Timeline
    recorder: Recorder
    coordinator: CoordinatorLoop | None = None
    loops: Mapping[str, ControlLoop] = field(default_factory=dict)
    on_replan: Callable[[Coordinator, dict[str, Controller]], None] = lambda *_: None
    rule: Callable[[Plant, float, float], None] = lambda plant, start, seconds: None
    in_lockstep = True

    def __post_init__(self) -> None:
        self._end, self._disturbed = self.timeline.now, False

    async def run(
        self, speed: float = math.inf, on_tick: Callable[[], object] = lambda: None
    ) -> None:
        """`speed` is the most simulated seconds that pass in a real one."""
        timeline, loops, due = self.timeline, list(self.loops.values()), time.monotonic()
        if coordinator := self.coordinator:
            self.bench.plant.ordered_island = lambda: coordinator.core.settings.islanded
        while not timeline.is_over:
            now, step = timeline.now, timeline.step
            await tick(loops, coordinator, self)
            if coordinator:
                self.recorder.add_alarms(now, coordinator.core.alarms(now))
            self.rule(self.bench.plant, now, self._end - now)
            await self.bench.advance(now, self._end - now)
            due = max(due, time.monotonic() - _CATCH_UP_S) + (self._end - now) / speed
            await asyncio.sleep(due - time.monotonic())
            timeline.now = self._end
            self.recorder.add_tick(step, self._end - now, timeline.at_boundary)
            on_tick()

    async def plan(self, coordinator: CoordinatorLoop | None) -> None:
        """Scripted faults strike here, just after the readings, so they show in the next ones."""
        bench, timeline = self.bench, self.timeline
        self._disturbed = bench.script.apply(timeline.now, bench.plant, bench.emulators)
        if coordinator is None:
            return
        if timeline.at_boundary or coordinator.core.is_outdated:
            self._disturbed = True
            await coordinator.replan()
            controllers = {name: loop.controller for name, loop in self.loops.items()}
            self.recorder.add_replan(timeline.step, coordinator.core, controllers)
            self.on_replan(coordinator.core, controllers)

    def tick_s(self) -> float:
        """A long tick, while nothing is being corrected and nothing is about to change."""
        timeline, coordinator = self.timeline, self.coordinator
        rests = coordinator is None or (
            coordinator.core.at_rest
            and not self._disturbed
            and self.bench.plant.is_steady(timeline.now, timeline.resting_s)
        )
        self._end = timeline.tick_end(rests, self.bench.script)
        return self._end - timeline.now


async def read_last_tick(
    coordinator: CoordinatorLoop | None, loops: Mapping[str, ControlLoop]
) -> None:
    """A reading stands for the tick before it, so the history lacks the last one until this."""
    for loop in loops.values():
        await loop.measure()
        loop.publish()
    if coordinator:
        await coordinator.measure(confirmed=True)
        coordinator.publish()
