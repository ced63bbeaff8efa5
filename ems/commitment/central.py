"""The reference for sharing a request: every building in one problem, with all its costs."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ems.commitment.request import Request
from ems.horizon import Array
from ems.planning.device_model import DeviceModel


def share_centrally(
    request: Request,
    models: Mapping[str, DeviceModel],
    baseline_kw: Mapping[str, Array],
    weights: Mapping[str, float],
) -> dict[str, Array]:
    """The changes with the least weighted sum of the buildings' costs; none if it finds none."""
    steps, side = request.horizon.steps, np.sign(request.kw)
    changes, costs, constraints = {}, [], []
    for name, model in models.items():
        p = cp.Variable(steps)
        given = {key: cp.Constant(figure) for key, figure in model.figures.items()}
        stated = model.device.statement(p, given)
        changes[name] = p - baseline_kw[name][:steps]
        earned = (request.price * model.outlook.hours) @ changes[name]
        costs.append(weights.get(name, 1.0) * (stated.cost - earned))
        constraints += [*stated.constraints, *(margin >= 0 for margin in stated.goals)]
    constraints.append(cp.multiply(side, sum(changes.values())) <= np.abs(request.kw))
    problem = cp.Problem(cp.Minimize(sum(costs)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return {}
    return {name: side * np.maximum(side * kw.value, 0) for name, kw in changes.items()}
