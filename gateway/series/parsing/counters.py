"""The readings of an energy counter: telling them from other values, and from an outage."""

import numpy as np

from ems.horizon import Array
from gateway.series.parsing.shapes import Mask

_FEWEST_RISES, _FEWEST_SLOW_RISES = 24, 5
_SLOW = 0.02
"""Of the count. A power that only ever rises, and so slowly, is not seen."""
_RESET_TO = 0.25


def is_counter(values: Array) -> bool:
    """Whether these values rise as a counter does, even one that starts again each day."""
    moves, before = np.diff(values), values[:-1]
    rises, falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    is_slow = len(moves) > 0 and moves.max() < _SLOW * before[0]
    if is_slow and not falls and rises >= _FEWEST_SLOW_RISES:
        return True
    resets = np.count_nonzero((moves < 0) & (values[1:] <= _RESET_TO * before))
    return bool(rises >= _FEWEST_RISES and falls - resets <= rises / 10 and resets <= rises / 5)


def dropouts(values: Array) -> Mask:
    """The readings, mostly zeros, from which a counter leaps straight back to its count."""
    known = np.flatnonzero(~np.isnan(values))
    is_new = np.diff(values[known], prepend=np.nan) != 0
    levels = values[known][is_new]
    is_dip = np.zeros(len(levels), bool)
    is_dip[1:-1] = (levels[1:-1] < levels[:-2] / 2) & (levels[2:] >= levels[:-2])
    found = np.zeros(len(values), bool)
    found[known] = is_dip[np.cumsum(is_new) - 1]
    return found
