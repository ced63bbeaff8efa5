"""One device's part of one plan. The central solve and the device's controller both use it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from ems.devices.base import Device, Repair
from ems.devices.inputs import Outlook
from ems.horizon import Array
from ems.solving.compiler import Compiler
from ems.solving.problem import Problem
from ems.solving.statement import Figures, Objective, Statement, Symbols

_MOST_IMPROVEMENTS = 6


class DeviceModel:
    """One device's convex problem for one outlook, with any repairs made to it."""

    def __init__(self, device: Device, outlook: Outlook, size_kw: float, weight: float) -> None:
        self.device, self.outlook, self.weight = device, outlook, weight
        # The weight multiplies the whole of the device's cost, and must not scale a price.
        self.figures = device.figures(replace(outlook, end_price=outlook.end_price / (weight or 1)))
        self._size_kw = size_kw
        self._conceded: Array | float = 0.0
        self._revisions = 0

    def problem(self, objective: Objective, *, with_q: bool = False) -> Problem:
        """Its variables include `p`, and `q` within the device's rating if that is asked for."""
        figures, rating = self.figures, self.device.rating_kva
        if with_q and rating:
            figures = {**figures, "rating": rating}
        compiler = _compiler(type(self.device))
        problem = compiler.problem(self.outlook.horizon.steps, figures, self._size_kw)
        problem = problem.weighted(self.weight if objective is Objective.COST else 0.0)
        if (missed := problem.names.get("missed")) is not None:
            problem.lower[missed] = 0.0
            if objective is Objective.COST:
                problem.upper[missed] = self._conceded
            elif objective is Objective.GOALS:
                problem.slope[missed] = 1.0
        return problem

    def concede(self, solution: Mapping[str, Array]) -> None:
        """From now on, let it miss its goals by as much as this solution does."""
        if "missed" in solution:
            missed, noise = solution["missed"], 1e-6 * self._size_kw
            self._conceded = np.where(missed > noise, missed + 10 * noise, missed)

    def repair(self, solution: Mapping[str, Array]) -> Repair | None:
        repair = self.device.repair(solution, self.figures, self.outlook)
        return (
            repair if repair and (repair.needed or self._revisions < _MOST_IMPROVEMENTS) else None
        )

    def revise(self, change: Figures) -> None:
        """Take one of a repair's choices."""
        self.figures = {**self.figures, **change}
        self._revisions += 1


@cache
def _compiler(kind: type[Device]) -> Compiler:
    return Compiler(partial(_statement, kind))


def _statement(kind: type[Device], steps: int, given: Symbols) -> Statement:
    p = cp.Variable(steps, name="p")
    stated = kind.statement(p, given)
    constraints = list(stated.constraints)
    if stated.goals:
        margins = cp.hstack(stated.goals)
        constraints.append(margins + cp.Variable(margins.size, name="missed") >= 0)
    if "rating" in given:
        q = cp.Variable(steps, name="q")
        constraints.append(cp.SOC(given["rating"] * np.ones(steps), cp.vstack([p, q])))
    return replace(stated, constraints=constraints, goals=[])
