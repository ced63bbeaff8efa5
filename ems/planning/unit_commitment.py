"""Unit commitment: the search that fixes every machine's pattern, and each other choice."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from ems.horizon import Array, Horizon
from ems.plan import NoPlan
from ems.planning.choices import Choices
from ems.planning.joint import JointProblem, Solution
from ems.planning.on_off import Pattern
from ems.planning.pattern_search import PatternSearch
from ems.solving.problem import AT_MOST, Problem
from ems.solving.statement import Objective

TimeUsed: TypeAlias = Callable[[], float]
"""The share of a plan's time that has passed."""

_MOST_SEARCHES = 5
_SHARE_OF_TIME = 0.5
"""A search that has a solution ends then, so that the negotiation has the rest."""
_NODES_FOR_LIMITS = 500
_NOISE = 1e-6
"""As a share of the site's size: a breach or a miss that is the solver's own."""
LATE = "time ran out in the search for on/off patterns, so the plan may not be the cheapest"
UNSURE = "the search for on/off patterns ended early, so one that keeps the limits may exist"


class Committed(NamedTuple):
    """What a unit commitment gives, beside the patterns that it fixes in the models."""

    solution: Solution
    is_complete: bool
    """It keeps the site's limits and the devices' goals. Otherwise it only has the least breach."""
    doubt: str
    """Why a better plan may exist, or else empty."""


class _Chosen(NamedTuple):
    x: Array
    doubt: str


@dataclass
class UnitCommitment:
    """Commits one site's machines, plan after plan. Each search starts from the last patterns."""

    is_thorough: bool = False

    def __post_init__(self) -> None:
        self._last: tuple[Horizon, dict[int, Pattern]] | None = None

    def commit(self, joint: JointProblem, time_used: TimeUsed = lambda: 0.0) -> Committed:
        """Fix the patterns of the joint problem's models, and its site's sides.

        The search is linear, so it may count on a store that takes and gives at once, or misjudge
        the lines. It is then repeated, with that store directed or the lines' tangents moved.
        """
        site, unfixed, directed = joint.site, joint.models, set[int]()
        near = joint.solve(Objective.COST, None) or joint.solve(Objective.BALANCE, None)
        near = near or joint.unloaded()
        for searches in count(1):
            joint.models = [copy(model) for model in unfixed]
            site.take_sides(np.zeros(site.hours.size), {})
            near = replace(near, flows=site.carried(near.power, near.flows))
            choices = Choices(joint, near, directed)
            x, doubt = self._search(choices, site.outlook.horizon, time_used)
            near = choices.solution(x)
            self._last = site.outlook.horizon, choices.patterns(x)
            may_repeat = searches < _MOST_SEARCHES and time_used() < _SHARE_OF_TIME
            if may_repeat and (wasting := _wasting(joint, near) - directed):
                directed |= wasting
                continue
            choices.fix(x)
            if cheapest := joint.settle(Objective.COST, near):
                return Committed(cheapest, True, doubt)
            balanced = joint.settle(Objective.BALANCE, near) or near
            is_breach = site.limits.violation(balanced.flows, balanced.tolerance_kw) > 1
            is_foreseen = choices.breach_weights @ x > near.tolerance_kw
            # A breach that two searches foresee is no fault of the tangents.
            may_mend = site.feeder.lines and is_breach and not (is_foreseen and searches > 1)
            if not (may_repeat and may_mend):
                break
        return Committed(balanced, False, doubt or UNSURE * (is_breach and not is_foreseen))

    def _last_on(self, horizon: Horizon) -> dict[int, Array]:
        """The last patterns at this horizon's steps, with NaN beyond their end."""
        if self._last is None:
            return {}
        steps, covered = horizon.steps_in(self._last[0])
        return {
            number: np.where(covered, on[steps], np.nan) for number, on in self._last[1].items()
        }

    def _search(self, choices: Choices, horizon: Horizon, time_used: TimeUsed) -> _Chosen:
        """Keep the site's limits first, then the devices' goals, and only then save money."""

        def must_stop(may_end: bool) -> bool:
            return time_used() >= (_SHARE_OF_TIME if may_end else 1.0)

        search = PatternSearch(choices, horizon, self.is_thorough, must_stop)
        start = choices.start_from(self._last_on(horizon))
        problem, noise = choices.problem, _NOISE * choices.size_kw
        strict = replace(problem, upper=np.where(choices.breach_weights, 0.0, problem.upper))
        if (found := search.cheapest(strict, start)).x is not None:
            return _Chosen(found.x, LATE * found.is_late)

        problem = replace(problem, upper=np.where(choices.miss_weights, np.inf, problem.upper))
        doubt = ""
        for weights in choices.breach_weights, choices.miss_weights:
            aimed = replace(problem, slope=weights, curvature=0 * weights)
            found = search.run(aimed, start, _NODES_FOR_LIMITS, noise)
            if found.x is None and not np.isfinite(start).all():
                cause = "time ran out before the search found" if found.is_late else "there are no"
                raise NoPlan(f"{cause} on/off patterns that the devices can follow")
            start = start if found.x is None else found.x
            if weights is choices.breach_weights and found.bound <= noise < weights @ start - noise:
                doubt = UNSURE
            problem = _at_most(problem, weights, float(weights @ start) + noise)
        found = search.cheapest(problem, start)
        return _Chosen(start if found.x is None else found.x, doubt or LATE * found.is_late)


def _at_most(problem: Problem, weights: Array, total: float) -> Problem:
    columns = np.flatnonzero(weights)[:, None]
    return problem.constrained(AT_MOST, np.array([total]), (columns, weights[columns]))


def _wasting(joint: JointProblem, found: Solution) -> set[int]:
    """The stores that machines' patterns count on to lose energy, by taking and giving at once."""
    if not any(model.on_off for model in joint.models):
        return set()
    return {
        number
        for number, (model, solution) in enumerate(zip(joint.models, found.devices, strict=True))
        if "charge" in solution and not model.on_off
        if (repair := model.repair(solution)) and repair.needed
    }
