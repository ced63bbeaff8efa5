"""The coordinator's part of a plan: the grid, the lines and their limits. It holds no device."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ems.grid.connection import Grid
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.network.branch_flow import BranchFlow
from ems.network.feeder import Complex, Feeder, Flows
from ems.network.limits import NetworkLimits, power_tolerance_kw
from ems.network.powerflow import checked_flows
from ems.network.topology import Network
from ems.plan import NoPlan, Plan
from ems.planning.weights import Weights
from ems.solving.compiler import Compiler
from ems.solving.problem import Indices, Problem
from ems.solving.statement import Figures, Objective, Statement, Symbols

_MOST_HALVINGS = 30
_VOLTAGE_WEIGHT = 0.03
"""Where limits must break, the balance of power comes before the voltage."""


class SiteModel:
    """The convex problem of the grid and the lines, and the check of a finished plan.

    Powers and prices are arrays by part (active, reactive), then bus or device, then step.

    Without a network there is one bus, and only the active part is planned.
    """

    def __init__(
        self,
        grid: Grid,
        network: Network | None,
        buses: Mapping[str, str | None],
        size_kw: float,
        weights: Weights,
    ) -> None:
        self.feeder = Feeder(network, grid, buses)
        self.parts = 2 if network else 1
        self._grid, self._names, self._size_kw = grid, list(buses), size_kw
        self._lines = BranchFlow(self.feeder, size_kw) if network else None
        self._grid_weight = weights.purchase
        self._loss_cost = weights.losses * network.loss_cost_per_kwh if network else 0.0
        self._compiler = Compiler(self.statement)

    def open(self, outlook: GridOutlook) -> None:
        """Begin a new plan."""
        self.outlook, self.hours = outlook, outlook.hours
        self.limits = self._true_limits = NetworkLimits.of(self.feeder, outlook)
        self.breached = False
        self.unscheduled_kva = self.feeder.by_bus(outlook.unmetered_kva, self.hours.size)
        """By bus: what is delivered beside the devices' schedules."""
        self.unscheduled_kva[0] -= outlook.island_reserve_kw
        self._inverted = (outlook.sell_price > outlook.buy_price) & (not outlook.islanded)
        self._exporting = self._inverted.astype(float)

    def tariff(self) -> Array:
        """The prices at every bus if no limit bound and the lines lost nothing."""
        prices = np.zeros((self.parts, self.feeder.lines + 1, self.hours.size))
        if not self.outlook.islanded:
            prices[0] = self._grid_weight * self.outlook.buy_price
        return prices

    def figures(self, objective: Objective) -> Figures:
        """The numbers for `statement`, with the lines as cones."""
        figures: Figures = {"elastic": 1.0} if objective is Objective.BALANCE else {}
        if objective is Objective.COST and not self.outlook.islanded:
            figures |= self._grid.figures(self.outlook, self._exporting)
        limits = self.limits
        figures |= {"p_low": limits.p_kw.low, "p_high": limits.p_kw.high}
        figures["unscheduled_p"] = self.unscheduled_kva.real.ravel()
        if self._lines:
            figures |= self._lines.figures(
                self.hours, self._loss_cost * (objective is Objective.COST)
            )
            figures["unscheduled_q"] = self.unscheduled_kva.imag.ravel()
            figures |= {"q_low": limits.q_kvar.low, "q_high": limits.q_kvar.high}
            figures["rise_low"] = self._lines.rise(limits.voltage_pu.low)
            figures["rise_high"] = self._lines.rise(limits.voltage_pu.high)
        return figures

    def problem(self, objective: Objective, tangent: tuple[Flows, Array] | None) -> Problem:
        """With the lines as cones, or as their tangents at these flows and prices."""
        figures = self.figures(objective)
        if self._lines and tangent:
            figures |= self._lines.tangent(tangent[0])
        problem = self._compiler.problem(self.hours.size, figures, self._size_kw)
        if self._lines and tangent:
            self._lines.bend(
                problem, *tangent, self.hours, self._loss_cost * (objective is Objective.COST)
            )
        # A breach as large as the site is priced at about 1 per kWh.
        for name, weight in ("p", 1.0), ("q", 1.0), ("rise", _VOLTAGE_WEIGHT):
            if (columns := problem.names.get(f"{name}_breach")) is not None:
                problem.curvature[columns] = weight * self.outlook.horizon.hours / self._size_kw
        return problem

    def delivered(self, problem: Problem) -> Indices:
        """The columns of the power that the devices deliver at each bus."""
        return np.concatenate([problem.names[name] for name in ("p", "q")[: self.parts]])

    def totals(self, power: Array) -> Array:
        """Sums by bus of an array by device."""
        return np.stack([self.feeder.gather @ part for part in power])

    def losses_kw(self, import_kw: Array, delivered_kw: Array) -> Array:
        """What the lines lose, if this import goes with this power by bus."""
        return np.asarray(import_kw + (delivered_kw + self.unscheduled_kva.real).sum(axis=0))

    def tolerance_kw(self, p_kw: Array) -> float:
        """How far a plan with these schedules, by device and step, may miss a limit on power."""
        return power_tolerance_kw(np.vstack([p_kw, self.unscheduled_kva.real.sum(axis=0)]))

    def flows(self, power: Array) -> Flows:
        return self.feeder.sweep(self._delivered_kva(power))

    def carried(self, power: Array, flows: Flows) -> Flows:
        """Flows that have a tangent: these, with less power in the steps where they collapse."""
        for _ in range(_MOST_HALVINGS):
            if flows.solved.all():
                break
            power = np.where(flows.solved, power, power / 2)
            flows = self.flows(power)
        return flows

    def cost(self, import_kw: Array, losses_kw: Array) -> float:
        """The weighted cost of the grid and the losses."""
        exchange = self._grid.cost(import_kw, self.outlook)
        return self._grid_weight * exchange + self._loss_cost * float(losses_kw @ self.hours)

    def turnover(self, import_kw: Array) -> float:
        """The weighted money paid to the grid and earned from it."""
        return self._grid_weight * self._grid.turnover(import_kw, self.outlook)

    def turn(self, import_kw: Array, tolerance_kw: float) -> bool:
        """Where selling pays more than buying costs, price the way that the power now flows."""
        flowing = self._inverted & (np.abs(import_kw) > tolerance_kw)
        exporting = np.where(flowing, import_kw < 0, self._exporting)
        before, self._exporting = self._exporting, exporting
        return bool(np.any(before != exporting))

    def concede(self, flows: Flows, tolerance_kw: float, best_effort: bool) -> None:
        """Accept flows that break the limits as little as any can, or raise NoPlan."""
        breaches = self.limits.breaches(flows, tolerance_kw)
        if breaches and not (best_effort and flows.solved.all()):
            raise NoPlan(f"the site cannot keep its limits: {'; '.join(breaches)}")
        self.breached |= bool(breaches)
        self.limits = self.limits.around(flows, tolerance_kw if breaches else 0.0)

    def plan(self, power: Array, prices: Array) -> Plan:
        """The plan for both parts of the devices' power. Raises NoPlan if it fails the AC check."""
        flows = checked_flows(self.feeder, self._delivered_kva(power))
        # The check leaves room for the two power flows to differ in their last digits.
        tolerance_kw = 1.01 * self.tolerance_kw(power[0])
        if self.limits.violation(flows, tolerance_kw) > 1.01:
            breaches = self._true_limits.breaches(flows, tolerance_kw)
            raise NoPlan(f"no plan passed the power flow check: {'; '.join(breaches)}")
        breaches = self._true_limits.breaches(flows, tolerance_kw) if self.breached else []
        warnings = [f"the site cannot keep its limits: {breach}" for breach in breaches]
        horizon, names, buses = self.outlook.horizon, self._names, self.feeder.buses
        if self._inverted.any():
            warnings.append(
                f"the selling price is above the buying price in {self._inverted.sum()} of the "
                f"steps, first at {horizon.clock(horizon.edges[self._inverted.argmax()])}, "
                "so the plan may not be the cheapest"
            )
        paid = np.zeros_like(power)
        paid[: self.parts] = prices[:, self.feeder.bus_of]
        return Plan(
            horizon=horizon,
            p_kw=dict(zip(names, power[0], strict=True)),
            q_kvar=dict(zip(names, power[1], strict=True)),
            price_p=dict(zip(names, paid[0], strict=True)),
            price_q=dict(zip(names, paid[1], strict=True)),
            grid_p_kw=flows.grid_p_kw,
            grid_q_kvar=flows.grid_q_kvar,
            losses_kw=flows.losses_kw,
            voltage_pu=dict(zip(buses, flows.voltage_pu, strict=False)),
            price=prices[0, 0],
            bus_price=dict(zip(buses, prices[0], strict=False)),
            warnings=warnings,
            remarks=frozenset(warnings[len(breaches) :]),
            within_limits=not breaches,
        )

    def statement(self, steps: int, given: Symbols) -> Statement:
        """Its variables `p` and `q` are the power delivered at each bus."""
        size = (self.feeder.lines + 1) * steps
        p, imported = cp.Variable(size, name="p"), cp.Variable(steps, name="import")
        limited = {"p": imported}
        if self._lines:
            q, limited["q"] = cp.Variable(size, name="q"), cp.Variable(steps)
            stated, limited["rise"] = self._lines.statement(
                [p + given["unscheduled_p"], q + given["unscheduled_q"]],
                [imported, limited["q"]],
                given,
            )
        else:
            stated = Statement(cp.Constant(0.0), [imported + p + given["unscheduled_p"] == 0])
        for name, variable in limited.items():
            kept: cp.Expression = variable
            if "elastic" in given:
                kept = variable - cp.Variable(variable.size, name=f"{name}_breach")
            stated.constraints += [kept >= given[f"{name}_low"], kept <= given[f"{name}_high"]]
        if "slope" in given:
            exchange = self._grid.statement(imported, given)
            stated.cost += self._grid_weight * exchange.cost
            stated.constraints += exchange.constraints
        return stated

    def _delivered_kva(self, power: Array) -> Complex:
        return np.asarray(self.feeder.gather @ (power[0] + 1j * power[1]) + self.unscheduled_kva)
