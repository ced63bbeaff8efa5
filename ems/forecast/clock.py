"""Where a time falls in the daily cycle."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array

DAY_S = 86400
SLOT_S = 900
SLOTS = DAY_S // SLOT_S


def is_weekend(day: int) -> bool:
    """Days count from Thursday 1 January 1970."""
    return (day + 3) % 7 >= 5


@dataclass(frozen=True)
class DayClock:
    """The clock by which a series repeats each day.

    People follow the wall clock through a clock change. The weather does not.
    """

    zone: ZoneInfo
    follows_summer_time: bool

    def offset(self, when: float) -> float:
        moment = datetime.fromtimestamp(when, self.zone)
        if self.follows_summer_time:
            return _offset(moment)
        return _winter_offset(self.zone, moment.year)

    def read(self, times: Array) -> Array:
        """Rising times as seconds on this clock, so that its days are whole multiples of 24 h."""
        first = self.offset(times[0])
        if len(times) == 1 or first == self.offset(times[-1]):
            return times + first
        return np.array([when + self.offset(when) for when in times])

    def within(self, edges: Array) -> Array:
        """For each step, the clock at the middle of each slot-sized part of it."""
        starts, step_s = edges[:-1], float(edges[1] - edges[0])
        parts = max(round(step_s / SLOT_S), 1)
        middles = starts[:, None] + (np.arange(parts) + 0.5) * step_s / parts
        return self.read(middles.ravel()).reshape(middles.shape)


def _offset(moment: datetime) -> float:
    offset = moment.utcoffset()
    return offset.total_seconds() if offset else 0.0


@lru_cache(maxsize=64)
def _winter_offset(zone: ZoneInfo, year: int) -> float:
    return min(_offset(datetime(year, month, 15, tzinfo=zone)) for month in (1, 7))
