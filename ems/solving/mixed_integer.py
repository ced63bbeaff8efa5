"""Solves a problem in which some variables are zero or at their scale, by HiGHS.

HiGHS takes linear problems only, so squares and cones are replaced by their tangents.
"""

import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ems.horizon import Array
from ems.solving.problem import AT_MOST, CONE, Indices, Problem

_TANGENTS = np.array([-1, -0.4, -0.12, 0, 0.12, 0.4, 1])
"""Around the known point, as shares of a variable's scale."""
_FAR = 1e4
_MOST_NODES = 300
"""It bounds the time, and unlike a time limit gives the same answer on every machine."""
_HIGHS = threading.Lock()  # Its threads are shared by the whole process.


class Distance(NamedTuple):
    """A cost on each unit by which some variables are below a centre, and above it."""

    columns: Indices
    centre: Array | float
    below: Array | float
    above: Array | float


def solve_whole(
    problem: Problem, whole: Indices, near: Array, distance: Distance | None, gap: float
) -> Array | None:
    """The best solution found, within the share `gap` of the optimum if the nodes suffice.

    The tangents are at and around the point `near`.
    """
    scale, size = problem.scale, problem.scale.size
    rows, columns, values = problem.matrix
    matrix = sparse.csr_array((values * scale[columns], (rows, columns)), (problem.rhs.size, size))
    near, every = near / scale, sparse.eye_array(size, format="csr")
    linear = (problem.senses != CONE) & np.isfinite(problem.rhs)
    rhs = problem.rhs[linear]
    blocks: list[tuple[sparse.csr_array, Array | float, Array]]
    blocks = [(matrix[linear], np.where(problem.senses[linear] == AT_MOST, -np.inf, rhs), rhs)]
    if problem.cones.size:
        coned = problem.senses == CONE
        faces = _faces(problem.cones, problem.rhs[coned] - matrix[coned] @ near)
        blocks.append((faces @ matrix[coned], -np.inf, faces @ problem.rhs[coned]))

    # Each further variable lies above some lines in one of the problem's own.
    curved = np.flatnonzero(problem.curvature)
    points, bend = near[curved] + _TANGENTS[:, None], (problem.curvature * scale**2)[curved]
    lines = [(curved, points, -(points**2) / 2, bend)]
    if distance:
        centre = distance.centre / scale[distance.columns]
        for way, cost in (-1, distance.below), (1, distance.above):
            slopes = np.outer([way, 0], np.ones(centre.size))
            lines.append(
                (distance.columns, slopes, -slopes * centre, cost * scale[distance.columns])
            )
    cost = np.concatenate([problem.slope * scale, *(line[3] for line in lines)])
    constraints = [_constraint(*block, cost.size) for block in blocks]
    first = size
    for chosen, slopes, offsets, _ in lines:
        above = sparse.eye_array(chosen.size, cost.size, k=first)
        for slope, offset in zip(slopes, offsets, strict=True) if chosen.size else ():
            line = _widened(sparse.diags_array(slope) @ every[chosen], cost.size)
            constraints.append(LinearConstraint(line - above, -np.inf, -offset))
        first += chosen.size

    free, is_whole = np.full(cost.size - size, np.inf), np.isin(np.arange(cost.size), whole)
    # Beyond its last tangent a square no longer holds a variable in.
    low, high = ((end / scale).clip(-_FAR, _FAR) for end in (problem.lower, problem.upper))
    bounds = Bounds(np.append(low, -free), np.append(high, free))
    unit = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
    with _HIGHS:
        found = milp(
            cost / unit, constraints=constraints, integrality=is_whole, bounds=bounds,
            options={"mip_rel_gap": gap, "node_limit": _MOST_NODES},
        )  # fmt: skip
    return None if found.x is None else np.asarray(found.x[:size] * scale)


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


def _constraint(
    matrix: sparse.csr_array, low: Array | float, high: Array, width: int
) -> LinearConstraint:
    largest = abs(matrix).max(axis=1).toarray().ravel()
    largest[largest == 0] = 1.0
    scaled = _widened(sparse.diags_array(1 / largest) @ matrix, width)
    return LinearConstraint(scaled, low / largest, high / largest)


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.resize(matrix.shape[0], width)
    return matrix
