"""The site and a model of every device as one convex problem."""

from dataclasses import dataclass, replace

import numpy as np

from ems.horizon import Array
from ems.network.feeder import Flows
from ems.plan import NoPlan
from ems.planning.model import Model
from ems.planning.site_model import SiteModel
from ems.solving.problem import Entries, Problem, join, joined_names
from ems.solving.solver import solve_once
from ems.solving.statement import Objective

_MOST_SOLVES = 40
_MOST_TURNS = 5


@dataclass(frozen=True)
class Solution:
    """A solution of a joint problem, with its power flow."""

    site: dict[str, Array]
    devices: list[dict[str, Array]]
    power: Array
    prices: Array
    flows: Flows
    invented_kw: float
    """The most by which the model's import differs from the power flow's."""
    tolerance_kw: float


@dataclass
class JointProblem:
    """One plan's problem, from the devices' own models or from their bids."""

    site: SiteModel
    models: list[Model]

    def rescue(self, best_effort: bool) -> Solution:
        """Keep the site's limits first, then the devices' goals, and only then save money."""
        found = self.settle(Objective.BALANCE, self.unloaded())
        if found is None:
            raise NoPlan("the solver found no schedules; check the site for extreme values")
        self.site.concede(found.flows, found.tolerance_kw, best_effort)
        found = self.settle(Objective.GOALS, found) or found
        for model, solution in zip(self.models, found.devices, strict=True):
            model.concede(solution)
        self.site.concede(found.flows, found.tolerance_kw, best_effort=True)
        unpriced = replace(found, prices=self.site.tariff())
        return self.settle(Objective.COST, unpriced) or unpriced

    def settle(self, objective: Objective, known: Solution | None = None) -> Solution | None:
        """Solve and repair until the devices and the lines can do what the model says.

        Where the cones lead to no sound solution, the lines' tangent at `known` is tried.
        """
        site, sound, turns = self.site, None, 0
        found, on_tangent = self.solve(objective, None), False
        for _ in range(_MOST_SOLVES):
            if found is None and sound is None and known is not None and site.feeder.lines:
                found, known = self.solve(objective, known), None
            if found is None:
                break
            if objective is Objective.BALANCE and not found.flows.solved.all():
                return sound or found
            tolerance_kw = found.tolerance_kw
            violation = (
                0.0
                if objective is Objective.BALANCE
                else site.limits.violation(found.flows, tolerance_kw)
            )
            exact = found.invented_kw <= tolerance_kw / 10 and violation <= 0.5
            on_tangent |= not exact
            repairs = [
                (model, repair)
                for model, solution in zip(self.models, found.devices, strict=True)
                if (repair := model.repair(solution))
            ]
            if (
                violation <= 1
                and site.rules.are_stated
                and not any(repair.needed for _, repair in repairs)
            ):
                sound = found
            turned = turns < _MOST_TURNS and site.turn(found.flows, found.prices, tolerance_kw)
            turns += turned
            if (exact and not repairs and not turned) or not found.flows.solved.all():
                break
            last, found = found, None
            for choice in range(max((len(repair.choices) for _, repair in repairs), default=1)):
                for model, repair in repairs:
                    model.revise(repair.choices[min(choice, len(repair.choices) - 1)])
                if found := self.solve(objective, last if on_tangent else None):
                    break
        return sound

    def parts(
        self, objective: Objective, tangent_at: Solution | None, elastic: bool = False
    ) -> list[Problem]:
        """The network's problem, and then each device's."""
        site, tangent = self.site, (tangent_at.flows, tangent_at.prices) if tangent_at else None
        devices = (model.problem(objective, with_q=site.parts == 2) for model in self.models)
        return [site.problem(objective, tangent, elastic), *devices]

    def joined(self, parts: list[Problem]) -> Problem:
        """The parts side by side, tied by the balance of power at each node."""
        site, steps = self.site, self.site.hours.size
        delivered = site.delivered(parts[0])
        rows = np.arange(delivered.size).reshape(site.parts, -1, steps)
        terms = [Entries(rows.ravel(), delivered, np.ones(delivered.size))]
        devices = joined_names(parts)[1:]
        for model, columns, bus in zip(self.models, devices, site.node_of, strict=True):
            reactive = ("q", 1.0) if "q" in columns else ("p", model.kvar_per_kw)
            for row, (name, share) in zip(rows[:, bus], [("p", 1.0), reactive], strict=False):
                terms.append(Entries(row, columns[name], np.full(steps, -share)))
        balances = Entries(*map(np.concatenate, zip(*terms, strict=True)))
        return join(parts, balances, delivered.size)

    def solve(self, objective: Objective, tangent_at: Solution | None) -> Solution | None:
        """The convex problem's solution as it stands, with no repair."""
        parts = self.parts(objective, tangent_at)
        if (solved := solve_once(self.joined(parts))) is None:
            return None
        site = self.site
        prices = solved[1].reshape(site.parts, -1, site.hours.size) / site.hours
        return self.solution(parts, solved[0], prices)

    def solution(self, parts: list[Problem], x: Array, prices: Array) -> Solution:
        """The solution in which the joined parts' variables have the values `x`."""
        site = self.site
        modelled, *devices = (
            {name: x[at] for name, at in columns.items()} for columns in joined_names(parts)
        )
        power = np.zeros((2, len(devices), site.hours.size))
        for number, (model, found) in enumerate(zip(self.models, devices, strict=True)):
            p_kw = model.exact_kw(found["p"])
            power[:, number] = p_kw, found.get("q", model.kvar_per_kw * p_kw)
        flows = site.flows(power)
        invented = float(np.abs(modelled["import"] - flows.grid_p_kw).max())
        tolerance_kw = site.tolerance_kw(power[0])
        return Solution(modelled, devices, power, prices, flows, invented, tolerance_kw)

    def unloaded(self) -> Solution:
        """A stand-in in which no device moves. The lines always have a tangent there."""
        site = self.site
        idle = np.zeros((2, len(self.models), site.hours.size))
        return Solution({}, [], idle, 0 * site.tariff(), site.flows(idle), 0.0, 0.0)
