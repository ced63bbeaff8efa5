"""Solves a problem in which some variables are whole multiples of their scale, by HiGHS.

HiGHS takes linear problems only. So a square is replaced by chords, and a cone by tangents.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ems.horizon import Array
from ems.solving.problem import AT_MOST, CONE, EQUAL, Indices, Problem

_KNOTS = np.array([0, 0.04, 0.15, 0.45, 1.0])
"""The ends of the chords on each side of the known point, as shares of a variable's scale."""
_HIGHS = threading.Lock()  # Its threads are shared by the whole process.
_MOST_NODES = 5000
"""A search that has found nothing by then gives up."""
_QUICK = {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
}


class Effort(NamedTuple):
    """When a search ends."""

    gap: float
    """The cost by which a solution may be above the lower bound."""
    nodes: int
    """Unlike a limit on time, this gives the same answer on a slow machine."""
    needs_solution: bool = False
    """Go on beyond the nodes while there is no solution."""
    is_quick: bool = True
    """Leave out restarts, strong branching and other work that pays only in a long search."""


class Found(NamedTuple):
    """The result of a search. Its costs are those of the linear problem."""

    x: Array | None
    cost: float
    bound: float
    """No solution costs less."""
    is_late: bool


def search(
    problem: Problem,
    whole: Indices,
    near: Array,
    start: Array,
    effort: Effort,
    must_stop: Callable[[bool], bool],
) -> Found:
    """The best solution that this effort finds. Squares and cones are exact at the point `near`.

    `start` has the values of the variables to start from, and NaN for any that are not known.
    `must_stop(may_end)` is asked many times a second. `may_end` is false while a solution is
    needed and there is none.
    """
    size, highs = problem.slope.size, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    unit = _load(highs, _with_chords(problem, near), whole, near)
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": effort.gap / unit}
    for name, value in (options | (_QUICK if effort.is_quick else {})).items():
        highs.setOptionValue(name, value)
    if (known := whole[np.isfinite(start[whole])]).size:
        highs.setSolution(
            known.size, known.astype(np.int32), (start / problem.scale)[known].round()
        )
    raised: list[BaseException] = []
    is_late = False

    def look(event: Any) -> None:
        nonlocal is_late
        may_end = bool(np.isfinite(event.data_out.mip_primal_bound)) or not effort.needs_solution
        try:
            is_late = is_late or must_stop(may_end)
        except BaseException as error:  # noqa: BLE001 (it cannot pass through HiGHS)
            raised.append(error)
        is_spent = event.data_out.mip_node_count >= (effort.nodes if may_end else _MOST_NODES)
        event.interrupt(is_late or is_spent or bool(raised))

    highs.cbMipInterrupt.subscribe(look)
    with _HIGHS:
        highs.run()
    if raised:
        raise raised[0]
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Found(None, np.inf, unit * info.mip_dual_bound, is_late)
    x = np.array(highs.getSolution().col_value[:size]) * problem.scale
    return Found(x, unit * info.objective_function_value, unit * info.mip_dual_bound, is_late)


def _with_chords(problem: Problem, near: Array) -> Problem:
    """Each squared variable becomes the known point plus pieces, each dearer than the last."""
    curved = np.flatnonzero(problem.curvature)
    if not curved.size:
        return problem
    bend, scale = problem.curvature[curved], problem.scale[curved]
    linear = replace(problem, curvature=np.zeros(problem.slope.size))
    lengths, middles = np.append(np.diff(_KNOTS)[:-1], np.inf), (_KNOTS[1:] + _KNOTS[:-1]) / 2
    terms: list[tuple[Indices, Array | float]] = [(curved, 1.0)]
    for way in -1, 1:
        for length, middle in zip(lengths, middles, strict=True):
            slope = bend * (way * near[curved] + middle * scale)
            linear, piece = linear.widened(slope, 0.0, length * scale, scale)
            terms.append((piece, -way))
    return linear.constrained(EQUAL, near[curved], *terms)


def _load(highs: highspy.Highs, problem: Problem, whole: Indices, near: Array) -> float:
    """Give HiGHS a linear problem scaled to about 1, and return the unit of its cost."""
    scale, (rows, columns, values) = problem.scale, problem.matrix
    shape = problem.rhs.size, scale.size
    matrix = sparse.csr_array((values * scale[columns], (rows, columns)), shape)
    kept = (problem.senses != CONE) & np.isfinite(problem.rhs)
    high = problem.rhs[kept]
    low, blocks = np.where(problem.senses[kept] == AT_MOST, -np.inf, high), [matrix[kept]]
    if problem.cones.size:
        coned = problem.senses == CONE
        at = problem.rhs[coned] - matrix[coned][:, : near.size] @ (near / scale[: near.size])
        faces = _faces(problem.cones, at)
        blocks.append(faces @ matrix[coned])
        high = np.append(high, faces @ problem.rhs[coned])
        low = np.append(low, np.full(faces.shape[0], -np.inf))
    matrix = sparse.csr_array(sparse.vstack(blocks))
    largest = abs(matrix).max(axis=1).toarray().ravel()
    largest[largest == 0] = 1.0
    matrix = sparse.csr_array(sparse.diags_array(1 / largest) @ matrix)
    matrix.eliminate_zeros()
    cost = problem.slope * scale
    unit = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
    is_whole = np.isin(np.arange(scale.size), whole).astype(np.int32)
    highs.passModel(
        scale.size, high.size, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0,
        cost / unit, problem.lower / scale, problem.upper / scale, low / largest, high / largest,
        matrix.indptr, matrix.indices, matrix.data, is_whole,
    )  # fmt: skip
    return unit


def _faces(cones: Indices, at: Array) -> sparse.csr_array:
    """Rows r with r·s ≥ 0 for any s in the cones: a box around each, and its tangent near `at`."""
    cone = np.repeat(np.arange(cones.size), cones)
    heads = (np.cumsum(cones) - cones)[cone]
    is_head, every = heads == np.arange(cone.size), sparse.eye_array(cone.size, format="csr")
    length = np.sqrt(np.bincount(cone, at**2 * ~is_head))[cone]
    normal = np.where(is_head, 1.0, -at / np.maximum(length, 1e-12))
    tangents = sparse.csr_array((normal, (cone, np.arange(cone.size))))
    sides = [every[heads[~is_head]] + way * every[~is_head] for way in (-1, 1)]
    return sparse.csr_array(sparse.vstack([tangents, *sides]))
