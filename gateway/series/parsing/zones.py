"""Time zones as files name them, and local clock times through the clock changes."""

import math
import re
from bisect import bisect
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ems.horizon import Array
from gateway.series.parsing.shapes import Mask, plain, words

DAY_S = 86400

# A zone, its standard offset in hours, and the names of its standard, summer and prevailing time.
_FAMILIES = (
    ("Europe/London", 0, "", "bst", ""),
    ("Europe/Lisbon", 0, "wet", "west", ""),
    ("Europe/Brussels", 1, "cet", "cest", ""),
    ("Europe/Berlin", 1, "mez", "mesz", ""),
    ("Europe/Helsinki", 2, "eet", "eest", ""),
    ("America/New_York", -5, "est", "edt", "ept et eastern"),
    ("America/Chicago", -6, "cst", "cdt", "cpt ct"),
    ("America/Denver", -7, "mst", "mdt", "mpt mt"),
    ("America/Los_Angeles", -8, "pst", "pdt", "ppt pt pacific"),
    ("Australia/Sydney", 10, "aest", "aedt", ""),
    ("Australia/Adelaide", 9.5, "acst", "acdt", ""),
    ("Pacific/Auckland", 12, "nzst", "nzdt", ""),
)
ABBREVIATIONS = {
    "utc": 0,
    "gmt": 0,
    "jst": 9,
    "kst": 9,
    "awst": 8,
    "hst": -10,
    "sast": 2,
    "msk": 3,
    **{standard: hours for _, hours, standard, _, _ in _FAMILIES if standard},
    **{summer: hours + 1 for _, hours, _, summer, _ in _FAMILIES},
}
"""Hours east of UTC."""


def offset_at(zone: tzinfo | None, when: float) -> float:
    """Seconds east of UTC."""
    offset = datetime.fromtimestamp(when, zone or UTC).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _fixed(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=seconds))


def abbreviation_offset(name: str, own: ZoneInfo | None) -> float:
    """In seconds. CST and IST mean several things, so the user's own zone has the first say."""
    for month in (1, 7):
        moment = datetime(2024, month, 15, tzinfo=own or UTC)
        if (moment.tzname() or "").lower() == name:
            return offset_at(own, moment.timestamp())
    return 0.0 if name == "z" else ABBREVIATIONS.get(name, math.inf) * 3600


@lru_cache(maxsize=1)
def _places() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zones_named_in(text: str, own: ZoneInfo | None) -> list[tzinfo]:
    """The zones that a header such as "MTU (CET/CEST)" or "HourUTC" may mean, the likeliest first.

    The name of a standard time is used both for a fixed offset and for a clock that changes.
    """
    lowered, found = plain(text), set(words(text))
    for place in re.findall(r"[a-z]{3,}/[a-z_]+(?:/[a-z_]+|[-+]\d+)?", lowered):
        if place in _places():
            return [ZoneInfo(_places()[place])]
    if offset := re.search(r"(?:utc|gmt) ?([-+]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?(?!\d)", lowered):
        seconds = int(offset[2]) * 3600 + int(offset[3] or 0) * 60
        return [_fixed(seconds if offset[1] == "+" else -seconds)]
    for place, hours, standard, summer, prevailing in _FAMILIES:
        if found & {summer, *prevailing.split()}:
            return [ZoneInfo(place)]
        if standard in found:
            fixed = _fixed(abbreviation_offset(standard, own))
            if fixed != _fixed(hours * 3600):
                return [fixed]
            # In Europe the name stands for the clock on the wall, unless the user's never changes.
            own_offsets = {offset_at(own, 1.7e9 + day * DAY_S) for day in (60, 240)}
            if place.startswith("Europe") and own_offsets != {hours * 3600}:
                return [ZoneInfo(place), fixed]
            return [fixed, ZoneInfo(place)]
    for name in found & ABBREVIATIONS.keys():
        return [_fixed(ABBREVIATIONS[name] * 3600)]
    return [UTC] if re.search(r"(utc|gmt)\b|\butc", lowered) else []


@dataclass(frozen=True)
class ClockChange:
    """One change of a zone's offset."""

    at: float
    before: float
    after: float

    def touches(self, clocks: Array) -> Mask:
        """Which of these clock readings it skips or repeats."""
        low, high = sorted((self.before, self.after))
        return (clocks >= self.at + low) & (clocks < self.at + high)


def clock_changes(zone: tzinfo, start: float, end: float) -> list[ClockChange]:
    changes = []
    for week in range(int(start) - 2 * DAY_S, int(end) + 2 * DAY_S, 7 * DAY_S):
        seconds = range(week, week + 7 * DAY_S + 1)
        before, after = offset_at(zone, seconds[0]), offset_at(zone, seconds[-1])
        if before != after:
            into_week = bisect(seconds, False, key=lambda when: offset_at(zone, when) == after)
            changes.append(ClockChange(week + into_week, before, after))
    return changes


def localise(clocks: Array, zone: tzinfo) -> Array:
    """Unix times for clock readings in file order: NaN where the clock skipped the reading.

    A reading that the clock showed twice is placed by the order of the rows. If the rows are in
    no order, both get the first time, so that they are seen to clash.
    """
    times = clocks - offset_at(zone, clocks.min() - 2 * DAY_S)
    moves = np.sign(np.diff(clocks))
    for change in clock_changes(zone, clocks.min(), clocks.max()):
        later = clocks >= change.at + max(change.before, change.after)
        times[later] = clocks[later] - change.after
        rows = np.flatnonzero(change.touches(clocks))
        if change.after > change.before:
            times[rows] = times[rows] if _skips_late(clocks, change) else np.nan
        elif len(rows) and abs(moves.sum()) >= 0.6 * np.count_nonzero(moves) - 2:
            rows = rows if moves.sum() >= 0 else rows[::-1]
            second = rows[_second_pass(clocks[rows])]
            times[second] = clocks[second] - change.after
    return times


def _skips_late(clocks: Array, change: ClockChange) -> bool:
    """Some meters write the first hour of summer time by the old clock, and skip the next."""
    hour = change.after - change.before
    return bool(change.touches(clocks + hour).any() and not change.touches(clocks - hour).any())


def _second_pass(clocks: Array) -> Mask:
    back = np.flatnonzero(np.diff(clocks) < 0)
    if len(back) == 1:
        return np.arange(len(clocks)) > int(back[0])
    repeated = np.ones(len(clocks), bool)
    repeated[np.unique(clocks, return_index=True)[1]] = False
    return repeated


def follows_changes(clocks: Array, zone: tzinfo) -> bool | None:
    """Whether these readings skip and repeat as the zone's clock does. None if they cannot say."""
    for change in clock_changes(zone, clocks.min(), clocks.max()):
        touched = clocks[change.touches(clocks)]
        if change.after < change.before and len(touched):
            return len(np.unique(touched)) < len(touched)
        day_before_has_it = change.touches(clocks + DAY_S).any()
        if change.after > change.before and len(touched):
            return _skips_late(clocks, change) and clocks.max() > touched.max()
        if day_before_has_it and change.before < change.after <= clocks.max() - change.at:
            return True
    return None
