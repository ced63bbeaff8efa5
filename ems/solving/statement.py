"""How a model is stated: cvxpy expressions over named figures, so that it compiles only once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from ems.horizon import Array

Figures: TypeAlias = dict[str, Array | float]
"""Every number in a model. One whose name ends in `_cost` is never negative."""

Symbols: TypeAlias = Mapping[str, cp.Expression]
"""A cvxpy parameter for each figure. A term whose figures are absent is left out."""


class Objective(Enum):
    """What is minimised. A site that cannot do all that is asked goes through the three in turn."""

    BALANCE = auto()
    """The squared breach of the site's limits, with every device's costs and goals set aside."""
    GOALS = auto()
    """The kWh by which devices miss their goals, within the site's limits."""
    COST = auto()


@dataclass
class Statement:
    """A convex cost and its constraints, within cvxpy's rules for parameters (DPP).

    Variables are in kW or kWh, so that one factor scales them all. Those with a name can be read
    from a solution.
    """

    cost: cp.Expression
    constraints: list[cp.Constraint]
    goals: list[cp.Expression] = field(default_factory=list)
    """Margins in kWh that stay at or above zero, unless the site cannot balance otherwise."""

    def __add__(self, other: "Statement") -> "Statement":
        constraints, goals = self.constraints + other.constraints, self.goals + other.goals
        return Statement(self.cost + other.cost, constraints, goals)


@dataclass(frozen=True)
class Repair:
    """A way to bring a device's convex model closer to the device."""

    needed: bool
    """The schedule cannot be followed. Otherwise it can, and a cheaper one may exist."""
    choices: Sequence[Figures]
    """Figures to add to the model; the first that leaves a solution is taken."""


def previous(series: cp.Expression) -> cp.Expression:
    """Each step's predecessor, with zero before the first."""
    return cp.hstack([cp.Constant([0.0]), series])[:-1]


def working_sizes(sizes_kw: Sequence[float]) -> Array:
    """Sizes to scale and divide by: that of a device with no power at all is not zero."""
    return np.array(sizes_kw, dtype=float).clip(min=0.01)
