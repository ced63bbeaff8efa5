"""A level that power fills or drains, such as a charge or a temperature.

In each step, level = keep·(the level before) + change.
"""

import numpy as np
from numpy.typing import NDArray

from ems.devices.capabilities import EnergyValue
from ems.horizon import Array


def carry_back(
    at_once: EnergyValue,
    at_end: tuple[float, float],
    full: NDArray[np.bool_],
    empty: NDArray[np.bool_],
    keep: float = 1.0,
    earned: EnergyValue | None = None,
) -> EnergyValue:
    """Each step's best use of a kWh more, and cheapest way to make up one less, then or later.

    A kWh more cannot be carried past a step that ends full, nor one less past one that ends empty.
    `earned` is what a kWh more or less gains by being held at the end of each step.
    """
    value, (more, less) = EnergyValue(*np.zeros((2, full.size))), at_end
    for step in reversed(range(full.size)):
        if earned:
            more, less = more + earned.more[step], less + earned.less[step]
        value.more[step] = more = max(at_once.more[step], -np.inf if full[step] else more)
        value.less[step] = less = min(at_once.less[step], np.inf if empty[step] else less)
        more, less = keep * more, keep * less
    return value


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
