"""What a machine's switch adds to its statement.

While its pattern is open, `on` lies between zero and its size, which stands for wholly on. That is
the tightest convex form of a least power and of least times (Rajan and Takriti). Once the pattern
is fixed, only bounds on its power remain.
"""

import math
from itertools import pairwise
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ems.horizon import Array, Horizon
from ems.planning.bid import Switch
from ems.solving.statement import Figures, Statement, Symbols, previous

Pattern: TypeAlias = NDArray[np.bool_]
"""The steps in which a machine is on. For a store that is no machine, those in which it gives."""

_SOON_SHARE, _SOON_S = 0.1, 12 * 3600.0
_LATE_SHARE = 0.02
"""Of a step. A switch comes a few ticks after its step begins, which must not cost another step."""


def whole_steps(seconds: float, horizon: Horizon) -> int:
    """The number of steps that it takes to cover this time."""
    return max(math.ceil(seconds / horizon.step_s - _LATE_SHARE), 0)


class OnOffModel:
    """The figures of one machine's pattern in one plan."""

    def __init__(self, switch: Switch, horizon: Horizon, elapsed_s: float, is_loop: bool) -> None:
        self.switch, self._horizon, self._elapsed_s = switch, horizon, elapsed_s
        steps, ahead_s = np.arange(horizon.steps), horizon.edges[:-1] - horizon.start
        self._may_run = steps >= switch.off_steps
        self._must_run = self._may_run & (steps < switch.off_steps + switch.on_steps)
        is_deferred = switch.way > 0 and is_loop
        self.cost_weights = 1 + is_deferred * _SOON_SHARE * np.exp(-ahead_s / _SOON_S)
        """By step. In closed loop, fuel that is burnt before it must be may turn out needless."""

    def open_figures(self) -> Figures:
        switch, hours = self.switch, self._horizon.hours_left(self._elapsed_s)
        size_kw, places = switch.most_kw, np.arange(hours.size)
        figures: Figures = {
            "way": switch.way,
            "size": size_kw,
            "on_low": np.where(self._must_run, size_kw, 0.0),
            "on_high": np.where(self._may_run, size_kw, 0.0),
            "was_on": size_kw * switch.was_on * (places == 0),
            "least_share": (switch.least_kw + switch.reverse_kw) / size_kw,
            "reverse": switch.reverse_kw,
            "on_slope": switch.hourly_price * hours / size_kw,
            "start_slope": switch.start_price / size_kw,
        }
        for name, seconds in ("run", switch.min_run_s), ("rest", switch.min_off_s):
            steps, after_first = self._least_steps(seconds, 1), self._least_steps(seconds, 0)
            # Only its length counts: a statement is compiled for each shape of its figures.
            figures[f"{name}_steps"] = np.zeros(min(steps, hours.size))
            figures[f"{name}_late"] = np.where((steps <= places) & (places < after_first), 1.0, 0.0)
        return figures

    def fixed_figures(self, pattern: Pattern) -> Figures:
        """Raises ValueError if the pattern breaks a least time."""
        switch = self.switch
        change = np.diff(1.0 * pattern, prepend=switch.was_on)
        is_cut_short = any(
            end - first
            < self._least_steps(switch.min_run_s if pattern[first] else switch.min_off_s, first)
            for first, end in pairwise(np.flatnonzero(change).tolist())
        )
        if is_cut_short or (pattern & ~self._may_run).any() or (self._must_run & ~pattern).any():
            raise ValueError("the pattern breaks its least time of running or of rest")
        return {
            "way": switch.way,
            "fixed_low": np.where(pattern, switch.least_kw, -switch.reverse_kw),
            "fixed_high": np.where(pattern, switch.most_kw, 0.0),
            "started": np.where(change > 0, switch.most_kw, 0.0),
            "stopped": np.where(change < 0, switch.most_kw, 0.0),
        }

    def exact_kw(self, p_kw: Array, pattern: Pattern) -> Array:
        """This power without the solver's noise, so that a machine that is off shows zero."""
        switch = self.switch
        flow = switch.way * p_kw
        flow = np.where(pattern, flow.clip(switch.least_kw), flow.clip(-switch.reverse_kw, 0))
        return np.asarray(switch.way * flow + 0.0)

    def _least_steps(self, seconds: float, first: int) -> int:
        """For a run or a rest from the step `first`. Part of step 0 may be over already."""
        late_s = self._elapsed_s if seconds and not first else 0.0
        return max(whole_steps(seconds + late_s, self._horizon), 1)


def on_off_statement(p: cp.Variable, given: Symbols) -> tuple[Statement, Symbols]:
    """Also gives `started` and `stopped`, which are the device's size in a step that switches."""
    flow = given["way"] * p
    if "fixed_low" in given:
        bounds = [flow >= given["fixed_low"], flow <= given["fixed_high"]]
        return Statement(cp.Constant(0.0), bounds), given
    on, started, stopped = (cp.Variable(p.size, name=name) for name in ("on", "started", "stopped"))

    def lately(switches: cp.Variable, name: str) -> cp.Expression:
        steps = given[f"{name}_steps"].size
        window = sparse.diags_array([1.0] * steps, offsets=-np.arange(steps), shape=(p.size,) * 2)
        total: cp.Expression = window @ switches + given[f"{name}_late"] * switches[0]
        return total

    constraints = [
        on >= given["on_low"],
        on <= given["on_high"],
        flow <= on,
        flow >= given["least_share"] * on - given["reverse"],
        started >= 0,
        stopped >= 0,
        started - stopped == on - previous(on) - given["was_on"],
        lately(started, "run") <= on,
        lately(stopped, "rest") <= given["size"] - on,
    ]
    cost = given["on_slope"] @ on + given["start_slope"] * cp.sum(started)
    return Statement(cost, constraints), {**given, "started": started, "stopped": stopped}
