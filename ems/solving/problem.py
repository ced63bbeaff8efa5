"""A convex problem as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array

Indices: TypeAlias = NDArray[np.intp]

EQUAL, AT_MOST, CONE, PRICED = range(4)
"""The senses of a row. A priced row is an equality whose multiplier is wanted."""


class Entries(NamedTuple):
    """The non-zero entries of a matrix."""

    rows: Indices
    columns: Indices
    values: Array


@dataclass(frozen=True)
class Problem:
    """A convex problem with a diagonal quadratic cost.

    Minimise slope·x + ½·curvature·x², with x between its bounds and each row in its sense.

    Consecutive cone rows of `rhs − matrix·x` form second-order cones of the sizes in `cones`.
    """

    slope: Array
    curvature: Array
    lower: Array
    upper: Array
    scale: Array
    """The rough size of each variable."""
    matrix: Entries
    rhs: Array
    senses: Indices
    cones: Indices
    names: Mapping[str, Indices]

    def weighted(self, weight: float) -> Self:
        return replace(self, slope=weight * self.slope, curvature=weight * self.curvature)

    def widened(
        self, slope: Array, lower: Array | float, upper: Array | float, scale: Array | float
    ) -> tuple[Self, Indices]:
        """The problem with further variables at a linear cost, and their columns."""
        none = np.zeros(slope.size)
        widened = replace(
            self,
            slope=np.append(self.slope, slope),
            curvature=np.append(self.curvature, none),
            lower=np.append(self.lower, none + lower),
            upper=np.append(self.upper, none + upper),
            scale=np.append(self.scale, none + scale),
        )
        return widened, self.slope.size + np.arange(slope.size)

    def constrained(self, sense: int, rhs: Array, *terms: tuple[Indices, Array | float]) -> Self:
        """The problem with a further row for each value of `rhs`.

        A term is columns and their factors. Its last axis is by row, and any others are summed.
        """
        rows, blocks = self.rhs.size + np.arange(rhs.size), [self.matrix]
        for columns, factors in terms:
            blocks.append(Entries(*map(np.ravel, np.broadcast_arrays(rows, columns, factors))))
        return replace(
            self,
            matrix=Entries(*map(np.concatenate, zip(*blocks, strict=True))),
            rhs=np.append(self.rhs, rhs),
            senses=np.append(self.senses, np.full(rhs.size, sense)),
        )

    def named(self, x: Array) -> dict[str, Array]:
        return {name: x[columns] for name, columns in self.names.items()}


def joined_names(parts: Sequence[Problem]) -> list[dict[str, Indices]]:
    """By part: the columns of its named variables once the parts are joined."""
    return [
        {name: first + columns for name, columns in part.names.items()}
        for part, first in zip(parts, _first_columns(parts), strict=False)
    ]


def _first_columns(parts: Sequence[Problem]) -> Indices:
    return np.cumsum([0, *(part.slope.size for part in parts)])


def join(parts: Sequence[Problem], balances: Entries, count: int) -> Problem:
    """The parts side by side, tied by `count` priced rows that each sum to zero."""
    columns = _first_columns(parts)
    rows = np.cumsum([0, *(part.rhs.size for part in parts)])
    blocks = [
        Entries(part.matrix.rows + row, part.matrix.columns + column, part.matrix.values)
        for part, row, column in zip(parts, rows, columns, strict=False)
    ]
    blocks.append(balances._replace(rows=balances.rows + rows[-1]))
    return Problem(
        slope=np.concatenate([part.slope for part in parts]),
        curvature=np.concatenate([part.curvature for part in parts]),
        lower=np.concatenate([part.lower for part in parts]),
        upper=np.concatenate([part.upper for part in parts]),
        scale=np.concatenate([part.scale for part in parts]),
        matrix=Entries(*map(np.concatenate, zip(*blocks, strict=True))),
        rhs=np.concatenate([*(part.rhs for part in parts), np.zeros(count)]),
        senses=np.concatenate([*(part.senses for part in parts), np.full(count, PRICED)]),
        cones=np.concatenate([part.cones for part in parts]),
        names={},
    )
