"""A series as plans, studies and a running gateway use it."""

import math
from copy import copy
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.series.curve import Curve, show_length, show_time, summarise
from gateway.series.last_good import LastGood
from gateway.series.parsing.load import file_version, load_curve
from gateway.series.spec import SeriesSpec

_Values = TypeVar("_Values", float, Array)
_DAY_S = 86400
_DAYS_SEARCHED = 60
_CLOCK_CHANGE_GRID_S = 1800
_KEPT_BEFORE_NEW_FILE_S = 3 * _DAY_S


def open_series(
    spec: SeriesSpec | float,
    quantity: Quantity | None,
    folder: Path,
    zone: ZoneInfo,
    label: str,
    *,
    keep_in: Path | None = None,
) -> "Series":
    """Values in kW, per kWh or °C; with no quantity, in the file's own unit.

    The folder `keep_in` keeps the last good contents, which stand in for a broken file.
    """
    if isinstance(spec, SeriesSpec):
        return _FileSeries(spec, quantity, folder, zone, label, keep_in)
    if not math.isfinite(spec):
        raise InputError(f"{label}: {spec} is not a finite number; write one, or name a file")
    if spec < 0 and quantity in (Quantity.SOLAR, Quantity.WIND, Quantity.DEMAND):
        raise InputError(f"{label}: {spec:g} is negative; write the power without its sign")
    return Series(float(spec))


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


