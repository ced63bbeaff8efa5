"""A series once it is read: values that hold between edges, and what was done to them."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array

_NOTES_OF_A_KIND = 5


def show_time(when: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(when, zone).isoformat(timespec="minutes")


@dataclass(frozen=True)
class Note:
    """Something filled, dropped or assumed, and the time that it touches."""

    kind: str
    text: str
    start: float = -np.inf
    end: float = np.inf


def summarise(notes: Iterable[Note]) -> list[str]:
    """The texts of these notes, with a count in place of the many of one kind."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(note.kind, []).append(note.text)
    lines = []
    for kind, texts in kinds.items():
        lines += texts[:_NOTES_OF_A_KIND]
        if len(texts) > _NOTES_OF_A_KIND:
            lines.append(f"and {len(texts) - _NOTES_OF_A_KIND} more {kind}")
    return lines


@dataclass(frozen=True, eq=False)
class Curve:
    """A step function of time, with notes on how it was read."""

    edges: Array
    values: Array
    """One fewer than the edges. NaN stands in a gap that was too long to fill."""
    notes: tuple[Note, ...] = ()
    description: str = ""
    ends_in_line_end: bool = True
    first_blank: float | None = None
    """The time of the first row with no usable value. At either end, such rows are left out."""
    unitless_step_s: float | None = None
    """The usual length of a row, if the values count as kW only because no unit is named."""

    @cached_property
    def gaps(self) -> Array:
        """The start and the end of each unfilled gap, one to a row."""
        changes = np.flatnonzero(np.diff(np.isnan(self.values), prepend=False, append=False))
        return self.edges[changes].reshape(-1, 2)

    @cached_property
    def known(self) -> NDArray[np.intp]:
        """The indices of the values that are not in a gap."""
        return np.flatnonzero(~np.isnan(self.values))

    def gap_within(self, start: float, end: float) -> tuple[float, float] | None:
        touched = self.gaps[(self.gaps[:, 0] < end) & (self.gaps[:, 1] > start)]
        return (float(touched[0, 0]), float(touched[0, 1])) if len(touched) else None

    def knows(self, start: float, end: float) -> bool:
        """Whether it has a value throughout this span."""
        is_inside = self.edges[0] <= start and end <= self.edges[-1]
        return bool(is_inside) and self.gap_within(start, end) is None

    def means(self, edges: Array) -> Array:
        """The time-weighted mean of each step; NaN for one that is not wholly known."""
        first, last = np.searchsorted(self.edges, edges[[0, -1]])
        cuts = np.union1d(edges, self.edges[first:last])
        rows = np.searchsorted(self.edges, cuts[:-1], side="right") - 1
        inside = (rows >= 0) & (rows < len(self.values))
        held = np.where(inside, self.values[np.where(inside, rows, 0)], np.nan)
        steps = np.searchsorted(edges, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[steps]
        return np.bincount(steps, held * shares, len(edges) - 1).astype(float)

    def since(self, when: float) -> "Curve | None":
        """From the first known value that lasts beyond this time, if there is one."""
        rows = self.known[self.edges[self.known + 1] > when]
        return Curve(self.edges[rows[0] :], self.values[rows[0] :]) if len(rows) else None

    def overlaid(self, starts: Array, ends: Array, values: Array) -> "Curve":
        """With these intervals laid over it, in their order."""
        edges = np.unique(np.concatenate([self.edges, starts, ends]))
        merged = self.means(edges)
        spans = zip(edges.searchsorted(starts), edges.searchsorted(ends), values, strict=True)
        for first, last, value in spans:
            merged[first:last] = value
        return Curve(edges, merged)

    def agrees_with(self, other: "Curve") -> bool:
        """Whether the other has the same values throughout this one's span."""
        edges = np.union1d(self.edges, other.edges.clip(self.edges[0], self.edges[-1]))
        return np.array_equal(self.means(edges), other.means(edges), equal_nan=True)
