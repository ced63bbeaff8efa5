"""An operator's writes to one schedule, gathered until they make a whole.

A schedule takes several writes, which clients send in any order. A buffer is finished when each
entry that counts has been given its value and its time, or when `numPts` follows an edit of some
of the entries that are shown.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ems.horizon import Array
from gateway.state.operator_settings import Profile

_EARLIEST, _LATEST = 31_536_000, 4_133_980_800  # the years 1971 to 2100


@dataclass(frozen=True)
class EditBuffer:
    """A schedule that is being written, and is not yet in force."""

    values: Array
    times: Array
    least: float
    most: float
    shown_times: Array
    """The times of the schedule that it began from, whose values still stand."""
    lends_times: bool = False
    """Those times also serve for a whole new set of values."""
    given_values: frozenset[int] = frozenset()
    given_times: frozenset[int] = frozenset()
    count: int | None = None
    """`numPts`, if it was written."""
    closed: bool = False
    """Whether `numPts` was the last write."""
    refused: frozenset[tuple[str, int | None]] = frozenset()
    """The attributes and elements that were refused, and have not been written since."""

    @classmethod
    def begin(
        cls, shown: Profile | None, length: int, least: float, most: float, lends_times: bool
    ) -> Self:
        values, times = np.zeros(length), np.zeros(length)
        if shown:
            count = min(len(shown.times), length)
            values[:count], times[:count] = shown.values[:count], shown.times[:count]
        return cls(values, times, least, most, times, lends_times)

    def after(self, attribute: str, index: int | None, value: Any) -> Self:
        """The buffer with one more write. Raises ValueError, with the reason, to refuse it."""
        if attribute == "numPts":
            if not 0 <= value <= len(self.values):
                raise ValueError(f"numPts must be from 0 to {len(self.values)}")
            buffer = replace(self, count=value, closed=True)
        else:
            places = frozenset(range(len(self.values)) if index is None else [index])
            array = (self.values if attribute == "val" else self.times).copy()
            array[slice(None) if index is None else index] = value
            if attribute == "val":
                buffer = replace(self, values=array, given_values=self.given_values | places)
                buffer._check_values()
            else:
                buffer = replace(self, times=array, given_times=self.given_times | places)
                buffer._check_times(in_order=index is None)
            buffer = replace(buffer, closed=False)
        mended = {
            each for each in self.refused if each[0] == attribute and index in (None, each[1])
        }
        buffer = replace(buffer, refused=self.refused - mended)
        if buffer.lacks is None:
            buffer._check_times(in_order=True)
        return buffer

    def after_refusing(self, attribute: str, index: int | None) -> Self:
        """It cannot be finished with a hole where the refused write belongs."""
        return replace(self, refused=self.refused | {(attribute, index)})

    @property
    def size(self) -> int:
        """How many entries count."""
        if self.count is not None:
            return self.count
        return len(np.trim_zeros(self.times, "b"))

    @property
    def certain(self) -> bool:
        """Whether all three attributes are written, so that no more is to be expected."""
        return self.count is not None and self._covered and self.lacks is None

    @property
    def may_await_times(self) -> bool:
        """A new value for every entry is likely a new schedule, whose times are yet to come."""
        counted = set(range(self.size))
        return bool(counted) and counted <= self.given_values and not counted & self.given_times

    @property
    def _covered(self) -> bool:
        return set(range(self.size)) <= self.given_values & self.given_times

    @property
    def lacks(self) -> str | None:
        """What it needs to be finished, or None if it is."""
        if self.count == 0:
            return None
        for attribute, index in self.refused:
            return f"write {attribute}{'' if index is None else f'({index})'} again"
        sized = self.count is not None or len(self.given_times) == len(self.times)
        if sized and self._covered:
            return None
        if not (self.given_values or self.given_times):
            return "write val and time"
        for place in range(self.size):
            if not self.times[place]:
                return f"write time({place})"
            if place not in self.given_values and self.times[place] != self.shown_times[place]:
                return f"write val({place})"
        if not self.size or (self.may_await_times and not self.lends_times):
            return "write time"
        return None if self.closed else "write the rest, or numPts to put it in force as it is"

    @property
    def profile(self) -> Profile | None:
        """What a finished buffer sets. None withdraws."""
        size = self.size
        return Profile(self.times[:size].tolist(), self.values[:size].tolist()) if size else None

    def _check_values(self) -> None:
        is_right = (self.values >= self.least) & (self.values <= self.most)
        wrong = [place for place in sorted(self.given_values) if not is_right[place]]
        if wrong:
            raise ValueError(
                f"val({wrong[0]}) is {self.values[wrong[0]]:g}; "
                f"it must be from {self.least:g} to {self.most:g}"
            )

    def _check_times(self, in_order: bool) -> None:
        used = self.times[self.times != 0]
        if ((used < _EARLIEST) | (used >= _LATEST)).any():
            raise ValueError("times must be in the years 1971 to 2100, or zero where unused")
        if in_order:
            counted = self.times[: self.size]
            if self.lacks is not None:
                counted = np.trim_zeros(counted, "b")
            wrong = np.flatnonzero(np.diff(counted, prepend=0) <= 0)
            if len(wrong):
                raise ValueError(f"time({wrong[0]}) must be set, and later than the one before it")
