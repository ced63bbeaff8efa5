"""The hours and days of the site's clock, by which a commitment is made and settled."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array, Horizon

HOUR_S = 3600.0


def hour_start(when: float, zone: ZoneInfo) -> float:
    offset = datetime.fromtimestamp(when, zone).utcoffset() or timedelta()
    shift = offset.total_seconds() % HOUR_S
    return (when + shift) // HOUR_S * HOUR_S - shift


def hours_of(horizon: Horizon) -> Array:
    """The start of the hour in which each step counts: the one that holds its middle."""
    middles = horizon.edges[:-1] + horizon.step_s / 2
    return np.array([hour_start(middle, horizon.zone) for middle in middles.tolist()])


def day_of(when: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(when, zone).date()


def midnight(when: float, zone: ZoneInfo, days_on: int = 0) -> float:
    """The start of this time's day, or of a later one."""
    return datetime.combine(day_of(when, zone) + timedelta(days_on), time(), zone).timestamp()


def hours_between(first: float, end: float, zone: ZoneInfo) -> Horizon:
    """Steps of an hour, from the one that holds `first`."""
    start = hour_start(first, zone)
    return Horizon(start, HOUR_S, int(np.ceil((end - start) / HOUR_S)), zone)
