"""How long each row's value holds, and so where rows are missing."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ems.duration import show_length
from ems.horizon import Array
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.zones import DAY_S

_NEIGHBOURS = 5
_LATE = 1.5
_STEADY_SHARE = 2 / 3
_IRREGULAR_GAP = 8
_INCLUSIVE_END_S = 60
_FEWEST_TELLING_ROWS = 8


@dataclass(frozen=True)
class Spacing:
    """The interval for which each row holds."""

    starts: Array
    ends: Array
    """Each is the next start, except before missing rows."""
    usual_s: float
    regular: bool


def find_spacing(times: Array, lengths: Array | None, marks_end: bool, max_gap: float) -> Spacing:
    """`times` are rising. `lengths` are those that the file states, where it does."""
    if marks_end:
        mirrored = find_spacing(-times[::-1], None, False, max_gap)
        starts, ends = -mirrored.ends[::-1], -mirrored.starts[::-1]
        return Spacing(starts, ends, mirrored.usual_s, mirrored.regular)
    stated = np.full(len(times), np.nan) if lengths is None else lengths
    steps = np.diff(times)
    if not len(steps):
        if not stated[0] > 0:
            raise Unreadable("one row does not show how long its value holds; add the next row")
        return Spacing(times, times + stated, float(stated[0]), True)
    usual = _usual(steps)
    like_next = np.pad(np.isclose(steps[1:], steps[:-1], rtol=0.1), 1)
    steady = np.isclose(steps, usual, rtol=0.1) | like_next[1:] | like_next[:-1]
    regular = bool(steady.mean() > _STEADY_SHARE)
    if regular:
        held = _local_steps(steps, usual)
        missing = steps > _LATE * held
    else:
        # Tariffs and loggers that write on change: a value holds until the next row.
        held = np.full(len(steps), usual)
        missing = steps > max(_IRREGULAR_GAP * usual, max_gap)
    known = stated[:-1] > 0
    missing = np.where(known, steps > stated[:-1] + _INCLUSIVE_END_S, missing)
    ends = np.where(missing, times[:-1] + np.where(known, stated[:-1], held), times[1:])
    last = _usual(steps[-_NEIGHBOURS:])
    if stated[-1] > 0 and not 0 < last - stated[-1] <= _INCLUSIVE_END_S:
        last = stated[-1]
    return Spacing(times, np.append(ends, times[-1] + last), usual, regular)


def sign_of_end_stamps(
    clocks: Array, shift: float, values: Array, step_s: float, by_hours: bool
) -> str | None:
    """What suggests that times mark ends. `clocks` are as written, and `shift` makes them local.

    Exports are cut at midnight, or at least on the hour. Ends then begin one step after the cut.
    The cut itself may have a row, with a blank or with a zero that stands for one.
    """
    if len(clocks) < _FEWEST_TELLING_ROWS or step_s > 3600:
        return None

    def is_midnight(clock: float) -> bool:
        return 0 in (clock % DAY_S, (clock + shift) % DAY_S)

    is_blank = np.isnan(values)
    is_blank[0] |= values[0] == 0 and values[1:].all() and (np.diff(values) < 0).any()
    if is_blank[0] and is_midnight(clocks[0]) and is_midnight(clocks[-1]):
        return "the rows run from one with no value at midnight to another midnight"
    # A forecast for the next whole days begins at any time, and so do a day's values of PV.
    by_hours &= (clocks[-1] - clocks[0] + step_s) % DAY_S != 0
    for what, times in ("rows", clocks), ("values", clocks[~is_blank]):
        if is_midnight(times[0]):
            continue
        if is_midnight(times[0] - step_s):
            return f"the {what} begin {show_length(step_s)} after midnight"
        if by_hours and (times[0] % 3600, times[-1] % 3600) == (step_s, 0):
            return f"the {what} begin {show_length(step_s)} after the hour and stop on the hour"
    return None


def _usual(steps: Array) -> float:
    """The median step. A day that a clock change made longer or shorter counts as 24 h."""
    step = float(np.quantile(steps, 0.5, method="lower"))
    return DAY_S if abs(step - DAY_S) == 3600 else step


def _local_steps(steps: Array, usual: float) -> Array:
    """The longer of the usual steps before and after each, since a file may change resolution."""
    held = steps.copy()
    if len(long := np.flatnonzero(steps > _LATE * np.minimum(usual, steps.min()))):
        padded = np.pad(steps, _NEIGHBOURS, constant_values=usual)
        windows = sliding_window_view(padded, _NEIGHBOURS)
        before, after = (np.median(windows[long + n], axis=1) for n in (0, _NEIGHBOURS + 1))
        held[long] = np.maximum(before, after)
    return held
