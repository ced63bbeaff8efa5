"""The search for the cheapest patterns, in a few short runs of branch and bound.

With a store, a genset's relaxation is weak, so one long run finds good patterns late. Shorter runs
on smaller problems find them sooner. The first has every step free. If its bound is far off, the
second switches gensets only at the edges of blocks of steps. Each result is then refined, with
every start and stop free to move by up to a block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ems.horizon import Array, Horizon
from ems.planning.choices import Choices
from ems.solving.mixed_integer import Effort, Found, search
from ems.solving.problem import EQUAL, Problem

_GAP = 2e-3
"""The share of the turnover that may be left to gain."""
_WIDE = 0.03
"""With more than this share left open by the first run, its result may be far from the best."""
_NODES, _THOROUGH_NODES = 100, 300
_BLOCK_S = 3600.0
"""A block is this long, and has at least two steps."""


@dataclass(frozen=True)
class PatternSearch:
    """The runs for one set of choices. A thorough search ends with a long one on every step."""

    choices: Choices
    horizon: Horizon
    is_thorough: bool
    must_stop: Callable[[bool], bool]

    def cheapest(self, problem: Problem, start: Array) -> Found:
        """The best solution found. `start` has NaN for the variables that are not known."""
        best = whole = self.run(problem, start, nodes=1)
        if whole.x is None or whole.cost - whole.bound <= self._gap:
            return whole
        is_wide_open = whole.cost - whole.bound > _WIDE * self.choices.turnover
        if is_wide_open and (coarse := self._in_blocks(problem)):
            rough = self._improve(coarse, np.full(start.size, np.nan))
            best = _better(best, self._refined(problem, rough))
        if whole.cost <= best.cost + self._gap and (is_wide_open or self.choices.gensets):
            best = _better(best, self._refined(problem, whole))
        if self.is_thorough and best.x is not None:
            best = _better(best, self._improve(problem, best.x, _THOROUGH_NODES, is_quick=False))
        return best

    def run(self, problem: Problem, start: Array, nodes: int, gap: float | None = None) -> Found:
        """One run, which goes on beyond these nodes while it has no solution."""
        effort = Effort(self._gap if gap is None else gap, nodes, needs_solution=True)
        return search(problem, self.choices.whole, self.choices.near, start, effort, self.must_stop)

    def _improve(
        self, problem: Problem, start: Array, nodes: int = _NODES, is_quick: bool = True
    ) -> Found:
        """A run that the search can do without."""
        if self.must_stop(True):
            return Found(None, np.inf, -np.inf, is_late=True)
        effort, choices = Effort(self._gap, nodes, is_quick=is_quick), self.choices
        return search(problem, choices.whole, choices.near, start, effort, self.must_stop)

    @property
    def _gap(self) -> float:
        return _GAP * self.choices.turnover

    @property
    def _block_steps(self) -> int:
        return max(round(_BLOCK_S / self.horizon.step_s), 2)

    def _in_blocks(self, problem: Problem) -> Problem | None:
        """With each genset on or off for whole blocks, after the first. None if there is no use."""
        horizon, size = self.horizon, self._block_steps
        # Blocks keep to the clock, so that one plan's are the next one's too.
        block = (round(horizon.start / horizon.step_s) + np.arange(horizon.steps)) // size
        tied = np.flatnonzero(np.diff(block) == 0)
        tied = tied[tied >= size]
        if not (tied.size and self.choices.gensets):
            return None
        for on in self.choices.gensets:
            problem = problem.constrained(
                EQUAL, np.zeros(tied.size), (on[tied], 1.0), (on[tied + 1], -1.0)
            )
        return problem

    def _refined(self, problem: Problem, rough: Found) -> Found:
        """The best with each genset as in `rough`, except within a block of a start or a stop."""
        if (x := rough.x) is None:
            return rough
        lower, upper = problem.lower.copy(), problem.upper.copy()
        middles = np.arange(self.horizon.steps)[:, None] + 0.5
        for on in self.choices.gensets:
            size_kw = problem.scale[on]
            is_on = x[on] > size_kw / 2
            switches = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
            held = ~(np.abs(middles - switches) < self._block_steps).any(axis=1)
            lower[on[held]] = upper[on[held]] = (is_on * size_kw)[held]
        return _better(rough, self._improve(replace(problem, lower=lower, upper=upper), x))


def _better(best: Found, other: Found) -> Found:
    found = other if other.cost < best.cost else best
    return found._replace(is_late=best.is_late or other.is_late)
