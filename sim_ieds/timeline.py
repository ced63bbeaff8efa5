"""The clock of a study or a demo, which moves tick by tick."""

import math
from dataclasses import replace

from gateway.errors import InputError
from gateway.site import Site
from sim_ieds.script import Script

_LONGEST_TICK_S = 60.0
_MOST_STEPS = 110_000


def with_tick(site: Site, tick_s: float) -> Site:
    return replace(site, balancing=site.balancing.model_copy(update={"tick": tick_s}))


class Timeline:
    """The simulated time of a run.

    Ticks are the site's while something is being corrected, and longer while all is at rest.
    """

    def __init__(
        self, site: Site, start: float, seconds: float, resting_tick_s: float = _LONGEST_TICK_S
    ) -> None:
        steps = math.ceil(seconds / site.step_s - 1e-9)
        if steps > _MOST_STEPS:
            raise InputError(f"--duration: {steps} steps are more than {_MOST_STEPS}; shorten it")
        self.horizon = site.horizon(start, steps)
        self.now = start
        self._tick_s = site.balancing.tick
        self.resting_s = max(min(resting_tick_s, _LONGEST_TICK_S), self._tick_s)

    def clock(self) -> float:
        return self.now

    @property
    def step(self) -> int:
        return int((self.now - self.horizon.start) // self.horizon.step_s)

    @property
    def at_boundary(self) -> bool:
        return (self.now - self.horizon.start) % self.horizon.step_s == 0

    @property
    def is_over(self) -> bool:
        return self.now >= self.horizon.end

    def tick_end(self, at_rest: bool, script: Script) -> float:
        """A tick crosses neither the end of a step nor a scripted change."""
        horizon = self.horizon
        step_start = horizon.start + self.step * horizon.step_s
        length = self.resting_s if at_rest and not self.at_boundary else self._tick_s
        ticks = math.floor((self.now - step_start) / length + 1e-4) + 1
        end = min(step_start + horizon.step_s, script.next_change(self.now))
        return end if step_start + ticks * length > end - 1e-4 else step_start + ticks * length
