"""A series as plans, studies and a running gateway use it."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from gateway.series.curve import Curve, show_time

_Values = TypeVar("_Values", float, Array)
_DAY_S = 86400
_DAYS_SEARCHED = 60
_CLOCK_CHANGE_GRID_S = 1800


class Series:
    """A value over time. This class is the constant; `open_series` also gives files."""

    problem: str | None = None
    """Why the file as it now stands is not the one in use."""

    def __init__(self, value: float) -> None:
        self._value = value

    @property
    def peak(self) -> float:
        return self._value

    @property
    def span(self) -> tuple[float, float] | None:
        """The first and the last moment that the file covers."""
        return None

    @property
    def description(self) -> str:
        return f"constant {self._value:g}"

    @property
    def notes(self) -> list[str]:
        """What was filled, dropped or assumed."""
        return self.notes_between(-math.inf, math.inf)

    def notes_between(self, start: float, end: float) -> list[str]:
        return []

    def means(self, edges: Array) -> Array:
        """The mean of each step. It is an InputError if any part is not known."""
        return np.full(len(edges) - 1, self._value)

    def known_means(self, edges: Array) -> Array:
        """The mean of each step, and NaN for one that is not wholly known."""
        return self.means(edges)

    def means_extended(self, edges: Array) -> tuple[Array, str | None]:
        """The mean of each step, from the nearest known day where need be, with a note if so."""
        return self.means(edges), None

    def at(self, when: float) -> float:
        """The value at one instant, from the nearest known day where need be."""
        return self._value

    def known_at(self, when: float) -> "Series":
        """The series with nothing of its file from this time on, so a study sees no future."""
        return self

    def refresh(self) -> bool:
        """Take up the file if it was replaced by a good one, and say whether it was."""
        return False


class CurveSeries(Series):
    """A series over a curve. Where the curve has no value, the nearest known days stand in."""

    _days_averaged = 1

    def __init__(
        self, source: str, curve: Curve, scale: float, offset: float, zone: ZoneInfo
    ) -> None:
        self._source, self._in_use, self._zone = source, curve, zone
        self._scale, self._offset = scale, offset
        self._last_piece = (curve, 0.0, 0.0, 0.0)
        self._last_filled: tuple[Curve, dict[tuple[float, float], float]] = curve, {}
        """The means of the last steps that the curve lacked. Each plan asks for most again."""

    @property
    def _curve(self) -> Curve:
        return self._in_use

    def _scaled(self, values: _Values) -> _Values:
        return values * self._scale + self._offset

    @property
    def peak(self) -> float:
        return float(np.nanmax(self._scaled(self._curve.values)))

    @property
    def span(self) -> tuple[float, float] | None:
        return self._ends

    @property
    def _ends(self) -> tuple[float, float]:
        return float(self._curve.edges[0]), float(self._curve.edges[-1])

    @property
    def description(self) -> str:
        return (
            f"{self._source}: {self._curve.description}{self._scaling}; {self._show(*self._ends)}"
        )

    @property
    def _scaling(self) -> str:
        scale = f", times {self._scale:g}" if self._scale != 1 else ""
        return scale + (f", plus {self._offset:g}" if self._offset else "")

    def _show(self, start: float, end: float) -> str:
        return f"{show_time(start, self._zone)} to {show_time(end, self._zone)}"

    def known_means(self, edges: Array) -> Array:
        return self._scaled(self._curve.means(edges))

    def means(self, edges: Array) -> Array:
        return self.means_extended(edges)[0]

    def means_extended(self, edges: Array) -> tuple[Array, str | None]:
        means = self.known_means(edges)
        if not (unknown := np.flatnonzero(np.isnan(means))).size:
            return means, None
        curve, (seen, last) = self._curve, self._last_filled
        spans = list(zip(edges[unknown].tolist(), edges[unknown + 1].tolist(), strict=True))
        filled = {
            span: last[span] if seen is curve and span in last else self._mean(curve, *span)
            for span in spans
        }
        self._last_filled, means[unknown] = (curve, filled), [filled[span] for span in spans]
        return means, f"{self._source} {self._lack(edges)}"

    def _mean(self, curve: Curve, start: float, end: float) -> float:
        now, area = start, 0.0
        while now < end:
            _, until, value = self._piece(curve, now)
            until = min(max(until, now + 1e-3), end)
            area += value * (until - now)
            now = until
        return area / (end - start)

    def _lack(self, edges: Array) -> str:
        first, last = self._ends
        if edges[-1] > last:
            return f"ends at {show_time(last, self._zone)}; its last day is repeated after that"
        if gap := self._curve.gap_within(edges[0], edges[-1]):
            return f"has no values from {self._show(*gap)}; the nearest known day is repeated"
        return f"starts at {show_time(first, self._zone)}; its first day is repeated before"

    def at(self, when: float) -> float:
        curve, (seen, start, end, value) = self._curve, self._last_piece
        if seen is not curve or not start <= when < end:
            self._last_piece = _, _, _, value = curve, *self._piece(curve, when)
        return value

    def _piece(self, curve: Curve, when: float) -> tuple[float, float, float]:
        """A span around this time through which one value holds, and that value."""
        row = int(curve.edges.searchsorted(when, side="right")) - 1
        if 0 <= row < len(curve.values) and not math.isnan(value := curve.values[row]):
            return float(curve.edges[row]), float(curve.edges[row + 1]), self._scaled(float(value))
        value, lasts = self._stand_in(curve, when)
        until = min(when + lasts, (when // _CLOCK_CHANGE_GRID_S + 1) * _CLOCK_CHANGE_GRID_S)
        if row < len(curve.values):
            until = min(until, float(curve.edges[row + 1]))
        return when, until, self._scaled(value)

    def _stand_in(self, curve: Curve, when: float) -> tuple[float, float]:
        """The value for a time that the curve lacks, and how long it lasts."""
        if days := list(islice(_on_nearest_days(curve, when, self._zone), self._days_averaged)):
            return sum(value for value, _ in days) / len(days), min(lasts for _, lasts in days)
        # No day has this time, as in a file of a few hours: the value before it holds.
        before = int(np.searchsorted(curve.edges[curve.known], when, side="right")) - 1
        return float(curve.values[curve.known[max(before, 0)]]), 300 - when % 300

    def known_at(self, when: float) -> Series:
        curve = self._curve
        rows = min(int(curve.edges.searchsorted(when)), len(curve.values))
        if np.isnan(curve.values[:rows]).all():
            return Series(0.0)
        edges = np.minimum(curve.edges[: rows + 1], when)
        return self._over(replace(curve, edges=edges, values=curve.values[:rows]))

    def _over(self, curve: Curve) -> Series:
        """The same series, with this curve in place of its own."""
        other = copy(self)
        other._in_use = curve
        return other


def _on_nearest_days(curve: Curve, when: float, zone: ZoneInfo) -> Iterator[tuple[float, float]]:
    """The value at this local clock time on each day that has one, and how long it lasts."""
    clock = datetime.fromtimestamp(when, zone)
    nearest = min(max(when, curve.edges[0]), curve.edges[-1])
    skipped = int((nearest - when) / _DAY_S)
    for distance in range(_DAYS_SEARCHED):
        if distance * _DAY_S > curve.edges[-1] - curve.edges[0] + 2 * _DAY_S:
            return
        for days in dict.fromkeys((skipped - distance, skipped + distance)):
            then = (clock + timedelta(days=days)).timestamp()
            row = int(curve.edges.searchsorted(then, side="right")) - 1
            if days and 0 <= row < len(curve.values) and not math.isnan(curve.values[row]):
                yield float(curve.values[row]), float(curve.edges[row + 1] - then)
