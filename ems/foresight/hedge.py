"""How a plan on one forecast is made to act on the worth of stored energy over many futures.

The curves lead a store along a path, and its plan pays for each kWh by which it strays from it.
The prices are the least that make the path the plan's own best, and for each hour a share of what
the scenarios would lose.
They vanish where the scenarios agree with the forecast. So a plan still strays for a reason that
the curves do not know, such as a voltage limit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from ems.solving.problem import Indices

_DAY_H = 24.0
"""A charge that strays for this long pays the whole of what it loses in the scenarios."""


class Hedge(NamedTuple):
    """What the charge earns at the end of each step: one price up to `aim_kwh`, and one above."""

    aim_kwh: Array
    below_price: Array
    above_price: Array


class Path(NamedTuple):
    """Where the curves lead if the forecast comes true, at the end of each step."""

    kwh: Array
    cells: Indices
    """The same in whole cells of the curves."""
    worths: Array
    """The least and the most worth of a stored kWh at which the step's action is the best."""
    is_bound: NDArray[np.bool_]
    """Whether it can hold no less, and whether it can hold no more."""


def hedge_along(path: Path, per_kwh: Array, expected: Array, hours: Array) -> Hedge:
    """`per_kwh` are the scenarios' curves, by step and cell, and `expected` the forecast's own.

    The last step has the whole worth of what is left.
    """
    added, last = per_kwh - expected, int(path.cells[-1])
    at_end = (
        float(per_kwh[-1, min(last, per_kwh.shape[1] - 1)]),
        float(per_kwh[-1, max(last - 1, 0)]),
    )
    # What the path needs beyond this comes from rounding to cells, and not from the scenarios.
    most = np.abs(added).max(axis=1)
    most[:-1] += most[1:]
    falls, share = _falls(path, *at_end).clip(-most, most), np.minimum(hours / _DAY_H, 1.0)
    lost, gained = _chords(added, path.cells)
    below = falls.clip(min=0) + share * lost.clip(min=0)
    above = falls.clip(max=0) + share * gained.clip(max=0)
    above[-1], below[-1] = at_end
    return Hedge(path.kwh, below, above)


def _chords(per_kwh: Array, at: Indices) -> tuple[Array, Array]:
    """By step: the steepest chord of the curve's integral below a cell, and the flattest above."""
    total = np.zeros((at.size, per_kwh.shape[1] + 1))
    per_kwh.cumsum(axis=1, out=total[:, 1:])
    apart = np.arange(total.shape[1]) - at[:, None]
    slopes = (total - total[np.arange(at.size), at][:, None]) / np.where(apart, apart, 1)
    below = np.where(apart < 0, slopes, -np.inf).max(axis=1)
    return below, np.where(apart > 0, slopes, np.inf).min(axis=1)


def _falls(path: Path, low: float, high: float) -> Array:
    """By step: how far the worth must fall in the next step, for the path's actions to be best.

    The worth is a range, as from `low` to `high` after the end. A plan finds for itself the fall at
    an empty store, and the rise at a full one.
    """
    rows, falls = zip(path.worths.tolist(), path.is_bound.tolist(), strict=True), []
    for (least, most), (is_empty, is_full) in reversed([*rows]):
        low, high = -np.inf if is_full else low, np.inf if is_empty else high
        falls.append(fall := max(least - high, 0.0) + min(most - low, 0.0))
        low, high = max(low + fall, least), min(high + fall, most)
    return np.array(falls[::-1])
