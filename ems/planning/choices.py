"""A plan's choices between two things, as one mixed-integer problem.

A machine is on or off. The site buys or sells. A rule about the grid binds the exchange or the
battery. A store takes or gives.
"""

from collections.abc import Collection, Mapping

import numpy as np

from ems.horizon import Array
from ems.network.groups import GridRule
from ems.plan import NoPlan
from ems.planning.joint import JointProblem, Solution
from ems.planning.on_off import Pattern
from ems.planning.site_model import BREACH_WEIGHTS
from ems.solving.problem import AT_MOST, Indices, joined_names
from ems.solving.statement import Objective

_LOSSES = 0.25
"""The lines are taken to lose at most this share of what the devices can deliver or take."""
_TIE = 1e-4
"""In usual prices: what a stored kWh costs, so that no store wastes a surplus that is free."""
_STAYING = 0.03
"""In usual prices: what a machine pays for each kWh of its size in a step that it changes."""


class Choices:
    """The joint problem with a binary for each choice. Its lines are tangents at `near`.

    `directed` numbers the stores that must either take or give in each step.
    """

    def __init__(self, joint: JointProblem, near: Solution, directed: Collection[int]) -> None:
        self._joint, site = joint, joint.site
        self._parts = parts = joint.parts(Objective.COST, near, elastic=True)
        self.problem, self._prices, self.size_kw = joint.joined(parts), near.prices, site.size_kw
        self._site, *self._devices = names = joined_names(parts)
        self._usual_price = float(np.abs(near.prices[0, 0]).mean())
        moved_kw = np.abs(near.power[0]).sum(axis=0) + np.abs(near.flows.grid_p_kw)
        self.turnover = float((np.abs(near.prices[0, 0]) * moved_kw) @ site.hours) / 2
        """About what the energy that changes hands is worth."""
        self._ranges = np.array([model.range_kw for model in joint.models])
        self.whole = np.zeros(0, np.intp)
        """The columns of the binaries."""
        self._patterns: dict[int, Indices] = {}
        for number, columns in enumerate(self._devices):
            if "charge" in columns:
                self.problem.slope[columns["charge"]] += _TIE * self._usual_price * site.hours
            if "on" in columns:
                self._patterns[number] = columns["on"]
                self.whole = np.append(self.whole, columns["on"])
            elif number in directed:
                self._patterns[number] = self._add_direction(number)
        self._exporting = self._add_trade()
        self._on_exchange = {rule: self._add_rule(rule) for rule in site.rules.in_force}
        breaches = {name: self._add_breach(name) for name in BREACH_WEIGHTS}

        self.near, self.breach_weights, self.miss_weights = np.zeros((3, self.problem.slope.size))
        """By variable: its value at `near`, and how it counts as a breach and as a missed goal."""
        for name, sizes in breaches.items():
            self.breach_weights[sizes] = BREACH_WEIGHTS[name]
        for columns in self._devices:
            self.miss_weights[columns.get("missed", [])] = 1.0
        for columns, values in zip(names, [near.site, *near.devices], strict=False):
            for name in columns.keys() & values.keys():
                self.near[columns[name]] = values[name]

    @property
    def gensets(self) -> list[Indices]:
        """The columns of the pattern of each machine that delivers power."""
        machines = zip(self._devices, (model.on_off for model in self._joint.models), strict=True)
        return [columns["on"] for columns, one in machines if one and one.switch.way > 0]

    def start_from(self, patterns: Mapping[int, Array]) -> Array:
        """Prefer these patterns, by device, and give them as a start. NaN marks a new step."""
        problem, start = self.problem, np.full(self.problem.slope.size, np.nan)
        for number, on in patterns.items():
            if (columns := self._devices[number].get("on")) is not None:
                start[columns] = on * problem.scale[columns]
                staying = _STAYING * self._usual_price * self._joint.site.hours
                problem.slope[columns] += np.nan_to_num(1 - 2 * on) * staying
        return start

    def solution(self, x: Array) -> Solution:
        return self._joint.solution(self._parts, x, self._prices)

    def patterns(self, x: Array) -> dict[int, Pattern]:
        """The patterns in the solution `x`, by device."""
        return {number: self._are_set(x, columns) for number, columns in self._patterns.items()}

    def fix(self, x: Array) -> None:
        """Hold the joint problem's models and site to the choices in the solution `x`."""
        site = self._joint.site
        for number, pattern in self.patterns(x).items():
            try:
                self._joint.models[number].fix(pattern)
            except ValueError as error:
                raise NoPlan(f"the search failed on {site.names[number]}: {error}") from None
        exporting = np.zeros(site.hours.size)
        exporting[site.export_premium > 0] = self._are_set(x, self._exporting)
        on_exchange = {rule: self._are_set(x, one) for rule, one in self._on_exchange.items()}
        site.take_sides(exporting, on_exchange)

    def _are_set(self, x: Array, columns: Indices) -> Pattern:
        return np.asarray(x[columns] > self.problem.scale[columns] / 2)

    def _add_binaries(self, count: int) -> Indices:
        self.problem, columns = self.problem.widened(np.zeros(count), 0.0, 1.0, 1.0)
        self.whole = np.append(self.whole, columns)
        return columns

    def _add_breach(self, name: str) -> Indices:
        """Variables for the size of each breach of one kind of limit, either way."""
        breach = self._site.get(f"{name}_breach", np.zeros(0, np.intp))
        self.problem.curvature[breach], none = 0.0, np.zeros(breach.size)
        self.problem, sizes = self.problem.widened(none, 0.0, np.inf, self.size_kw)
        for way in -1, 1:
            self.problem = self.problem.constrained(AT_MOST, none, (breach, way), (sizes, -1.0))
        return sizes

    def _add_direction(self, number: int) -> Indices:
        """Binaries that are set where a store gives."""
        columns, (low, high) = self._devices[number], self._joint.models[number].range_kw
        gives = self._add_binaries(low.size)
        self.problem = self.problem.constrained(
            AT_MOST, -low, (columns["charge"], 1.0), (gives, -low)
        ).constrained(AT_MOST, 0 * high, (columns["discharge"], 1.0), (gives, -high))
        return gives

    def _most_exchange_kw(self, way: int) -> Array:
        """By step, a bound on `way`·import that holds even where a limit is broken."""
        site, extreme = self._joint.site, self._ranges[:, int(way < 0)].sum(axis=0)
        most = -way * (extreme + site.unscheduled_kva.real.sum(axis=0))
        if site.feeder.lines and way > 0:
            most += _LOSSES * np.abs(self._ranges).max(axis=1).sum(axis=0)
        return np.asarray(most.clip(0))

    def _add_trade(self) -> Indices:
        """Binaries that are set where the site sells, in the steps where selling pays more."""
        site = self._joint.site
        steps = np.flatnonzero(site.export_premium)
        bought = self._site["import"][steps]
        most_bought = self._most_exchange_kw(1)[steps]
        most_sold = np.minimum(self._most_exchange_kw(-1), -site.limits.p_kw.low)[steps]
        sells, premium = self._add_binaries(steps.size), (site.export_premium * site.hours)[steps]
        problem, sold = self.problem.widened(-premium, 0.0, np.inf, site.size_kw)
        self.problem = problem.constrained(
            AT_MOST, 0 * most_sold, (sold, 1.0), (sells, -most_sold)
        ).constrained(AT_MOST, most_bought, (bought, 1.0), (sold, 1.0), (sells, most_bought))
        return sells

    def _add_rule(self, rule: GridRule) -> Indices:
        """Binaries that are set where a rule binds the exchange, and not its batteries."""
        site, most_kw = self._joint.site, self._most_exchange_kw(rule.way)
        on_exchange = self._add_binaries(most_kw.size)
        terms = (self._site["import"], rule.way), (on_exchange, most_kw)
        self.problem = self.problem.constrained(AT_MOST, most_kw, *terms)
        for number in map(site.names.index, rule.devices):
            against_kw = np.abs(self._ranges[number, int(rule.way < 0)])
            terms = (self._devices[number]["p"], -rule.way), (on_exchange, -against_kw)
            self.problem = self.problem.constrained(AT_MOST, 0 * most_kw, *terms)
        return on_exchange
