"""A level that power fills or drains, such as a charge or a temperature.

In each step, level = keep·(the level before) + change.
"""

import numpy as np

from ems.horizon import Array


def follow(keep: Array, change: Array) -> Array:
    """The level at the end of each step. The first change includes the starting level."""
    levels, level = [], 0.0
    for kept, added in zip(keep.tolist(), change.tolist(), strict=True):
        level = kept * level + added
        levels.append(level)
    return np.array(levels)


def attainable(
    keep: Array, least: Array, most: Array, floor: Array, ceiling: Array
) -> tuple[Array, Array]:
    """The floor and ceiling, given way just enough for changes from `least` to `most` to meet them.

    A level that starts outside them is thus held to the quickest way back.
    """
    # Solvers need some room inside the bounds.
    room = 1e-5 * float(np.max(most - least))
    floors, ceilings = [], []
    lowest = highest = 0.0
    rows = np.column_stack([keep, least, most, floor, ceiling]).tolist()
    for kept, fall, rise, bottom, top in rows:
        lowest, highest = kept * lowest + fall, kept * highest + rise
        slack = room if rise > fall else 0.0
        bottom, top = min(bottom, highest - slack), max(top, lowest + slack)
        lowest, highest = max(lowest, bottom), min(highest, top)
        floors.append(bottom)
        ceilings.append(top)
    return np.array(floors), np.array(ceilings)
