"""Learns how late one power follows another, from ordinary moves.

Each candidate is a dead time and an averaging time. Take the cause, so delayed, from the effect:
under the right candidate only the load is left, and under a wrong one each move leaves an echo as
well. So a candidate's score is the sum of the changes in what is left, and the lowest wins.
"""

import math
from collections import deque

import numpy as np

from ems.balancing.settings import Balancing
from ems.balancing.timing import Trace
from ems.horizon import Array

LEAD_S = 3.0
"""A meter may show a move this much sooner than the device's own reading does."""
_WIDTHS = (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 30)
_JITTER, _TIE, _MEMORY = 0.01, 0.05, 2.0
"""As shares of a device's size: a change that is no move, a tie, and the most that a score lags."""


class Delay:
    """The delay from the devices' readings to a meter, or from a setpoint to a device's reading."""

    def __init__(
        self, settings: Balancing, is_meter: bool, known: tuple[float, float] | None = None
    ) -> None:
        """`known` is what an earlier run had `learnt`."""
        longest_s, self._tick_s, self._is_meter = settings.longest_delay_s, settings.tick, is_meter
        unit_s = max(settings.tick, longest_s / _WIDTHS[-1])
        self._lead_s = LEAD_S // unit_s * unit_s * is_meter
        pairs = [
            (dead_s, settings.tick if width == 1 else width * unit_s)
            for dead_s in np.arange(-self._lead_s, longest_s, unit_s)
            for width in _WIDTHS
            if dead_s + width * unit_s <= longest_s and (dead_s >= 0 or width <= LEAD_S)
        ]
        self._dead_s, self._mean_s = np.array(sorted(pairs, key=sum)).T
        self._cause, self._effect_kw = Trace(longest_s + 2 * LEAD_S), math.nan
        self._longest_s = longest_s
        self._effects: deque[tuple[float, float]] = deque()
        self._left_kw: Array | float = math.nan
        dead_s, mean_s = known or (self._dead_s, self._mean_s)
        misses = abs(self._dead_s - dead_s) + abs(self._mean_s - mean_s)
        self._scores = self._kept = 4 * _TIE * (misses > misses.min())
        self._best = int(np.argmax(self._dead_s == 0))
        self._choose(self._scores)

    @property
    def seconds(self) -> float | None:
        """The time until half of a move shows in a reading, at least one tick, once learnt."""
        return self.learnt and self.learnt[0] + (self.learnt[1] + self._tick_s) / 2

    def shown_kw(self, trace: Trace) -> float:
        """What a reading with this delay shows of a trace just now."""
        if trace.is_flat or not self.learnt:
            return trace.kw
        return trace.mean(trace.at - sum(self.learnt), trace.at - self.learnt[0])

    def observe(self, at: float, cause_kw: float, effect_kw: float | None, size_kw: float) -> None:
        """Take in one tick. The effect is None without a new reading."""
        cause, play_kw = self._cause, _JITTER * size_kw
        cause.add(at, min(max(cause.kw, cause_kw - play_kw), cause_kw + play_kw))
        if effect_kw is not None:
            self._effects.append((at, effect_kw))
        while self._effects and self._effects[0][0] <= at - self._lead_s:
            read_at, effect_kw = self._effects.popleft()
            counts = self._is_meter or self._is_answer(effect_kw, play_kw)
            before, ends, self._effect_kw = self._left_kw, read_at - self._dead_s, effect_kw
            shown_kw = cause.kw if cause.is_flat else cause.means(ends - self._mean_s, ends)
            self._left_kw = effect_kw - shown_kw
            if counts and (change_kw := np.abs(self._left_kw - before)).ndim and change_kw[0] >= 0:
                scores = self._scores + change_kw / size_kw
                self._scores = np.minimum(scores - scores.min(), _MEMORY)
                # What a slow candidate has yet to show is owed, or it would lead until then.
                self._choose(self._scores + self._is_meter * np.abs(cause.kw - shown_kw) / size_kw)

    def interrupt(self) -> None:
        """Learn nothing from the change between the last reading and the next."""
        self._effects.clear()
        self._left_kw = math.nan

    def keep(self) -> None:
        """Note that the meter has just been found right."""
        self._kept = self._scores

    def revert(self) -> None:
        """Drop all that was learnt since `keep`, because a wrong meter looks like a slow one."""
        self._scores = self._kept
        self.interrupt()
        self._choose(self._scores)

    def _is_answer(self, kw: float, play_kw: float) -> bool:
        """Whether a device has moved among its recent setpoints. All else looks merely late."""
        if not abs(kw - self._effect_kw) > 2 * play_kw:
            return False
        low, high = self._cause.hull(self._longest_s)
        return all(low - 5 * play_kw <= one <= high + 5 * play_kw for one in (kw, self._effect_kw))

    def _choose(self, scores: Array) -> None:
        """The best stays until it is clearly beaten. The slowest that ties sets the window."""
        scores = scores - scores.min()
        if scores[self._best] > _TIE / 2:
            self._best = int(np.argmax(scores < 1e-9))
        possible = np.flatnonzero(scores <= _TIE)
        dead_s, mean_s = float(self._dead_s[self._best]), float(self._mean_s[self._best])
        found = max(0.0, dead_s), max(mean_s + min(dead_s, 0.0), self._tick_s)
        self.learnt = found if len(possible) < len(scores) else None
        """The dead time and the averaging time in seconds, once moves have ruled any out."""
        slowest_s = float(self._dead_s[possible[-1]] + self._mean_s[possible[-1]])
        self.window_s = 1.2 * max(slowest_s - self._tick_s, 0.0) + 1.5
        """Every move older than this has shown, with a margin for readings out of step."""
