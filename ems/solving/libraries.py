"""The solvers that need no guess, each set up once for a problem and then updated in place."""

import signal
import threading
from typing import Any, ClassVar, NamedTuple

import clarabel
import numpy as np
import osqp
import piqp
from scipy import sparse

from ems.horizon import Array
from ems.solving.presolve import Reduced
from ems.solving.problem import AT_MOST, CONE

# OSQP takes over SIGINT while it solves. Two solves at once would never give it back.
_OSQP_LOCK = threading.Lock()


class Point(NamedTuple):
    """A solution and its multipliers, which are positive on an upper limit."""

    x: Array
    rows: Array
    bounds: Array


class Piqp:
    """PIQP, an interior-point method, for problems without cones."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._unequal = reduced, reduced.senses == AT_MOST
        self._curvature: Array | None = None
        self._solver = piqp.SparseSolver()
        self._solver.settings.max_iter = 60

    def solve(self, slope: Array, curvature: Array) -> Point | None:
        reduced, solver, unequal = self._reduced, self._solver, self._unequal
        if self._curvature is None:
            solver.setup(
                _diagonal(curvature), slope,
                _rows(reduced, ~unequal), reduced.rhs[~unequal],
                _rows(reduced, unequal), None, reduced.rhs[unequal],
                reduced.lower, reduced.upper,
            )  # fmt: skip
        elif curvature is self._curvature:
            solver.update(c=slope)
        else:
            solver.update(P=_diagonal(curvature), c=slope)
        self._curvature = curvature
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        result, rows = solver.result, np.empty(unequal.size)
        rows[~unequal], rows[unequal] = result.y, result.z_u
        return Point(result.x.copy(), rows, result.z_bu - result.z_bl)


class Clarabel:
    """Clarabel, an interior-point method, for cones and for a second opinion."""

    def __init__(self, reduced: Reduced) -> None:
        unequal, coned = reduced.senses == AT_MOST, reduced.senses == CONE
        self._groups = groups = [~(unequal | coned), unequal, coned]
        self._capped, self._floored = np.isfinite(reduced.upper), np.isfinite(reduced.lower)
        identity = sparse.eye_array(reduced.columns.size, format="csr")
        blocks = [(_rows(reduced, group), reduced.rhs[group]) for group in groups]
        blocks[2:2] = [
            (identity[self._capped], reduced.upper[self._capped]),
            (-identity[self._floored], -reduced.lower[self._floored]),
        ]
        self._sizes = sizes = [rhs.size for _, rhs in blocks]
        self._constraints = (
            sparse.csc_matrix(sparse.vstack([matrix for matrix, _ in blocks])),
            np.concatenate([rhs for _, rhs in blocks]),
            [
                clarabel.ZeroConeT(sizes[0]),
                clarabel.NonnegativeConeT(sum(sizes[1:4])),
                *map(clarabel.SecondOrderConeT, reduced.cones.tolist()),
            ],
        )
        self._solver: Any = None
        self._curvature: Array | None = None

    def solve(self, slope: Array, curvature: Array) -> Point | None:
        if curvature is self._curvature:
            self._solver.update(q=slope)
        else:
            settings = clarabel.DefaultSettings()
            settings.verbose = settings.presolve_enable = settings.input_sparse_dropzeros = False
            settings.direct_solve_method = "qdldl"
            self._solver = clarabel.DefaultSolver(
                _diagonal(curvature), slope, *self._constraints, settings
            )
        self._curvature = curvature
        found = self._solver.solve()
        if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        equal, unequal, capped, floored, coned = np.split(found.z, np.cumsum(self._sizes)[:-1])
        rows, bounds = np.empty(self._groups[0].size), np.zeros(slope.size)
        for group, multipliers in zip(self._groups, (equal, unequal, coned), strict=True):
            rows[group] = multipliers
        bounds[self._capped] += capped
        bounds[self._floored] -= floored
        return Point(np.array(found.x), rows, bounds)


class Osqp:
    """OSQP, a first-order method, for problems without cones.

    It starts from its last solution, and needs no room inside the limits, as the other two do.
    """

    settings: ClassVar[dict[str, float]] = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 20_000}

    def __init__(self, reduced: Reduced) -> None:
        rows, columns, values = reduced.matrix
        count, every = reduced.rhs.size, np.arange(reduced.columns.size)
        places = np.append(rows, count + every), np.append(columns, every)
        floor = np.where(reduced.senses == AT_MOST, -np.inf, reduced.rhs)
        self._constraints = (
            sparse.csc_matrix((np.append(values, np.ones(every.size)), places)),
            np.append(floor, reduced.lower),
            np.append(reduced.rhs, reduced.upper),
        )
        self._solver: Any = None
        self._curvature: Array | None = None

    def solve(self, slope: Array, curvature: Array) -> Point | None:
        if self._solver is None:
            self._solver = osqp.OSQP(algebra="builtin")
            self._solver.setup(
                _diagonal(curvature), slope, *self._constraints, verbose=False, **self.settings
            )
        elif curvature is self._curvature:
            self._solver.update(q=slope)
        else:
            self._solver.update(q=slope, Px=curvature)
        self._curvature = curvature
        with _OSQP_LOCK:
            found = self._solver.solve(raise_error=False)
        if found.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            signal.raise_signal(signal.SIGINT)  # The Ctrl-C was meant for the process.
        if found.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
            return None
        return Point(found.x.copy(), *np.split(found.y, [found.y.size - slope.size]))


class RoughOsqp(Osqp):
    """OSQP, stopped once it shows which limits bind. The active set then makes that exact."""

    settings: ClassVar[dict[str, float]] = {
        "eps_abs": 1e-4, "eps_rel": 1e-4, "max_iter": 2000, "check_dualgap": False,
        # The presolve has scaled the problem, and a small one is cheap to check and to factorise.
        "scaling": 0, "check_termination": 10, "adaptive_rho_interval": 10,
    }  # fmt: skip


def _diagonal(values: Array) -> Any:
    places = np.arange(values.size + 1)
    return sparse.csc_matrix((values, places[:-1], places), (values.size, values.size))


def _rows(reduced: Reduced, chosen: Any) -> Any:
    rows, columns, values = reduced.matrix
    kept = chosen[rows]
    return sparse.csc_matrix(
        (values[kept], ((np.cumsum(chosen) - 1)[rows[kept]], columns[kept])),
        (int(chosen.sum()), reduced.columns.size),
    )
