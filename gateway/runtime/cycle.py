"""The order of one tick: read and offer, clear, write. `run`, `demo` and `simulate` all use it.

On the real clock each party ticks in a task of its own, so that a slow device delays no other. On
a simulated clock all parties share one tick.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol

from gateway.controller.loop import ControlLoop

if TYPE_CHECKING:
    from gateway.coordinator.loop import CoordinatorLoop


class Timing(Protocol):
    """What a tick needs from the clock that drives it."""

    in_lockstep: bool
    """The clock waits for the tick, so a signal reaches every controller before any acts."""

    async def plan(self, coordinator: CoordinatorLoop | None) -> None:
        """With the readings in: make a new plan if one is due, or see that one gets made.

        A controller that ticks alone waits here for its price.
        """
        ...

    def tick_s(self) -> float:
        """With the signal sent: how long this tick's setpoints will hold."""
        ...


async def tick(
    controllers: Sequence[ControlLoop], coordinator: CoordinatorLoop | None, timing: Timing
) -> None:
    jobs = [partial(_measure_and_offer, controller) for controller in controllers]
    jobs += [partial(coordinator.measure, timing.in_lockstep)] if coordinator else []
    together = len(jobs) > 1 and any(controller.uses_network for controller in controllers)
    await _all(jobs, together)
    await timing.plan(coordinator)
    if coordinator:
        await coordinator.balance(confirmed=timing.in_lockstep)
    seconds = timing.tick_s()
    await _all([partial(controller.drive, seconds) for controller in controllers], together)
    if coordinator:
        coordinator.publish()


async def _measure_and_offer(controller: ControlLoop) -> None:
    await controller.measure()
    controller.publish()


async def _all(jobs: Sequence[Callable[[], Awaitable[None]]], together: bool) -> None:
    """Work in memory never waits, so a task for each job would only slow it."""
    if together:
        await asyncio.gather(*(job() for job in jobs))
    else:
        for job in jobs:
            await job()