class _FileSeries(Series):
    def __init__(
        self,
        spec: SeriesSpec,
        quantity: Quantity | None,
        folder: Path,
        zone: ZoneInfo,
        label: str,
        keep_in: Path | None,
    ) -> None:
        self._spec, self._quantity, self._zone = spec, quantity, zone
        self._path = folder / spec.file
        self._prefix = f"{label}: " if label else ""
        self._version = file_version(self._path)
        identity = (
            self._path.absolute(),
            spec.model_dump_json(exclude_defaults=True),
            quantity,
            zone,
        )
        self._last_good = keep_in and LastGood(keep_in, " ".join(map(str, identity)))
        if self._last_good and (kept := self._last_good.load()):
            self._use(kept)
            self._take_up_file()
        else:
            self._use(self._load())
            self._keep()

    def _keep(self) -> None:
        if self._last_good:
            self._last_good.save(self._curve)

    def _load(self) -> Curve:
        try:
            return load_curve(self._path, self._spec, self._quantity, self._zone)
        except InputError as error:
            raise InputError(f"{self._prefix}{error}") from None

    def _scaled(self, values: _Values) -> _Values:
        return values * self._spec.scale + self._spec.offset

    def _use(self, curve: Curve) -> None:
        self._curve = curve
        self._last_piece = (0.0, 0.0, 0.0)

    @property
    def peak(self) -> float:
        return float(np.nanmax(self._scaled(self._curve.values)))

    @property
    def span(self) -> tuple[float, float]:
        return float(self._curve.edges[0]), float(self._curve.edges[-1])

    @property
    def description(self) -> str:
        scale = f", times {self._spec.scale:g}" if self._spec.scale != 1 else ""
        scale += f", plus {self._spec.offset:g}" if self._spec.offset else ""
        return f"{self._spec.file}: {self._curve.description}{scale}; {self._show(*self.span)}"

    def notes_between(self, start: float, end: float) -> list[str]:
        touching = (note for note in self._curve.notes if note.start < end and note.end > start)
        return [f"{self._spec.file}: {line}" for line in summarise(touching)]

    def _show(self, start: float, end: float) -> str:
        return f"{show_time(start, self._zone)} to {show_time(end, self._zone)}"

    def means(self, edges: Array) -> Array:
        first, last = self.span
        if edges[0] < first or edges[-1] > last:
            raise InputError(
                f"{self._prefix}{self._path} covers {self._show(first, last)}, but "
                f"{self._show(edges[0], edges[-1])} is needed; choose a start within the file "
                "(--start), or add the missing rows"
            )
        if gap := self._curve.gap_within(edges[0], edges[-1]):
            causes = [
                f" ({note.text})"
                for note in self._curve.notes
                if note.kind == "values dropped" and note.start < gap[1] and note.end > gap[0]
            ]
            raise InputError(
                f"{self._prefix}{self._path} has a gap with no usable values from "
                f"{self._show(*gap)}{''.join(causes[:1])}, and only gaps of up to "
                f"{show_length(self._spec.max_gap)} are filled; add the rows, choose another "
                "start, or raise `max_gap` (--max-gap)"
            )
        return self._scaled(self._curve.means(edges))

    def means_extended(self, edges: Array) -> tuple[Array, str | None]:
        means = self._scaled(self._curve.means(edges))
        unknown = np.flatnonzero(np.isnan(means))
        if not len(unknown):
            return means, None
        for step in unknown:
            now, end, area = float(edges[step]), float(edges[step + 1]), 0.0
            while now < end:
                _, until, value = self._piece(now)
                until = min(max(until, now + 1e-3), end)
                area += value * (until - now)
                now = until
            means[step] = area / (end - edges[step])
        first, last = self.span
        if edges[-1] > last:
            lack = f"ends at {show_time(last, self._zone)}; its last day is repeated after that"
        elif gap := self._curve.gap_within(edges[0], edges[-1]):
            lack = f"has no values from {self._show(*gap)}; the nearest known day is repeated"
        else:
            lack = f"starts at {show_time(first, self._zone)}; its first day is repeated before"
        return means, f"{self._spec.file} {lack}"

    def at(self, when: float) -> float:
        start, end, value = self._last_piece
        if not start <= when < end:
            self._last_piece = _, _, value = self._piece(when)
        return value

    def _piece(self, when: float) -> tuple[float, float, float]:
        """A span around this time through which one value holds, and that value."""
        curve = self._curve
        row = int(curve.edges.searchsorted(when, side="right")) - 1
        if 0 <= row < len(curve.values) and not math.isnan(value := curve.values[row]):
            return float(curve.edges[row]), float(curve.edges[row + 1]), self._scaled(float(value))
        value, lasts = _same_time_on_nearest_day(curve, when, self._zone)
        until = min(when + lasts, (when // _CLOCK_CHANGE_GRID_S + 1) * _CLOCK_CHANGE_GRID_S)
        if row < len(curve.values):
            until = min(until, float(curve.edges[row + 1]))
        return when, until, self._scaled(value)

    def known_at(self, when: float) -> Series:
        curve, past = self._curve, copy(self)
        rows = min(int(curve.edges.searchsorted(when)), len(curve.values))
        if np.isnan(curve.values[:rows]).all():
            return Series(0.0)
        edges = np.minimum(curve.edges[: rows + 1], when)
        past._use(replace(curve, edges=edges, values=curve.values[:rows]))
        return past

    def refresh(self) -> bool:
        version = file_version(self._path)
        if version == self._version:
            return False
        self._version = version
        return self._take_up_file()

    def _take_up_file(self) -> bool:
        try:
            curve = self._successor(self._load())
        except InputError as error:
            self.problem = f"{error}. The last good file stays in use"
            return False
        self.problem = None
        self._use(curve)
        self._keep()
        return True

    def _successor(self, new: Curve) -> Curve:
        """The curve to go on with. A file cut short often parses, so look for the signs."""
        old = self._curve
        cut_in_a_line = old.ends_in_line_end and not new.ends_in_line_end
        same_start = np.array_equal(new.edges, old.edges[: len(new.edges)]) and np.array_equal(
            new.values, old.values[: len(new.values)], equal_nan=True
        )
        if new.edges[-1] < old.edges[-1] and (cut_in_a_line or same_start):
            raise InputError(
                f"{self._prefix}{self._path} looks half-written: it stops at "
                f"{show_time(new.edges[-1], self._zone)}, before the file that it replaces; "
                "write it again"
            )
        # A file of tomorrow's prices alone must not wipe out the rest of today's.
        first, last = np.searchsorted(
            old.edges, [new.edges[0] - _KEPT_BEFORE_NEW_FILE_S, new.edges[0]]
        )
        return replace(
            new,
            edges=np.concatenate([old.edges[first:last], new.edges]),
            values=np.concatenate([np.append(old.values, np.nan)[first:last], new.values]),
        )


def _same_time_on_nearest_day(curve: Curve, when: float, zone: ZoneInfo) -> tuple[float, float]:
    """The value at this local clock time on the nearest day that has one, and how long it lasts."""
    clock = datetime.fromtimestamp(when, zone)
    nearest = min(max(when, curve.edges[0]), curve.edges[-1])
    skipped = int((nearest - when) / _DAY_S)
    for distance in range(_DAYS_SEARCHED):
        for days in (skipped - distance, skipped + distance):
            then = (clock + timedelta(days=days)).timestamp()
            row = int(curve.edges.searchsorted(then, side="right")) - 1
            if days and 0 <= row < len(curve.values) and not math.isnan(curve.values[row]):
                return float(curve.values[row]), float(curve.edges[row + 1] - then)
    # No day has this time, as in a file of a few hours: the value before it holds.
    before = int(np.searchsorted(curve.edges[curve.known], when, side="right")) - 1
    return float(curve.values[curve.known[max(before, 0)]]), 300 - when % 300
