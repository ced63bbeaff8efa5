"""The steps that a plan covers. Every time inside the product is in Unix seconds."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

_SHORTEST_SHARE = 0.02


@dataclass(frozen=True)
class Horizon:
    """Equal steps of elapsed time. The zone only places daily clock times."""

    start: float
    step_s: float
    steps: int
    zone: ZoneInfo

    @property
    def hours(self) -> float:
        """The length of one step in hours."""
        return self.step_s / 3600

    @property
    def end(self) -> float:
        return self.start + self.step_s * self.steps

    @property
    def edges(self) -> Array:
        """The start of each step, and the end of the last."""
        return self.start + self.step_s * np.arange(self.steps + 1, dtype=float)

    def iso_times(self) -> list[str]:
        return [datetime.fromtimestamp(edge, UTC).isoformat() for edge in self.edges[:-1]]

    def new_days(self) -> list[int]:
        """The steps that start on another local date than the step before."""
        days = [datetime.fromtimestamp(edge, self.zone).date() for edge in self.edges[:-1]]
        return [step for step in range(1, self.steps) if days[step] != days[step - 1]]

    def step_at(self, when: float) -> int | None:
        """The index of the step that holds this time, if any does."""
        return int((when - self.start) // self.step_s) if self.start <= when < self.end else None

    def steps_in(self, other: "Horizon") -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """For each step, the nearest step of another horizon, and whether that one covers it."""
        steps = (self.edges[:-1] + self.step_s / 2 - other.start) // other.step_s
        nearest = steps.clip(0, other.steps - 1)
        return nearest.astype(np.intp), nearest == steps

    def hours_left(self, elapsed_s: float) -> Array:
        """The hours of each step that are still to come. A sliver of the first always remains."""
        hours = np.full(self.steps, self.hours)
        hours[0] *= min(max(1 - elapsed_s / self.step_s, _SHORTEST_SHARE), 1)
        return hours

    def clock(self, when: float) -> str:
        """A time as people at the site say it, with the date if it is not the first day's."""
        local = datetime.fromtimestamp(when, self.zone)
        if local.date() == datetime.fromtimestamp(self.start, self.zone).date():
            return f"{local:%H:%M}"
        return f"{local:%H:%M} on {local:%Y-%m-%d}"
