"""An operator's enabled FSCH schedules, and which of them is active at a time.

A schedule's state follows from the time alone, so a restart has nothing to catch up on.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum
from typing import Self

from gateway.state.caps import LARGEST_KW

SCHEDULES_PER_FAMILY, MOST_ENTRIES, START_TIMES = 10, 100, 4
LONGEST_INTERVAL_S = 86_400


class Family(StrEnum):
    """What a schedule's values are. Both are in kW, and export is positive."""

    LIMIT = "MaxPow"
    SETPOINT = "ActPow"

    @property
    def least_kw(self) -> float:
        return 0.0 if self is Family.LIMIT else -LARGEST_KW

    @property
    def controller(self) -> str:
        return f"{self}_FSCC1"

    @property
    def nodes(self) -> list[str]:
        return [f"{self}_FSCH{number:02}" for number in range(1, SCHEDULES_PER_FAMILY + 1)]


class ScheduleState(IntEnum):
    """The values of `SchdSt`."""

    NOT_READY = 1
    START_TIME_REQUIRED = 2
    READY = 3
    RUNNING = 4


@dataclass(frozen=True)
class PowerSchedule:
    """One enabled schedule. It runs once from each start, and a later start ends an earlier run."""

    values_kw: tuple[float, ...]
    interval_s: int
    priority: int
    starts: tuple[float, ...]
    """`StrTm01` and those after it. Zero is none."""
    reuse: bool = False
    who: str = ""
    began: float = 0.0
    """The start of a run whose `StrTm` has since been written over."""

    def __post_init__(self) -> None:
        for name in ("values_kw", "starts"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        numbers = (*self.values_kw, *self.starts, self.interval_s, self.priority, self.began)
        if not (all(map(math.isfinite, numbers)) and self.duration_s > 0):
            raise ValueError("a schedule needs an interval and values, all finite")

    @property
    def duration_s(self) -> int:
        return len(self.values_kw) * self.interval_s

    def run_start(self, when: float) -> float | None:
        """The start of the run under way."""
        latest = max((start for start in self._all_starts if start <= when), default=-math.inf)
        return latest if when < latest + self.duration_s else None

    def next_start(self, when: float) -> float | None:
        return min((start for start in self._all_starts if start > when), default=None)

    def entry(self, when: float) -> int | None:
        """Counted from 0."""
        start = self.run_start(when)
        return None if start is None else int((when - start) // self.interval_s)

    def kw_at(self, when: float) -> float:
        """NaN unless it is running."""
        entry = self.entry(when)
        return math.nan if entry is None else self.values_kw[entry]

    def state(self, when: float) -> ScheduleState:
        if self.run_start(when) is not None:
            return ScheduleState.RUNNING
        if self.next_start(when) is not None:
            return ScheduleState.READY
        return ScheduleState.START_TIME_REQUIRED if self.reuse else ScheduleState.NOT_READY

    def changes(self) -> Iterator[float]:
        """Each time at which an entry may begin or end."""
        for start in self._all_starts:
            yield from (start + self.interval_s * n for n in range(len(self.values_kw) + 1))

    def next_change(self, when: float) -> float | None:
        times = [self.next_start(when)]
        if (start := self.run_start(when)) is not None:
            times.append(when + self.interval_s - (when - start) % self.interval_s)
        return min(filter(None, times), default=None)

    def with_starts(self, starts: tuple[float, ...], now: float) -> Self:
        """The run under way goes on."""
        return replace(self, starts=starts, began=self.run_start(now) or 0.0)

    @property
    def _all_starts(self) -> Iterator[float]:
        return filter(None, (self.began, *self.starts))


def active_node(schedules: Mapping[str, PowerSchedule], family: Family, when: float) -> str | None:
    """Of those that run: the highest priority, then the later start, then the lower number."""
    ranks = {
        node: (schedule.priority, start)
        for node, schedule in sorted(schedules.items())
        if node.startswith(family) and (start := schedule.run_start(when)) is not None
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def active_kw(schedules: Mapping[str, PowerSchedule], family: Family, when: float) -> float:
    """NaN while none of the family runs."""
    node = active_node(schedules, family, when)
    return schedules[node].kw_at(when) if node else math.nan
