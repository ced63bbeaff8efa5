"""One device's part of one plan. The central solve and the device's controller both use it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from ems.devices.base import Device, Repair
from ems.devices.inputs import Outlook
from ems.horizon import Array
from ems.planning.dive import NOISE, Dive
from ems.planning.on_off import OnOffModel, on_off_statement
from ems.solving.compiler import Compiler
from ems.solving.mixed_integer import Distance, solve_whole
from ems.solving.problem import Problem
from ems.solving.statement import Figures, Objective, Statement, Symbols

_MOST_IMPROVEMENTS = 6
_MOST_TURNS = 18
_GOAL_PRICE = 1e3
_GAP = 1e-3
_STAYING = 0.005
"""In usual prices: what a step that is on already is preferred by."""


class DeviceModel:
    """One device's convex problem for one outlook, with any repairs made to it."""

    def __init__(self, device: Device, outlook: Outlook, size_kw: float, weight: float) -> None:
        self.device, self.outlook, self.weight = device, outlook, weight
        # The weight multiplies the whole of the device's cost, and must not scale a price.
        self.figures = device.figures(replace(outlook, end_price=outlook.end_price / (weight or 1)))
        self._size_kw = size_kw
        self._conceded: Array | float = 0.0
        self._revisions = 0
        self._dive: Dive | None = None
        self._on_off = device.on_off and OnOffModel(device, device.on_off, outlook)
        self._open = self._on_off.open_figures() if self._on_off else {}
        self._fixed: Figures = {}
        self._nudge: Array | float = 0.0
        self._usual_price = 0.0
        if self._on_off:
            self._concede_to_whole_steps()

    @property
    def is_open(self) -> bool:
        """It has on/off choices, and they are not fixed."""
        return self._on_off is not None and not self._fixed

    def whole_power(self, solution: Mapping[str, Array]) -> Array | None:
        """Its power, unless that has it partly on or breaks a least time."""
        return (
            self._on_off.whole_power(solution) if self._on_off and self.is_open else solution["p"]
        )

    def has_spare_steps(self, solution: Mapping[str, Array]) -> bool:
        """Whether this whole solution runs at so low a load that fewer steps may do."""
        if not (self._dive and self.is_open):
            return False
        return bool(self._dive.spare(self._load(solution)).size)

    def _load(self, solution: Mapping[str, Array]) -> Array:
        share = solution["p"] / self._size_kw
        return np.where(share > NOISE, share, 0.0)

    def problem(
        self, objective: Objective, *, with_q: bool = False, reopened: bool = False
    ) -> Problem:
        """Its variables include `p`, and `q` within the device's rating if that is asked for."""
        figures, rating = self.figures, self.device.rating_kva
        if self._on_off:
            figures = figures | (self._open if reopened else self._fixed or self._open)
        if with_q and rating:
            figures = {**figures, "rating": rating}
        compiler = _compiler(type(self.device))
        problem = compiler.problem(self.outlook.horizon.steps, figures, self._size_kw)
        problem = problem.weighted(self.weight if objective is Objective.COST else 0.0)
        if self._on_off:
            for name in problem.names.keys() & {"p", "on", "started"}:
                problem.slope[problem.names[name]] *= self._on_off.cost_weights
        if self._on_off and (on := problem.names.get("on")) is not None:
            problem.scale[on] = self._on_off.size_kw
            problem.slope[on] += self._nudge * (objective is Objective.COST and not reopened)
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

    def fix(self, solution: Mapping[str, Array]) -> None:
        """Take the on/off choices of this solution, in which they are whole."""
        if self._on_off:
            self._fixed = self._on_off.fixed_figures(solution["on"] > self._on_off.size_kw / 2)
            self._concede_more(solution)

    def settle(self, solution: Mapping[str, Array], price: Array, has_turn: bool) -> None:
        """Take a turn at its on/off choices, or else trim them or price them anew."""
        if (on_off := self._on_off) is None:
            return
        self._usual_price = self._usual_price or _usual(price)
        dive = self._dive = self._dive or on_off.dive(self._usual_price, self.weight)
        is_whole = self.whole_power(solution) is not None
        if has_turn and is_whole and self.is_open and not dive.is_eased:
            dive.is_eased, has_turn = True, False
        if has_turn and (is_whole or dive.turns >= _MOST_TURNS):
            self._fix_near(on_off, solution["p"], price * is_whole)
        elif self.is_open:
            on = on_off.share_on(solution)
            if has_turn:
                dive.choose(on)
            elif is_whole and self.has_spare_steps(solution):
                dive.trim(on := self._load(solution))
            self._nudge = dive.costs(on) / on_off.size_kw

    def _fix_near(self, on_off: OnOffModel, p_kw: Array, price: Array) -> None:
        """Where the dive finds no end, or its end does not balance: the nearest whole schedule."""
        usual, hours = self._usual_price, self.outlook.hours
        # To deliver less than the site counts on may leave it short. More is seldom a trouble.
        short = 30 if on_off.rules.way > 0 and not price.any() else 3
        off_centre = short * usual * hours, 0.3 * usual * hours
        if (found := self._best_whole(p_kw, price, p_kw, off_centre, _GAP)) is None:
            raise ValueError("the solver found no on/off schedule")
        self.fix(found)

    def improve(self, p_kw: Array, block_kw: Array, price: Array, beyond: Array) -> Array:
        """The best whole schedule of a load, where power past `block_kw` has the price `beyond`.

        A block's price is the mean of a cheap part, such as sun, and a part at `beyond`. Less power
        saves the dear part first. The cheapest block stands for the cheap part's price.
        """
        spread = beyond - price.min()
        cheap_kw = block_kw * (beyond - price) / np.where(spread > 0, spread, 1.0)
        favoured = price.min() - _STAYING * self._usual_price * (p_kw < 0)
        off_centre = spread * self.outlook.hours, 0.0
        if (found := self._best_whole(p_kw, favoured, -cheap_kw, off_centre, _GAP / 10)) is None:
            return p_kw
        is_on = found["p"] < -NOISE * self._size_kw
        if np.array_equal(is_on, p_kw < 0):
            return p_kw
        self.fix(found)
        return np.where(is_on, found["p"], 0.0)

    def _best_whole(
        self,
        near_kw: Array,
        price: Array,
        centre_kw: Array,
        off_centre: tuple[Array, Array | float],
        gap: float,
    ) -> Mapping[str, Array] | None:
        """With every choice open again. `off_centre` prices a kW below `centre_kw`, and above."""
        problem = self.problem(Objective.COST, reopened=True)
        power, near = problem.names["p"], np.zeros(problem.slope.size)
        problem.slope[power] -= price * self.outlook.hours
        self.soften_goals(problem, _GOAL_PRICE * self._usual_price)
        near[power], distance = near_kw, Distance(power, centre_kw, *off_centre)
        x = solve_whole(problem, problem.names["on"], near, distance, gap)
        return None if x is None else problem.named(x)

    def soften_goals(self, problem: Problem, per_kwh: float) -> None:
        """In this problem of its own, let it miss more than is conceded, at this price."""
        if (missed := problem.names.get("missed")) is not None:
            problem.lower[missed], problem.upper[missed] = self._conceded, np.inf
            problem.slope[missed] = per_kwh

    def _concede_to_whole_steps(self) -> None:
        """Its least power or least times may put a goal out of reach."""
        problem = self.problem(Objective.GOALS)
        if "missed" in problem.names:
            near = np.zeros(problem.slope.size)
            if (x := solve_whole(problem, problem.names["on"], near, None, _GAP)) is not None:
                self._concede_more(problem.named(x))

    def _concede_more(self, solution: Mapping[str, Array]) -> None:
        before = self._conceded
        self.concede(solution)
        self._conceded = np.maximum(before, self._conceded).clip(0)

    def repair(self, solution: Mapping[str, Array]) -> Repair | None:
        repair = self.device.repair(solution, self.figures, self.outlook)
        return (
            repair if repair and (repair.needed or self._revisions < _MOST_IMPROVEMENTS) else None
        )

    def revise(self, change: Figures) -> None:
        """Take one of a repair's choices."""
        self.figures = {**self.figures, **change}
        self._revisions += 1


def _usual(price: Array) -> float:
    sizes = np.abs(price)
    return max(float(np.median(sizes)), float(np.quantile(sizes, 0.9)) / 2, 1e-3)


@cache
def _compiler(kind: type[Device]) -> Compiler:
    return Compiler(partial(_statement, kind))


def _statement(kind: type[Device], steps: int, given: Symbols) -> Statement:
    p = cp.Variable(steps, name="p")
    switching = Statement(cp.Constant(0.0), [])
    if "way" in given:
        switching, given = on_off_statement(p, given)
    stated = kind.statement(p, given)
    constraints = stated.constraints + switching.constraints
    if stated.goals:
        margins = cp.hstack(stated.goals)
        constraints.append(margins + cp.Variable(margins.size, name="missed") >= 0)
    if "rating" in given:
        q = cp.Variable(steps, name="q")
        constraints.append(cp.SOC(given["rating"] * np.ones(steps), cp.vstack([p, q])))
    return Statement(stated.cost + switching.cost, constraints)
