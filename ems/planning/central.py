"""The reference: every device and the network in one problem, with all costs in one place."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ems.devices.base import Device
from ems.devices.inputs import Outlook
from ems.grid.connection import Grid
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.network.feeder import Flows
from ems.network.groups import SharedLimits
from ems.network.topology import Network
from ems.plan import NoPlan, Plan
from ems.planning.device_model import DeviceModel
from ems.planning.site_model import BREACH_WEIGHTS, SiteModel
from ems.planning.weights import Weights
from ems.solving.mixed_integer import Distance, solve_whole
from ems.solving.problem import Entries, Problem, join
from ems.solving.solver import solve_once
from ems.solving.statement import Objective, working_sizes

_MOST_SOLVES = 40
_MOST_TURNS = 5
_GAP = 2e-3
_GOAL_PRICE, _BREACH_PRICE = 1e3, 1e5
"""In usual prices, for on/off choices on a site that cannot do all that is asked."""


class Placed(NamedTuple):
    """A device with its bus and its size."""

    device: Device
    bus: str | None
    size_kw: float


@dataclass(frozen=True)
class _Solution:
    devices: list[dict[str, Array]]
    power: Array
    prices: Array
    flows: Flows
    invented_kw: float
    """The most by which the model's import differs from the power flow's."""
    tolerance_kw: float


class CentralPlanner:
    """A planner that solves the whole site as one problem.

    Keep one for a closed loop: its models compile on the first plan only.
    """

    def __init__(
        self,
        grid: Grid,
        network: Network | None,
        devices: Mapping[str, Placed],
        weights: Weights,
        shared: SharedLimits | None = None,
    ) -> None:
        self._devices, self._weights = devices, weights
        self._sizes = working_sizes([placed.size_kw for placed in devices.values()])
        buses = {name: placed.bus for name, placed in devices.items()}
        size_kw = float(self._sizes.sum()) or 1.0
        self._site = SiteModel(grid, network, buses, size_kw, weights, shared)

    def plan(
        self, outlooks: Mapping[str, Outlook], grid_outlook: GridOutlook, best_effort: bool = False
    ) -> Plan:
        """Raises NoPlan if the site's limits cannot hold, unless a best effort is asked for.

        The plan's warnings include each device's shortfalls, after its name.
        """
        self._site.open(grid_outlook)
        outlooks = {
            n: replace(one, end_price=grid_outlook.end_price, islanded=grid_outlook.islanded)
            for n, one in outlooks.items()
        }
        models = [
            DeviceModel(device, outlooks[name], size, self._weights.of(device))
            for (name, (device, *_)), size in zip(self._devices.items(), self._sizes, strict=True)
        ]
        if any(model.is_open for model in models):
            self._choose(models)
        found = self._settle(models, Objective.COST) or self._rescue(models, best_effort)
        plan = self._site.plan(found.power, found.prices)
        shortfalls = [
            f"{name} {shortfall}"
            for name, placed in self._devices.items()
            for shortfall in placed.device.shortfalls(plan.p_kw[name], outlooks[name])
        ]
        return replace(plan, warnings=plan.warnings + shortfalls)

    def _choose(self, models: list[DeviceModel]) -> None:
        """Fix every on/off choice, by one mixed-integer solve near the convex solution."""
        site = self._site
        for objective in Objective.COST, Objective.BALANCE:
            self._settle(models, objective)
            parts = self._parts(models, objective, None)
            starts, distance = np.cumsum([0, *(part.slope.size for part in parts)]), None
            if (convex := solve_once(self._joined(models, parts))) is None:
                continue
            if objective is Objective.BALANCE:
                usual = float(np.abs(site.tariff()[0]).mean()) or 1.0
                parts[1:] = self._parts(models, Objective.COST, None)[1:]
                for model, part in zip(models, parts[1:], strict=True):
                    model.soften_goals(part, _GOAL_PRICE * usual)
                parts[0].curvature[:] = 0.0
                breaches = (parts[0].names.get(f"{name}_breach", ()) for name in BREACH_WEIGHTS)
                columns, dear = np.concatenate([*breaches]).astype(np.intp), _BREACH_PRICE * usual
                distance = Distance(columns, 0.0, dear, dear)
            placed = list(zip(parts, starts[:-1], strict=True))
            whole = np.concatenate(
                [at + part.names["on"] for part, at in placed if "on" in part.names]
            )
            x = solve_whole(self._joined(models, parts), whole, convex[0], distance, _GAP)
            if x is not None:
                for model, (part, at) in zip(models, placed[1:], strict=True):
                    model.fix(part.named(x[at:]))
                return
        raise NoPlan("the solver found no on/off schedules; check the site for extreme values")

    def _rescue(self, models: list[DeviceModel], best_effort: bool) -> _Solution:
        """Keep the site's limits first, then the devices' goals, and only then save money."""
        idle = np.zeros((2, len(models), self._site.hours.size))
        unloaded = _Solution([], idle, 0 * self._site.tariff(), self._site.flows(idle), 0.0, 0.0)
        found = self._settle(models, Objective.BALANCE, unloaded)
        if found is None:
            raise NoPlan("the solver found no schedules; check the site for extreme values")
        self._site.concede(found.flows, found.tolerance_kw, best_effort)
        found = self._settle(models, Objective.GOALS, found) or found
        for model, solution in zip(models, found.devices, strict=True):
            model.concede(solution)
        self._site.concede(found.flows, found.tolerance_kw, best_effort=True)
        unpriced = replace(found, prices=self._site.tariff())
        return self._settle(models, Objective.COST, unpriced) or unpriced

    def _settle(
        self, models: list[DeviceModel], objective: Objective, known: _Solution | None = None
    ) -> _Solution | None:
        """Solve and repair until the devices and the lines can do what the model says.

        Where the cones lead to no sound solution, the lines' tangent at `known` is tried.
        """
        site, sound, turns = self._site, None, 0
        found, on_tangent = self._solve(models, objective, None), False
        for _ in range(_MOST_SOLVES):
            if found is None and sound is None and known is not None and site.feeder.lines:
                found, known = self._solve(models, objective, known), None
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
                for model, solution in zip(models, found.devices, strict=True)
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
                if found := self._solve(models, objective, last if on_tangent else None):
                    break
        return sound

    def _parts(
        self, models: list[DeviceModel], objective: Objective, tangent_at: _Solution | None
    ) -> list[Problem]:
        """The network's problem, and then each device's."""
        site = self._site
        network = site.problem(
            objective, (tangent_at.flows, tangent_at.prices) if tangent_at else None
        )
        return [network, *(model.problem(objective, with_q=site.parts == 2) for model in models)]

    def _joined(self, models: list[DeviceModel], parts: list[Problem]) -> Problem:
        site, steps = self._site, self._site.hours.size
        starts = np.cumsum([part.slope.size for part in parts])
        delivered = site.delivered(parts[0])
        rows = np.arange(delivered.size).reshape(site.parts, -1, steps)
        terms = [Entries(rows.ravel(), delivered, np.ones(delivered.size))]
        for model, part, start, bus in zip(
            models, parts[1:], starts[:-1], site.node_of, strict=True
        ):
            reactive = ("q", 1.0) if "q" in part.names else ("p", model.device.kvar_per_kw)
            for row, (name, share) in zip(rows[:, bus], [("p", 1.0), reactive], strict=False):
                terms.append(Entries(row, start + part.names[name], np.full(steps, -share)))
        balances = Entries(*map(np.concatenate, zip(*terms, strict=True)))
        return join(parts, balances, delivered.size)

    def _solve(
        self, models: list[DeviceModel], objective: Objective, tangent_at: _Solution | None
    ) -> _Solution | None:
        site, steps = self._site, self._site.hours.size
        parts = self._parts(models, objective, tangent_at)
        if (solved := solve_once(self._joined(models, parts))) is None:
            return None
        pieces = np.split(solved[0], np.cumsum([part.slope.size for part in parts[:-1]]))
        modelled, *devices = (part.named(x) for part, x in zip(parts, pieces, strict=True))
        power = np.zeros((2, len(models), steps))
        for number, (model, found) in enumerate(zip(models, devices, strict=True)):
            power[:, number] = found["p"], found.get("q", model.device.kvar_per_kw * found["p"])
        flows = site.flows(power)
        invented = float(np.abs(modelled["import"] - flows.grid_p_kw).max())
        prices = solved[1].reshape(site.parts, -1, steps) / site.hours
        return _Solution(devices, power, prices, flows, invented, site.tolerance_kw(power[0]))
