"""How a controller goes from being partly on to being on or off, a few steps at a time.

The convex model would run a set at 30% for ten hours. In each turn the controller chooses some of
those hours to be wholly on, and the negotiation moves power into them from the rest. So the site's
storage and limits decide how many are needed, and the controller never has to know them.

Choices act through the controller's own cost, so none of them leaves the site without a solution.
"""

import os

import numpy as np
from numpy.typing import NDArray

from ems.devices.capabilities import OnOff
from ems.horizon import Array

_OFF, _ON = float(os.environ.get("OFF", 0.02)), 0.95
"""A step that is less on than the first is off, and one that is more than the second is on."""
_TURN_SHARE = float(os.environ.get("TS", 0.5))
"""Of the hours that are still needed, those chosen in one turn."""
_FORCED_PRICE = float(os.environ.get("FP", 0.5))
"""In usual prices: what a kWh costs that only the least power calls for."""
_REWARD = float(os.environ.get("RE", 3.0))
"""For a chosen step, as a multiple of what it costs to be on."""
_WAITING = float(os.environ.get("WA", 0.15))
_CENTRING = float(os.environ.get("CE", 0.2))
_LEAST_NEED = float(os.environ.get("LN", 0.3))


class Dive:
    """The steps chosen so far. `on` is by step, from 0 to 1."""

    def __init__(self, rules: OnOff, hours: Array, run_steps: int, was_on: bool, price: float):
        self._start_cost, self._run_steps, self._was_on = rules.start_cost, run_steps, was_on
        self._idle_cost = max(rules.cost_per_h, 0.0) * hours
        self._step_cost = self._idle_cost + _FORCED_PRICE * price * rules.least_kw * hours
        self.chosen = np.zeros(hours.size, bool)
        self._refused = self.chosen.copy()
        self.turns = 0

    def is_whole(self, on: Array) -> bool:
        return bool(np.all((on < _OFF) | (on > _ON)))

    def choose(self, on: Array) -> None:
        """Take a turn."""
        self.turns += 1
        # One that stays off in spite of its reward is in the way of a limit.
        self._refused |= self.chosen & (on < 0.5)
        self.chosen = (self.chosen & ~self._refused) | (on > _ON)
        spells = sorted(self._spells(on), key=lambda steps: -on[steps].sum())
        for steps in spells:
            if (need := float(on[steps].sum())) >= 1 or (steps is spells[0] and self.turns > 1):
                self._choose_among(steps, on, max(round(_TURN_SHARE * need), 1))

    def costs(self, on: Array) -> Array:
        """By step: what to add to the cost of being wholly on.

        What is not chosen is priced at what it would cost in whole steps and starts, so that small
        needs go to runs that are paid for, or to a smaller set.
        """
        added = self._step_cost + (self._start_cost + self._idle_cost * self._run_steps)
        for steps in self._spells(on):
            need, cost = float(on[steps].sum()), float(self._step_cost[steps].mean())
            is_new = not self._touching()[steps].any()
            whole = max(need, self._run_steps if is_new else 1)
            extra = cost * (whole - need) + is_new * self._start_cost * (1 - on[steps].max())
            added[steps] = extra / max(need, _LEAST_NEED)
        added += _WAITING * self._step_cost * (not self.turns)
        added[self._refused] = _REWARD * self._step_cost[self._refused]
        return np.where(self.chosen, -_REWARD * self._step_cost - self._start_cost, added)

    def _spells(self, on: Array) -> list[NDArray[np.intp]]:
        """The runs of steps that are partly on and not chosen."""
        steps = np.flatnonzero((on >= _OFF) & ~self.chosen & ~self._refused)
        return np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if steps.size else []

    def _touching(self) -> NDArray[np.bool_]:
        """Where to be on needs no further start."""
        return np.append(self._was_on, self.chosen[:-1]) | np.append(self.chosen[1:], False)

    def _choose_among(self, steps: NDArray[np.intp], on: Array, count: int) -> None:
        """The steps that are most on, near the middle of the need, and beside those chosen."""
        middle = np.average(steps, weights=on[steps])
        places = np.arange(on.size)
        worth = on - _CENTRING * on[steps].mean() * np.abs(places - middle) / steps.size
        worth = (worth - 1) * self._step_cost.mean()
        length = min(self._run_steps, on.size)
        runs = np.convolve(worth, np.ones(length), "valid")
        while count > 0 and (free := steps[~self.chosen[steps]]).size:
            firsts = np.unique((free[:, None] - np.arange(length)).clip(0, on.size - length))
            first = firsts[runs[firsts].argmax()]
            picked, gain = (
                places[first : first + length],
                (runs[first] / length - self._start_cost / max(count, length)),
            )
            if (beside := free[self._touching()[free]]).size:
                best = beside[worth[beside].argmax()]
                picked = best[None] if worth[best] >= gain or count < length else picked
            count -= int((~self.chosen[picked]).sum())
            self.chosen[picked] = True
