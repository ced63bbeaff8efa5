"""How a plan on one forecast is made to act on the worth of stored energy over many futures.

The curves lead the battery along a path, and a plan pays for each kWh by which it strays from it.
The price is what the scenarios would lose beyond what the forecast itself shows. So it vanishes
where they agree with the forecast, and the plan still strays for a better reason that the curves
do not know, such as a voltage limit or a genset's start.
"""

from typing import NamedTuple

import numpy as np

from ems.horizon import Array
from ems.solving.problem import Indices

_DAY_H = 24.0
"""A charge that strays for this long pays the whole of what it loses in the scenarios."""


class Hedge(NamedTuple):
    """What the charge earns at the end of each step: one price up to `aim_kwh`, and one above."""

    aim_kwh: Array
    below_price: Array
    above_price: Array


def hedge_along(
    path_kwh: Array, at: Indices, per_kwh: Array, expected: Array, hours: Array
) -> Hedge:
    """`per_kwh` are the scenarios' curves, by step and cell, and `expected` the forecast's own.

    `at` is the path in whole cells. The last step has the whole worth of what is left.
    """
    steps, last = np.arange(at.size), per_kwh.shape[1] - 1
    added = per_kwh - expected
    below, above = _chords(added, at)
    under, over = (at - 1).clip(0), at.clip(max=last)
    near = ((added[steps, under] + added[steps, over]) / 2).clip(above, below)[:-1]
    below[-1], above[-1] = per_kwh[-1, under[-1]], per_kwh[-1, over[-1]]
    share = np.minimum(hours / _DAY_H, 1.0)[:-1]
    falls = _falls(per_kwh, at, float(above[-1]), float(below[-1]))
    below[:-1] = falls.clip(min=0) + share * (below[:-1] - near)
    above[:-1] = falls.clip(max=0) + share * (above[:-1] - near)
    return Hedge(path_kwh, below, above)


def _chords(per_kwh: Array, at: Indices) -> tuple[Array, Array]:
    """By step: the steepest chord of the curve's integral below a cell, and the flattest above."""
    total = np.zeros((at.size, per_kwh.shape[1] + 1))
    per_kwh.cumsum(axis=1, out=total[:, 1:])
    apart = np.arange(total.shape[1]) - at[:, None]
    slopes = (total - total[np.arange(at.size), at][:, None]) / np.where(apart, apart, 1)
    below = np.where(apart < 0, slopes, -np.inf).max(axis=1)
    above = np.where(apart > 0, slopes, np.inf).min(axis=1)
    below = np.where(np.isfinite(below), below, above)
    return below, np.minimum(above, below)


def _falls(per_kwh: Array, at: Indices, low: float, high: float) -> Array:
    """For all steps but the last: by how much the worth along the path falls in the next step.

    At a bend of its curve the worth is a range, as from `low` to `high` at the end. Only what the
    ranges leave over counts. A plan finds for itself the fall at an empty battery, and the rise at
    a full one.
    """
    cells, steps = per_kwh.shape[1], np.arange(at.size)
    lows = per_kwh[steps, (at + 1).clip(max=cells - 1)].tolist()
    highs = per_kwh[steps, (at - 2).clip(0)].tolist()
    is_empty, is_full = (at == 0).tolist(), (at == cells).tolist()
    low, high = -np.inf if is_full[-1] else low, np.inf if is_empty[-1] else high
    falls = np.zeros(at.size - 1)
    for step in reversed(range(falls.size)):
        fall = 0.0 if is_empty[step] else max(lows[step] - high, 0.0)
        falls[step] = fall = fall + (0.0 if is_full[step] else min(highs[step] - low, 0.0))
        low = -np.inf if is_full[step] else max(low + fall, lows[step])
        high = np.inf if is_empty[step] else min(high + fall, highs[step])
    return falls
