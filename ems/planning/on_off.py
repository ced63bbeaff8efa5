"""What a device that is on or off adds to its statement.

While its choices are open, `on` lies between zero and its size, which stands for wholly on. That is
the tightest convex form of a least power and of least times (Rajan and Takriti). Once they are
fixed, only bounds on its power remain.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ems.devices.base import Device
from ems.devices.capabilities import OnOff
from ems.devices.inputs import Outlook
from ems.horizon import Array
from ems.planning.dive import NOISE, Dive
from ems.solving.statement import Figures, Statement, Symbols, previous

_SOON_SHARE, _SOON_S = 0.1, 12 * 3600.0
_LATE_SHARE = 0.02
"""Of a step. A switch comes a few ticks after its step begins, which must not cost another step."""


class OnOffModel:
    """The figures of one device's on/off choices in one plan."""

    def __init__(self, device: Device, rules: OnOff, outlook: Outlook) -> None:
        self._device, self.rules, self._outlook = device, rules, outlook
        ends = sorted(rules.way * kw for kw in device.rated_range_kw({}))
        self._reverse_kw, self.size_kw = max(-ends[0], 0.0), ends[1]
        self._was_on = rules.is_on(outlook.state)
        ahead_s = outlook.horizon.edges[:-1] - outlook.horizon.start
        is_deferred = rules.way > 0 and outlook.end_price != 0
        self.cost_weights = 1 + is_deferred * _SOON_SHARE * np.exp(-ahead_s / _SOON_S)
        """By step. In closed loop, fuel that is burnt before it must be may turn out needless."""

    def open_figures(self) -> Figures:
        rules, hours, size_kw = self.rules, self._outlook.hours, self.size_kw
        held, first = self._held_steps(), np.eye(1, hours.size)[0]
        figures: Figures = {
            "way": rules.way,
            "size": size_kw,
            "on_low": np.where(held & self._was_on, size_kw, 0.0),
            "on_high": np.where(~held | self._was_on, size_kw, 0.0),
            "was_on": size_kw * self._was_on * first.astype(float),
            "least_share": (rules.least_kw + self._reverse_kw) / size_kw,
            "reverse": self._reverse_kw,
            "on_slope": rules.cost_per_h * hours / size_kw,
            "start_slope": rules.start_cost / size_kw,
        }
        for name, seconds in ("run", rules.min_run_s), ("rest", rules.min_off_s):
            steps, after_first = (
                self._steps(seconds),
                self._steps(seconds + self._outlook.elapsed_s),
            )
            # Only its length counts: a statement is compiled for each shape of its figures.
            figures[f"{name}_steps"] = np.zeros(min(max(steps, 1), hours.size))
            places = np.arange(hours.size)
            figures[f"{name}_late"] = np.where(
                (max(steps, 1) <= places) & (places < after_first), 1.0, 0.0
            )
        return figures

    def fixed_figures(self, is_on: NDArray[np.bool_]) -> Figures:
        change = np.diff(1.0 * is_on, prepend=self._was_on)
        return {
            "way": self.rules.way,
            "fixed_low": np.where(is_on, self.rules.least_kw, -self._reverse_kw),
            "fixed_high": np.where(is_on, self.size_kw, 0.0),
            "started": np.where(change > 0, self.size_kw, 0.0),
            "stopped": np.where(change < 0, self.size_kw, 0.0),
        }

    def dive(self, usual_price: float, weight: float) -> Dive:
        rules = self.rules
        rules = rules._replace(
            cost_per_h=weight * rules.cost_per_h, start_cost=weight * rules.start_cost
        )
        run_steps = max(self._steps(rules.min_run_s), 1)
        return Dive(rules, self._outlook.hours, run_steps, self._was_on, usual_price)

    def share_on(self, solution: Mapping[str, Array]) -> Array:
        """By step, from 0 to 1. Where it costs nothing to be on, the power alone tells."""
        if self.rules.cost_per_h > 0:
            return solution["on"] / self.size_kw
        return np.asarray((self.rules.way * solution["p"] / self.rules.least_kw).clip(0, 1))

    def whole_power(self, solution: Mapping[str, Array]) -> Array | None:
        """The solution's power without the solver's noise, if it is on or off in every step."""
        rules, on = self.rules, self.share_on(solution)
        is_on = on > 0.5
        if np.abs(on - is_on).max() > NOISE:
            return None
        switches = np.flatnonzero(np.diff(is_on, prepend=self._was_on))
        for first, end in pairwise(switches.tolist()):
            seconds = rules.min_run_s if is_on[first] else rules.min_off_s
            if end - first < self._steps(seconds + self._outlook.elapsed_s * (first == 0)):
                return None
        flow = rules.way * solution["p"]
        flow = np.where(is_on, flow.clip(rules.least_kw), flow.clip(-self._reverse_kw, 0))
        return np.asarray(rules.way * flow + 0.0)

    def _steps(self, seconds: float) -> int:
        return math.ceil(seconds / self._outlook.horizon.step_s - _LATE_SHARE)

    def _held_steps(self) -> NDArray[np.bool_]:
        """Those in which it must stay as it is. Its own limits end a run, however short."""
        outlook, device, rules = self._outlook, self._device, self.rules
        state, left_s = outlook.state, outlook.state.get("held_s", 0.0)
        held = np.zeros(outlook.horizon.steps, bool)
        steps = self._steps(left_s + outlook.elapsed_s) if left_s else 0
        for step, moment in enumerate(outlook.moments()[:steps] if steps > 0 else ()):
            most_kw = max(rules.way * kw for kw in device.power_range(state, moment))
            if self._was_on and most_kw < rules.least_kw:
                break
            held[step], state = True, device.advance(state, rules.way * rules.least_kw, moment)
        return held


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
