"""The coordinator's part of a plan: the grid, the lines and their limits. It holds no device."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ems.grid.connection import Grid
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.network.branch_flow import BranchFlow
from ems.network.feeder import Complex, Feeder, Flows, selection
from ems.network.groups import GridRule, SharedLimits
from ems.network.limits import NetworkLimits, power_tolerance_kw
from ems.network.powerflow import checked_flows
from ems.network.topology import Network
from ems.plan import NoPlan, Plan
from ems.planning.grid_rules import GridRules
from ems.planning.on_off import Pattern
from ems.planning.weights import Weights
from ems.solving.compiler import Compiler
from ems.solving.problem import Indices, Problem
from ems.solving.statement import Figures, Objective, Statement, Symbols

_MOST_HALVINGS = 30
BREACH_WEIGHTS = {"p": 1.0, "q": 1.0, "rise": 0.03, "group": 1.0, "line": 1.0}
"""Where limits must break, the balance of power comes before the voltage."""
_WISH_SHARE = 0.02
"""Of the usual price: how near to the grid's price a trade is taken to pay."""


class SiteModel:
    """The convex problem of the grid and the lines, and the check of a finished plan.

    Powers and prices are arrays by part (active, reactive), then node or device, then step. Devices
    share a node, and so a price, if they are at one bus and in the same groups. The first nodes are
    the buses, with the devices that are in no group.

    Without a network there is one bus, and only the active part is planned.
    """

    def __init__(
        self,
        grid: Grid,
        network: Network | None,
        buses: Mapping[str, str | None],
        size_kw: float,
        weights: Weights,
        shared: SharedLimits | None = None,
    ) -> None:
        self.feeder = Feeder(network, grid, buses)
        self._shared = shared or SharedLimits()
        self._members = members = self._shared.members(list(buses))
        places = list(zip(self.feeder.bus_of.tolist(), *members.tolist(), strict=True))
        bare = [(bus, *[0.0] * len(members)) for bus in range(self.feeder.lines + 1)]
        nodes = {place: number for number, place in enumerate(dict.fromkeys(bare + places))}
        self.node_of = np.array([nodes[place] for place in places], np.intp)
        self._nodes = np.array(list(nodes)).T
        """By node: its bus, and then whether it is in each of the members' sums."""
        self._gather = selection(self.node_of, len(nodes)).T.tocsr()
        self.parts = 2 if network else 1
        self._grid, self.names, self.size_kw = grid, list(buses), size_kw
        self._lines = BranchFlow(self.feeder, size_kw) if network else None
        self._grid_weight = weights.purchase
        self._loss_cost = weights.losses * network.loss_cost_per_kwh if network else 0.0
        self._compiler = Compiler(self.statement)

    def open(self, outlook: GridOutlook) -> None:
        """Begin a new plan."""
        self.outlook, self.hours = outlook, outlook.hours
        self.limits = self._true_limits = NetworkLimits.of(self.feeder, outlook, self._shared)
        self._unruled, self.rules = self.limits, GridRules(self._shared, outlook.islanded)
        self.breached = self._is_conceded = False
        self.unscheduled_kva = self.feeder.by_bus(outlook.unmetered_kva, self.hours.size)
        """By bus: what is delivered beside the devices' schedules."""
        self._unscheduled_group_kw = np.zeros((len(self._members), self.hours.size))
        for name, kva in outlook.unmetered_kva.items():
            if name is not None and self._members.size:
                self._unscheduled_group_kw += self._members[:, [self.names.index(name)]] * kva.real
        premium = np.maximum(outlook.sell_price - outlook.buy_price, 0)
        can_export = (not outlook.islanded) & (outlook.export_limit_kw > 0)
        self.export_premium = self._grid_weight * premium * can_export
        """By step: how much more a kWh earns when it is sold than it costs when it is bought."""
        self._exporting = np.zeros(self.hours.size)

    def tariff(self) -> Array:
        """The prices at every bus if no limit bound and the lines lost nothing."""
        prices = np.zeros((self.parts, self._nodes.shape[1], self.hours.size))
        if not self.outlook.islanded:
            prices[0] = self._grid_weight * self.outlook.buy_price
        return prices

    def figures(self, objective: Objective, elastic: bool) -> Figures:
        """The numbers for `statement`, with the lines as cones."""
        figures: Figures = {"elastic": 1.0} if elastic else {}
        if objective is Objective.COST and not self.outlook.islanded:
            figures |= self._grid.figures(self.outlook, self._exporting)
        limits = self.limits
        figures |= {"p_low": limits.p_kw.low, "p_high": limits.p_kw.high}
        figures["unscheduled_p"] = self.unscheduled_kva.real.ravel()
        if self._members.size:
            for side, kw in ("low", limits.group_kw.low), ("high", limits.group_kw.high):
                figures[f"group_{side}"] = (kw - self._unscheduled_group_kw).ravel()
        if self._lines:
            figures |= self._lines.figures(
                self.hours, self._loss_cost * (objective is Objective.COST)
            )
            figures["unscheduled_q"] = self.unscheduled_kva.imag.ravel()
            figures |= {"q_low": limits.q_kvar.low, "q_high": limits.q_kvar.high}
            figures["rise_low"] = self._lines.rise(limits.voltage_pu.low)
            figures["rise_high"] = self._lines.rise(limits.voltage_pu.high)
        return figures

    def problem(
        self, objective: Objective, tangent: tuple[Flows, Array] | None, elastic: bool = False
    ) -> Problem:
        """With the lines as cones, or as their tangents at these flows and prices.

        An elastic problem, as for BALANCE, has a variable for the breach of each limit.
        """
        figures = self.figures(objective, elastic or objective is Objective.BALANCE)
        if self._lines and tangent:
            figures |= self._lines.tangent(tangent[0])
        if self._lines and self.feeder.rated.size:
            figures |= self._lines.ratings(self.limits.line_kva.high, tangent and tangent[0])
        problem = self._compiler.problem(self.hours.size, figures, self.size_kw)
        if self._lines and tangent:
            loss_cost = self._loss_cost * (objective is Objective.COST)
            at_buses = tangent[1][:, : self.feeder.lines + 1]
            self._lines.bend(problem, tangent[0], at_buses, self.hours, loss_cost)
        # A breach as large as the site is priced at about 1 per kWh.
        for name, weight in BREACH_WEIGHTS.items():
            if (columns := problem.names.get(f"{name}_breach")) is not None:
                problem.curvature[columns] = weight * self.outlook.horizon.hours / self.size_kw
        return problem

    def delivered(self, problem: Problem) -> Indices:
        """The columns of the power that the devices deliver at each node."""
        return np.concatenate([problem.names[name] for name in ("p", "q")[: self.parts]])

    def totals(self, power: Array) -> Array:
        """Sums by node of an array by device."""
        return np.stack([self._gather @ part for part in power])

    def losses_kw(self, import_kw: Array, delivered_kw: Array) -> Array:
        """What the lines lose, if this import goes with this power by node."""
        return np.asarray(
            import_kw + delivered_kw.sum(axis=0) + self.unscheduled_kva.real.sum(axis=0)
        )

    def tolerance_kw(self, p_kw: Array) -> float:
        """How far a plan with these schedules, by device and step, may miss a limit on power."""
        return power_tolerance_kw(np.vstack([p_kw, self.unscheduled_kva.real.sum(axis=0)]))

    def flows(self, power: Array) -> Flows:
        return self._with_groups(self.feeder.sweep(self._delivered_kva(power)), power)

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

    def take_sides(self, exporting: Array, on_exchange: Mapping[GridRule, Pattern]) -> None:
        """Settle the steps that are not convex.

        `exporting` is 1 where a step is priced as a sale. `on_exchange` gives the steps in which
        each rule binds the exchange, and not its batteries.
        """
        self._exporting = exporting
        self.rules.on_exchange = dict(on_exchange)
        self.limits = self.rules.narrowed(self._unruled)

    def turn(self, flows: Flows, prices: Array, tolerance_kw: float) -> bool:
        """Choose the side of each rule about the grid anew, and say whether any changed."""
        if not self._members.size or self._is_conceded:
            return False
        outlook = self.outlook
        buy, sell = (self._grid_weight * one for one in (outlook.buy_price, outlook.sell_price))
        near = _WISH_SHARE * np.abs(buy).mean()
        wish = 1.0 * (prices[0, 0] > buy + near) - (prices[0, 0] < sell - near)
        changed = self.rules.turn(flows, tolerance_kw, wish)
        self.limits = self.rules.narrowed(self._unruled)
        return changed

    def concede(self, flows: Flows, tolerance_kw: float, best_effort: bool) -> None:
        """Accept flows that break the limits as little as any can, or raise NoPlan."""
        breaches = self.limits.breaches(flows, tolerance_kw)
        if breaches and not (best_effort and flows.solved.all()):
            raise NoPlan(f"the site cannot keep its limits: {'; '.join(breaches)}")
        self.breached |= bool(breaches)
        margin_kw = tolerance_kw if breaches else 0.0
        self.limits = self.limits.around(flows, margin_kw)
        self._unruled = self._unruled.around(flows, margin_kw)
        self._is_conceded = self.rules.are_stated

    def plan(self, power: Array, prices: Array) -> Plan:
        """The plan for both parts of the devices' power. Raises NoPlan if it fails the AC check."""
        flows = self._with_groups(checked_flows(self.feeder, self._delivered_kva(power)), power)
        # The check leaves room for the two power flows to differ in their last digits.
        tolerance_kw = 1.01 * self.tolerance_kw(power[0])
        true_limits = self.rules.narrowed(self._true_limits)
        if self.limits.violation(flows, tolerance_kw) > 1.01:
            breaches = true_limits.breaches(flows, tolerance_kw)
            raise NoPlan(f"no plan passed the power flow check: {'; '.join(breaches)}")
        breaches = true_limits.breaches(flows, tolerance_kw) if self.breached else []
        warnings = [f"the site cannot keep its limits: {breach}" for breach in breaches]
        horizon, names, buses = self.outlook.horizon, self.names, self.feeder.buses
        paid = np.zeros_like(power)
        paid[: self.parts] = prices[:, self.node_of]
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
            within_limits=not breaches,
        )

    def statement(self, steps: int, given: Symbols) -> Statement:
        """Its variables `p` and `q` are the power delivered at each node."""

        def summed(matrix: Any, by_node: cp.Variable) -> cp.Expression:
            total: cp.Expression = sparse.kron(matrix, sparse.eye_array(steps), "csr") @ by_node
            return total

        size = self._nodes.shape[1] * steps
        to_buses = selection(self._nodes[0].astype(np.intp), self.feeder.lines + 1).T
        p, imported = cp.Variable(size, name="p"), cp.Variable(steps, name="import")
        bus_p = summed(to_buses, p) + given["unscheduled_p"]
        limited: dict[str, cp.Expression] = {"p": imported}
        if self._lines:
            q, imported_q = cp.Variable(size, name="q"), cp.Variable(steps)
            bus_q, limited["q"] = summed(to_buses, q) + given["unscheduled_q"], imported_q
            stated, limited["rise"] = self._lines.statement(
                [bus_p, bus_q], [imported, imported_q], given
            )
        else:
            stated = Statement(cp.Constant(0.0), [imported + bus_p == 0])
        if "group_low" in given:
            limited["group"] = summed(self._nodes[1:], p)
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

    def _with_groups(self, flows: Flows, power: Array) -> Flows:
        if not self._members.size:
            return flows
        return replace(flows, group_kw=self._members @ power[0] + self._unscheduled_group_kw)

    def _delivered_kva(self, power: Array) -> Complex:
        return np.asarray(self.feeder.gather @ (power[0] + 1j * power[1]) + self.unscheduled_kva)
