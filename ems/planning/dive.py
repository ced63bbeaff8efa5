"""How a controller goes from being partly on to being on or off, a few steps at a time.

The convex model would run a set at 30% for ten hours. In each turn the controller chooses some of
those hours to be wholly on, and the negotiation moves power into them from the rest. So the site's
storage and limits decide how many are needed, and the controller never has to know them.

Choices act through the controller's own cost, so none of them leaves the site without a solution.
"""

import numpy as np
from numpy.typing import NDArray

from ems.devices.capabilities import OnOff
from ems.horizon import Array

NOISE = 1e-4
"""A step is on or off if it is within this share of being so."""
_ON = 0.95
_SET_SHARE, _LOAD_SHARE = 0.85, 0.5
"""Of the steps that are still needed, those chosen in one turn."""
_FORCED_PRICE = 0.5
"""In usual prices: what a kWh costs that only the least power calls for."""
_REWARD, _WAITING = 2.0, 0.15
"""As multiples of what a step costs: the reward for a chosen one, and the surcharge on all before
the first turn. One that is not chosen bears a surcharge of up to 1."""
_EASED = 0.1
_MOST_TRIMS, _ROOM = 3, 0.8
"""A run is trimmed if it leaves this much of a step at full load unused."""
_CENTRING, _THIN = 0.4, 1 / 3
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9
_SMALL_NEED, _RAISE, _MOST_RAISED = 0.5, 6.0, 30.0
"""A load's last part of a step is first pushed into the chosen steps, by raising the surcharge."""


class Dive:
    """The steps chosen so far. `on` is by step, from 0 to 1."""

    def __init__(self, rules: OnOff, hours: Array, run_steps: int, was_on: bool, price: float):
        self._start_cost, self._run_steps, self._was_on = rules.start_cost, run_steps, was_on
        self._is_load = rules.way < 0
        self._step_cost = (
            max(rules.cost_per_h, 0) + _FORCED_PRICE * price * rules.least_kw
        ) * hours
        self._chosen, self._lagging, self._refused, self._trimmed = np.zeros((4, hours.size), bool)
        self._first_on, self._raised = np.zeros(hours.size), 1.0
        self.turns = self._trims = 0
        self.is_eased = False
        """The site does not balance without the steps that are off, so they cost no more."""

    def choose(self, on: Array) -> None:
        """Take a turn."""
        self.turns += 1
        if self.turns == 1:
            self._first_on = np.convolve(on, _SMOOTHING)[2:-2]
        # One that stays off in spite of its reward is in the way of a limit.
        lagged, self._lagging = self._lagging, self._chosen & (on < _ON)
        if self._is_load and (lagged & self._lagging).any() and self._raised < _MOST_RAISED:
            self._raised, self._lagging = _RAISE * self._raised, self._lagging & False
            return
        self._refused |= lagged & self._lagging
        self._chosen = (self._chosen & ~self._refused) | (on > _ON)
        is_small = self.turns > 1 and on[~self._chosen].sum() < _SMALL_NEED
        if self._is_load and is_small and self._raised < _MOST_RAISED:
            self._raised *= _RAISE
            return
        spells = sorted(self._spells(on), key=lambda steps: -on[steps].sum())
        share = _LOAD_SHARE if self._is_load else _SET_SHARE
        for steps in spells:
            if (need := float(on[steps].sum())) >= 1 or (steps is spells[0] and self.turns > 1):
                self._choose_among(steps, on, max(round(share * need), 1))

    def spare(self, load: Array) -> NDArray[np.intp]:
        """The least loaded end of each run, if the rest of that run has room for its power."""
        found = []
        if not self._is_load and self._trims < _MOST_TRIMS:
            steps = np.flatnonzero(load > 0)
            for run in np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1):
                ends = [end for end in (*run[:1], *run[-1:]) if not self._trimmed[end]]
                if ends and run.size > self._run_steps and (1 - load[run]).sum() >= _ROOM:
                    found.append(min(ends, key=lambda end: load[end]))
        return np.array(found, np.intp)

    def trim(self, load: Array) -> None:
        """Give up the spare steps. One that is needed after all is chosen again."""
        spare, self._trims = self.spare(load), self._trims + 1
        self._chosen |= load > 0
        self._chosen[spare], self._trimmed[spare] = False, True

    def costs(self, on: Array) -> Array:
        """By step: what to add to the cost of being wholly on.

        A set prices what is not chosen as it would cost in whole steps and starts, so that small
        needs go to runs that are paid for, or to a smaller set.
        """
        step_cost, touching = self._step_cost, self._touching()
        added = step_cost * self._raised
        if not self._is_load:
            for steps in self._spells(on, through_chosen=True):
                need, is_new = float(on[steps].sum()), not touching[steps].any()
                is_last = steps[-1] == on.size - 1
                spare = max((self._run_steps if is_new and not is_last else 1) - need, 0)
                extra = step_cost[steps] * spare + is_new * self._start_cost * (1 - on[steps].max())
                added[steps] = np.minimum(extra / need, added[steps])
        added += _WAITING * step_cost * (not self.turns)
        added *= _EASED if self.is_eased else 1.0
        added[self._refused] = np.maximum(added, _REWARD * step_cost)[self._refused]
        return np.where(self._chosen, -_REWARD * self._raised * step_cost - self._start_cost, added)

    def _spells(self, on: Array, through_chosen: bool = False) -> list[NDArray[np.intp]]:
        """The runs of steps that are partly on and not chosen, or those around each chosen run."""
        is_open = (on >= NOISE) & ~self._chosen & ~self._refused
        steps = np.flatnonzero(is_open | (self._chosen & through_chosen))
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        return [run[is_open[run]] for run in runs if is_open[run].any()]

    def _touching(self) -> NDArray[np.bool_]:
        """Where to be on needs no further start."""
        chosen = self._chosen
        return np.asarray(np.append(self._was_on, chosen[:-1]) | np.append(chosen[1:], False))

    def _choose_among(self, steps: NDArray[np.intp], on: Array, count: int) -> None:
        """The steps that are most on: beside those chosen, or as a new run of the least length.

        A load goes by its first shares, which mirror the surplus. A set with a thin need keeps near
        its middle, where storage can make up for it on both sides.
        """
        places, worth = np.arange(on.size), self._first_on
        if not self._is_load:
            is_new = not self._touching()[steps].any()
            if is_new and steps[-1] == places[-1] and on[steps].sum() < self._run_steps:
                self._chosen[-count:] = True  # A run that the horizon cuts off may be short.
                return
            off_middle = np.abs(places - np.average(steps, weights=on[steps])) / steps.size
            mean = float(on[steps].mean())
            worth = on - _CENTRING * mean * max(1 - mean / _THIN, 0) * off_middle
        worth = worth * self._step_cost.mean()
        length = min(self._run_steps, on.size)
        runs = np.convolve(worth, np.ones(length), "valid") / length
        while count > 0 and (free := steps[~self._chosen[steps]]).size:
            firsts = np.unique((free[:, None] - np.arange(length)).clip(0, on.size - length))
            first = firsts[runs[firsts].argmax()]
            picked = places[first : first + length]
            if (beside := free[self._touching()[free]]).size:
                best = beside[worth[beside].argmax()]
                if count < length or worth[best] >= runs[first] - self._start_cost / count:
                    picked = best[None]
            count -= int((~self._chosen[picked]).sum())
            self._chosen[picked] = True
