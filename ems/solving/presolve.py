"""Scales a problem to about 1, turns one-variable rows into bounds and drops what is settled.

A vehicle is away for most of a plan, so most of its problem goes.
"""

from dataclasses import dataclass

import numpy as np

from ems.horizon import Array
from ems.solving.problem import AT_MOST, CONE, EQUAL, Entries, Indices, Problem

_PASSES = 4
_SAME = 1e-10
_CONTRADICTION = 1e-7


@dataclass(frozen=True)
class Reduced:
    """What is left of a problem, in scaled variables. Its rows are in the original order."""

    columns: Indices
    settled: Array
    """The original variables, with zero for those that are left."""
    lower: Array
    upper: Array
    matrix: Entries
    rhs: Array
    senses: Indices
    cones: Indices
    row_scale: Array


def presolve(problem: Problem, varied: Indices) -> Reduced | None:
    """None if the bounds contradict each other. The costs of `varied` variables may change."""
    scale, senses, count = problem.scale, problem.senses, problem.rhs.size
    rows, columns, values = problem.matrix
    values = values * scale[columns]
    row_scale = _row_scale(problem, values)
    values, rhs = values / row_scale[rows], problem.rhs / row_scale
    lower, upper = problem.lower / scale, problem.upper / scale
    live, removable = np.isfinite(rhs), (senses == EQUAL) | (senses == AT_MOST)

    for remaining in reversed(range(_PASSES + 1)):
        fixed = upper - lower <= _SAME
        x = np.where(fixed, lower, 0.0)
        entries = np.flatnonzero(live[rows] & ~fixed[columns] & (values != 0))
        lengths = np.bincount(rows[entries], minlength=count)
        rest = rhs - np.bincount(rows, values * x[columns], minlength=count)
        single = removable & (lengths == 1)
        if not remaining or not single.any():
            break
        alone = entries[single[rows[entries]]]
        row, column, value = rows[alone], columns[alone], values[alone]
        bound, equal = rest[row] / value, senses[row] == EQUAL
        np.minimum.at(upper, column, np.where(equal | (value > 0), bound, np.inf))
        np.maximum.at(lower, column, np.where(equal | (value < 0), bound, -np.inf))
        live &= ~single

    empty = live & removable & (lengths == 0)
    broken = np.where(senses == EQUAL, np.abs(rest), -rest)[empty]
    if np.any(broken > _CONTRADICTION) or np.any(lower > upper + _CONTRADICTION):
        return None
    live &= ~empty

    # A variable in no row, at a linear cost, rests on a bound.
    idle = ~fixed & (problem.curvature == 0) & (problem.slope >= 0) & np.isfinite(lower)
    idle[columns[entries]] = idle[varied] = False
    x[idle] = lower[idle]
    left = ~(fixed | idle)
    matrix = Entries(
        (np.cumsum(live) - 1)[rows[entries]],
        (np.cumsum(left) - 1)[columns[entries]],
        values[entries],
    )
    return Reduced(
        np.flatnonzero(left), x * scale, lower[left], upper[left],
        matrix, rest[live], senses[live], problem.cones, row_scale[live],
    )  # fmt: skip


def _row_scale(problem: Problem, values: Array) -> Array:
    largest = np.zeros(problem.rhs.size)
    np.maximum.at(largest, problem.matrix.rows, np.abs(values))
    if problem.cones.size:
        # The rows of one cone must share a factor.
        coned, starts = problem.senses == CONE, np.cumsum(problem.cones) - problem.cones
        largest[coned] = np.repeat(np.maximum.reduceat(largest[coned], starts), problem.cones)
    return np.where(largest > 0, largest, 1.0)
