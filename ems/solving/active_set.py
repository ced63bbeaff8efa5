"""Solves a quadratic problem by guessing that the same limits bind as last time.

From one round to the next they mostly do, and the answer is then one back-substitution. A wrong
guess is corrected a few times. An answer is given only if it meets the optimality conditions.
"""

import numpy as np
import qdldl
from scipy import sparse

from ems.horizon import Array
from ems.solving.presolve import Reduced
from ems.solving.problem import AT_MOST, Indices

_GUESSES = 8
_REGULARISATION = 1e-7
_TOLERANCE = 1e-7
_LOOSE = 1e30


class ActiveSet:
    """An active-set solver for a quadratic problem, started from the last solution.

    Holds the system [[curvature, Cᵀ], [C, 0]], where C is the rows and then the bounds.
    """

    def __init__(self, reduced: Reduced) -> None:
        self._size = size = reduced.columns.size
        self._pattern = reduced.matrix
        self._bounded = bounded = _bounded(reduced)
        rows = size + np.append(reduced.matrix.rows, reduced.rhs.size + np.arange(bounded.size))
        columns = np.append(reduced.matrix.columns, bounded)
        diagonal = np.arange(size + reduced.rhs.size + bounded.size)
        above, beside = np.append(columns, diagonal), np.append(rows, diagonal)
        self._order = np.lexsort((above, beside))
        starts = np.append(0, np.cumsum(np.bincount(beside)))
        self._upper = sparse.csc_matrix(
            (np.zeros(above.size), above[self._order], starts), (diagonal.size, diagonal.size)
        )
        self._diagonal = starts[1:] - 1
        self._rows, self._columns = np.append(rows, columns), np.append(columns, rows)
        self._factors: qdldl.Solver | None = None
        self._point = np.zeros(diagonal.size)
        self._side = np.zeros(diagonal.size - size)
        self._curvature = np.zeros(size)
        self.load(reduced)

    def fits(self, reduced: Reduced) -> bool:
        return (
            reduced.columns.size == self._size
            and reduced.rhs.size + self._bounded.size == self._side.size
            and np.array_equal(reduced.matrix.rows, self._pattern.rows)
            and np.array_equal(reduced.matrix.columns, self._pattern.columns)
            and np.array_equal(_bounded(reduced), self._bounded)
        )

    def load(self, reduced: Reduced) -> None:
        """Take the numbers of a problem that fits, and keep the guess."""
        values = np.append(reduced.matrix.values, np.ones(self._bounded.size))
        self._values = np.tile(values, 2)
        self._upper.data[:] = np.append(values, np.zeros(self._point.size))[self._order]
        floor = np.where(reduced.senses == AT_MOST, -np.inf, reduced.rhs)
        self._low = np.append(floor, reduced.lower[self._bounded]).clip(min=-_LOOSE)
        self._high = np.append(reduced.rhs, reduced.upper[self._bounded]).clip(max=_LOOSE)
        self._equal = self._low == self._high
        self._guess(self._side)

    def restart(self, x: Array, row_multipliers: Array, bound_multipliers: Array) -> None:
        """Take the guess from another solver's answer."""
        y = np.append(row_multipliers, bound_multipliers[self._bounded])
        self._point = np.append(x, y)
        level = self._product(self._point)[self._size :]
        self._guess(1.0 * (y > self._high - level) - (-y > level - self._low))

    def solve(self, slope: Array, curvature: Array) -> Array | None:
        size, start = self._size, self._point
        if curvature is not self._curvature:
            self._curvature, self._stale = curvature, True
        for _ in range(_GUESSES):
            factors = self._factorised()
            pull = _REGULARISATION * start
            point = factors.solve(np.concatenate((pull[:size] - slope, self._target - pull[size:])))
            for refined in (False, True):
                product = self._product(point)
                level, y = product[size:], point[size:]
                wrong = np.where(
                    self._binding,
                    y * self._side < -_TOLERANCE,
                    np.maximum(level - self._high, self._low - level) > _TOLERANCE,
                )
                if wrong.any():
                    break
                product[:size] += curvature * point[:size] + slope
                product[size:] = (level - self._target) * self._binding
                if np.abs(product).max() <= _TOLERANCE:
                    self._point = point
                    return np.asarray(point[:size])
                if refined:
                    return None
                point -= factors.solve(product)
            added = np.where(self._binding, 0.0, np.sign(level - self._high + _TOLERANCE))
            self._guess(np.where(wrong, added, self._side))
        return None

    def _guess(self, side: Array) -> None:
        """Each limit binds above (1), below (−1) or not at all. Equalities always bind."""
        self._side = np.where(self._equal, 0.0, side)
        self._binding = self._equal | (side != 0)
        self._target = np.where(side < 0, self._low, self._high) * self._binding
        self._stale = True

    def _factorised(self) -> qdldl.Solver:
        if self._stale:
            # A limit that does not bind keeps its place, so that the ordering is found only once.
            self._upper.data[self._diagonal] = np.append(
                self._curvature + _REGULARISATION,
                np.where(self._binding, -_REGULARISATION, -_LOOSE),
            )
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
            self._stale = False
        return self._factors

    def _product(self, point: Array) -> Array:
        weights = self._values * point[self._columns]
        return np.bincount(self._rows, weights, point.size).astype(float, copy=False)


def _bounded(reduced: Reduced) -> Indices:
    return np.flatnonzero(np.isfinite(reduced.lower) | np.isfinite(reduced.upper))
