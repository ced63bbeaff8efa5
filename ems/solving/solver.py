"""Solves one problem again and again, as the costs of some of its variables change."""

import numpy as np

from ems.horizon import Array
from ems.solving.active_set import ActiveSet
from ems.solving.libraries import Clarabel, Osqp, Piqp, RoughOsqp
from ems.solving.presolve import Reduced, presolve
from ems.solving.problem import PRICED, Indices, Problem

_LIBRARIES: tuple[type[Piqp | Clarabel | Osqp], ...] = (Piqp, Clarabel, Osqp)


class Solver:
    """A solver for one problem whose costs change from round to round.

    It tries the limits that bound last time, and then each library in turn.
    """

    def __init__(self, osqp_first: bool = False) -> None:
        self._order = (RoughOsqp, *_LIBRARIES) if osqp_first else _LIBRARIES
        self._guess: ActiveSet | None = None

    def load(self, problem: Problem, varied: Indices) -> None:
        """Take up a problem. Where it is shaped like the last, that one's solution is the start."""
        self._problem, self._varied = problem, varied
        self._reduced = reduced = presolve(problem, varied)
        self._libraries: dict[type, Piqp | Clarabel | Osqp] = {}
        self._added: Array | None = None
        if reduced is not None and self._guess is not None and self._guess.fits(reduced):
            self._guess.load(reduced)
        else:
            self._guess = None

    def solve(self, slope: Array, curvature: Array) -> dict[str, Array] | None:
        """The solution by name, with slope·x + ½·curvature·x² added for the varied variables."""
        problem, reduced = self._problem, self._reduced
        if reduced is None:
            return None
        if not reduced.columns.size:
            return problem.named(reduced.settled)
        if self._added is None or not np.array_equal(curvature, self._added):
            self._set_curvature(reduced, slope, curvature)
        whole = problem.slope.copy()
        whole[self._varied] += slope
        scaled = whole[reduced.columns] * self._slope_scale
        x = self._guess.solve(scaled, self._curvature) if self._guess else None
        if x is None:
            x = self._afresh(reduced, scaled)
        return None if x is None else problem.named(_restored(problem, reduced, x))

    def _set_curvature(self, reduced: Reduced, slope: Array, curvature: Array) -> None:
        problem, varied = self._problem, self._varied
        whole = problem.curvature.copy()
        whole[varied] += curvature
        scale = problem.scale[reduced.columns]
        unit = max(
            # The harmonic mean, so that the softest variables stay well above the tolerances.
            1 / float(np.mean(1 / (whole[varied] * problem.scale[varied] ** 2))),
            1e-3 * float(np.mean(np.abs(problem.slope[reduced.columns]) * scale)),
            1e-3 * float(np.mean(np.abs(slope) * problem.scale[varied])),
        )
        self._added, self._slope_scale = curvature, scale / unit
        self._curvature = whole[reduced.columns] * scale * self._slope_scale

    def _afresh(self, reduced: Reduced, slope: Array) -> Array | None:
        for library in (Clarabel,) if reduced.cones.size else self._order:
            if library not in self._libraries:
                self._libraries[library] = library(reduced)
            if (point := self._libraries[library].solve(slope, self._curvature)) is None:
                continue
            if reduced.cones.size:
                return point.x
            self._guess = self._guess or ActiveSet(reduced)
            self._guess.restart(*point)
            x = self._guess.solve(slope, self._curvature) if library is RoughOsqp else point.x
            if x is not None:
                return x
        return None


def solve_once(problem: Problem) -> tuple[Array, Array] | None:
    """The solution and the multipliers of the priced rows, if there is a solution."""
    reduced = presolve(problem, np.zeros(0, np.intp))
    if reduced is None:
        return None
    if not reduced.columns.size:
        return reduced.settled, np.zeros(np.sum(problem.senses == PRICED))
    scale = problem.scale[reduced.columns]
    slope = problem.slope[reduced.columns] * scale
    curvature = problem.curvature[reduced.columns] * scale**2
    sizes = np.abs(slope) + curvature
    unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    point = Clarabel(reduced).solve(slope / unit, curvature / unit)
    if point is None:
        return None
    multipliers = (point.rows * unit / reduced.row_scale)[reduced.senses == PRICED]
    return _restored(problem, reduced, point.x), multipliers


def _restored(problem: Problem, reduced: Reduced, x: Array) -> Array:
    whole = reduced.settled.copy()
    within = np.minimum(np.maximum(x, reduced.lower), reduced.upper)
    whole[reduced.columns] = within * problem.scale[reduced.columns]
    return whole
