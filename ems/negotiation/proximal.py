"""A device's best schedule when each step adds slope·x + ½·curvature·x² to its own cost."""

from typing import NamedTuple

import numpy as np

from ems.horizon import Array
from ems.planning.device_model import DeviceModel
from ems.solving.solver import Solver
from ems.solving.statement import Objective


class Terms(NamedTuple):
    """What a round adds to a device's cost in each step: slope·x + ½·curvature·x²."""

    slope: Array
    curvature: Array


class ProximalOperator:
    """One device's subproblem, ADMM's x-update: its best schedule under a round's terms.

    It has a closed form where the steps are independent. Otherwise a solver is kept warm.
    """

    def __init__(self, model: DeviceModel, objective: Objective) -> None:
        self._model, self.objective = model, objective
        self._solvers: dict[bool, Solver] = {}
        self._on_circle = False

    def solve(self, active: Terms, reactive: Terms | None) -> dict[str, Array] | None:
        """The solution by name, with `p` and `q`. `reactive` is None where q is not scheduled."""
        device = self._model.device
        if reactive is not None and device.rating_kva:
            return self._within_rating(active, reactive, device.rating_kva)
        ratio = device.kvar_per_kw
        if reactive is not None and ratio:
            active = Terms(
                active.slope + ratio * reactive.slope,
                active.curvature + ratio**2 * reactive.curvature,
            )
        found = self._active_only(active)
        return found and {**found, "q": ratio * found["p"]}

    def _active_only(self, active: Terms) -> dict[str, Array] | None:
        if not self._model.device.is_box:
            return self._solver(with_q=False).solve(*active)
        slope, curvature = self._with_own_cost(active)
        return {"p": self._boxed(-slope / curvature)}

    def _within_rating(
        self, active: Terms, reactive: Terms, rating: float
    ) -> dict[str, Array] | None:
        wanted_q = -reactive.slope / reactive.curvature
        if self._model.device.is_box:
            # With q chosen best for each p the cost is convex in p, so clipping p is exact.
            p = self._boxed(_on_disc(self._with_own_cost(active), reactive, rating))
            found: dict[str, Array] | None = {"p": p}
        else:
            found = None if self._on_circle else self._active_only(active)
            if found is None or np.hypot(found["p"], wanted_q).max() > rating:
                found = self._solver(with_q=True).solve(*map(np.append, active, reactive))
        if found is None:
            return None
        room = np.sqrt(np.maximum(rating**2 - found["p"] ** 2, 0))
        self._on_circle = bool(np.any(np.abs(wanted_q) > room))
        return {**found, "q": np.minimum(np.maximum(wanted_q, -room), room)}

    def _with_own_cost(self, active: Terms) -> Terms:
        figures, weight = (
            self._model.figures,
            self._model.weight * (self.objective is Objective.COST),
        )
        return Terms(
            active.slope + weight * figures["slope"],
            active.curvature + 2 * weight * figures["square_cost"],
        )

    def _boxed(self, p: Array) -> Array:
        return np.minimum(np.maximum(p, self._model.figures["low"]), self._model.figures["high"])

    def _solver(self, with_q: bool) -> Solver:
        if with_q not in self._solvers:
            problem = self._model.problem(self.objective, with_q=with_q)
            varied = [problem.names[name] for name in ("p", "q")[: 1 + with_q]]
            self._solvers[with_q] = Solver(self._model.device.suits_osqp)
            self._solvers[with_q].load(problem, np.concatenate(varied))
        return self._solvers[with_q]


def _on_disc(active: Terms, reactive: Terms, radius: float) -> Array:
    """The best p with p² + q² ≤ radius², by Newton's method on the circle's multiplier."""
    slope, curvature = (np.stack(pair) for pair in zip(active, reactive, strict=True))
    multiplier = np.zeros(active.slope.size)
    for _ in range(50):
        point = -slope / (curvature + multiplier)
        length = np.hypot(*point)
        outside = np.maximum(length / radius - 1, 0)
        if outside.max() < 1e-9:
            break
        falling = (point**2 / (curvature + multiplier)).sum(axis=0)
        multiplier += outside * length**2 / np.maximum(falling, 1e-300)
    return np.asarray(point[0])
