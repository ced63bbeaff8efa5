"""Windows of local clock time that recur every day."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import count
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.devices.inputs import Moment, Outlook


def _since_midnight(clock: str) -> timedelta:
    return timedelta(hours=int(clock[:2]), minutes=int(clock[3:]))


def length(opens: str, closes: str) -> timedelta:
    """On the wall clock. A window that closes as it opens lasts all day."""
    day = timedelta(days=1)
    return (_since_midnight(closes) - _since_midnight(opens)) % day or day


def daily(
    opens: str, closes: str, zone: ZoneInfo, start: float, end: float
) -> list[tuple[float, float]]:
    """The windows that close after `start` and open no later than `end`."""
    windows = []
    for day in count(datetime.fromtimestamp(start, zone).toordinal() - 1):
        opening, closing = _window(opens, closes, zone, day)
        if opening > end:
            break
        if closing > max(start, opening):
            windows.append((opening, closing))
    return windows


def spare_s(opens: str, closes: str, moment: Moment, kwh: float, kw: float) -> float:
    """How long a load could pause, and still take `kwh` at `kw` before the open window closes."""
    windows = daily(opens, closes, moment.zone, moment.start, moment.start)
    return windows[0][1] - moment.start - 3600 * kwh / kw if windows and kw else 0.0


@lru_cache(maxsize=8192)  # Each tick asks for the same few days.
def _window(opens: str, closes: str, zone: ZoneInfo, day: int) -> tuple[float, float]:
    opening = datetime.combine(date.fromordinal(day), time(), zone) + _since_midnight(opens)
    return opening.timestamp(), (opening + length(opens, closes)).timestamp()


@dataclass(frozen=True)
class Stretch:
    """The steps that lie wholly inside one window."""

    steps: NDArray[np.intp]
    share: float
    """Their part of what remains of the window: below 1 where the horizon ends first."""


def stretch(outlook: Outlook, opens: float, closes: float) -> Stretch:
    horizon = outlook.horizon
    edges = horizon.edges
    steps = np.flatnonzero((np.maximum(edges[:-1], outlook.now) >= opens) & (edges[1:] <= closes))
    inside = float(outlook.hours[steps].sum())
    beyond = max((closes - horizon.end) // horizon.step_s, 0) * horizon.hours
    return Stretch(steps, inside / (inside + beyond) if beyond else 1.0)
