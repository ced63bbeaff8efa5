"""One device's part of one plan, whether it is stated from the device itself or from its bid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from ems.horizon import Array
from ems.planning.on_off import OnOffModel, Pattern, on_off_statement
from ems.planning.store import directed, directions
from ems.solving.compiler import Compiler
from ems.solving.problem import Problem
from ems.solving.solver import solve_once
from ems.solving.statement import Figures, Objective, Repair, Statement, Symbols

Stating: TypeAlias = Callable[[cp.Variable, Symbols], Statement]

_MOST_IMPROVEMENTS = 6


class Model(ABC):
    """A convex problem for one device's power, with the choices and repairs made to it."""

    rating_kva: float | None
    kvar_per_kw: float

    def __init__(
        self,
        stating: Stating,
        figures: Figures,
        steps: int,
        size_kw: float,
        weight: float,
        on_off: OnOffModel | None,
    ) -> None:
        self.figures, self.weight, self.on_off = figures, weight, on_off
        self._compiler, self._steps, self._size_kw = _compiler(stating), steps, size_kw
        self._switching = on_off.open_figures() if on_off else {}
        self._on: Pattern | None = None
        self._conceded: Array | float = 0.0
        self._revisions = 0

    @property
    @abstractmethod
    def range_kw(self) -> tuple[Array, Array]:
        """Bounds on its power in each step."""

    @abstractmethod
    def _repair(self, solution: Mapping[str, Array]) -> Repair | None: ...

    @property
    def is_open(self) -> bool:
        """Whether it is a machine whose pattern is not fixed yet."""
        return self.on_off is not None and self._on is None

    @property
    def pattern(self) -> Pattern | None:
        """The pattern that it is held to, if any."""
        return self._on if self.on_off else directions(self.figures)

    def problem(self, objective: Objective, *, with_q: bool = False) -> Problem:
        """Its variables include `p`, and `q` within the device's rating if that is asked for."""
        figures = self.figures | self._switching
        if with_q and self.rating_kva:
            figures["rating"] = self.rating_kva
        problem = self._compiler.problem(self._steps, figures, self._size_kw)
        problem = problem.weighted(self.weight if objective is Objective.COST else 0.0)
        if self.on_off:
            for name in problem.names.keys() & {"p", "on", "started"}:
                problem.slope[problem.names[name]] *= self.on_off.cost_weights
            if (on := problem.names.get("on")) is not None:
                problem.scale[on] = self.on_off.switch.most_kw
        if (missed := problem.names.get("missed")) is not None:
            problem.lower[missed] = 0.0
            if objective is Objective.COST:
                problem.upper[missed] = self._conceded
            elif objective is Objective.GOALS:
                problem.slope[missed] = 1.0
        return problem

    def fix(self, pattern: Pattern) -> None:
        """Hold it to this pattern, and give up the goals that the pattern puts out of reach.

        Raises ValueError if the device cannot follow the pattern.
        """
        if self.on_off:
            self._switching, self._on = self.on_off.fixed_figures(pattern), pattern
        else:
            self.figures = self.figures | directed(self.figures, pattern)
        if "missed" in (problem := self.problem(Objective.GOALS)).names:
            if (solved := solve_once(problem)) is None:
                raise ValueError("it has no schedule with this pattern")
            self.concede(problem.named(solved[0]))

    def exact_kw(self, p_kw: Array) -> Array:
        """This power, without the solver's noise around a machine's pattern."""
        return p_kw if not self.on_off or self._on is None else self.on_off.exact_kw(p_kw, self._on)

    def concede(self, solution: Mapping[str, Array]) -> None:
        """From now on, let it miss its goals by as much as this solution does."""
        if "missed" in solution:
            missed, noise = solution["missed"], 1e-6 * self._size_kw
            self._conceded = np.where(missed > noise, missed + 10 * noise, missed)

    def repair(self, solution: Mapping[str, Array]) -> Repair | None:
        repair = self._repair(solution)
        return (
            repair if repair and (repair.needed or self._revisions < _MOST_IMPROVEMENTS) else None
        )

    def revise(self, change: Figures) -> None:
        """Take one of a repair's choices."""
        self.figures = {**self.figures, **change}
        self._revisions += 1


@cache
def _compiler(stating: Stating) -> Compiler:
    return Compiler(partial(_statement, stating))


def _statement(stating: Stating, steps: int, given: Symbols) -> Statement:
    p = cp.Variable(steps, name="p")
    switching = Statement(cp.Constant(0.0), [])
    if "way" in given:
        switching, given = on_off_statement(p, given)
    stated = stating(p, given) + switching
    if stated.goals:
        margins = cp.hstack(stated.goals)
        stated.constraints.append(margins + cp.Variable(margins.size, name="missed") >= 0)
    if "rating" in given:
        q = cp.Variable(steps, name="q")
        stated.constraints.append(cp.SOC(given["rating"] * np.ones(steps), cp.vstack([p, q])))
    return stated
