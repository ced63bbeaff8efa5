"""Learns how late one power follows another, from ordinary moves.

Each candidate is a dead time and an averaging time. Take the cause, so delayed, from the effect:
under the right candidate only the load is left, and under a wrong one each move leaves an echo as
well. So a candidate's score is the sum of the changes in what is left, and the lowest wins.
"""

from collections import deque

import numpy as np

from ems.balancing.settings import Balancing
from ems.balancing.timing import Trace
from ems.horizon import Array

_WIDTHS = (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 30)
_LEAD_S = 3.0
"""A meter may show a move this much sooner than the device's own reading does."""
_JITTER, _TIE, _MEMORY = 0.01, 0.05, 2.0
"""As shares of a device's size: a change that is no move, a tie, and the most that a score lags."""


class Delay:
    """The delay from a setpoint to a device's reading, or from the devices' readings to a meter."""

    def __init__(self, settings: Balancing, known: tuple[float, float] | None = None) -> None:
        """`known` is what an earlier run had `learnt`."""
        longest_s, self._tick_s = settings.longest_delay_s, settings.tick
        unit_s = max(settings.tick, longest_s / _WIDTHS[-1])
        pairs = [
            (dead_s, settings.tick if width == 1 else width * unit_s)
            for dead_s in unit_s * np.arange(-int(_LEAD_S / unit_s), _WIDTHS[-1])
            for width in _WIDTHS
            if dead_s + width * unit_s <= longest_s and (dead_s >= 0 or width == 1)
        ]
        self._dead_s, self._mean_s = np.array(sorted(pairs, key=sum)).T
        self._lead_s = max(-float(self._dead_s.min()), 0.0)
        self._cause = Trace(longest_s + 2 * _LEAD_S)
        self._effects: deque[tuple[float, float, bool]] = deque()
        self._left_kw: Array | float | None = None
        guess = known or (0.0, settings.response)
        misses = abs(self._dead_s - guess[0]) + abs(self._mean_s - guess[1])
        self._scores = np.where(misses > misses.min(), 4 * _TIE if known else 1e-9, 0.0)
        self._choose()

    @property
    def learnt(self) -> tuple[float, float] | None:
        """The dead time and the averaging time in seconds, once moves have ruled any out."""
        return self._best if self._is_learnt else None

    @property
    def seconds(self) -> float:
        """The time until half of a move shows in a reading. It is at least one tick."""
        dead_s, mean_s = self._best
        return dead_s + (mean_s + self._tick_s) / 2

    def shown_kw(self, trace: Trace) -> float:
        """What a reading with this delay shows of a trace just now."""
        dead_s, mean_s = self._best
        if trace.is_flat or not self._is_learnt:
            return trace.kw
        return trace.mean(trace.at - dead_s - mean_s, trace.at - dead_s)

    def observe(
        self,
        at: float,
        cause_kw: float,
        effect_kw: float | None,
        size_kw: float,
        counts: bool = True,
    ) -> None:
        """Take in one tick. The effect is None without a new reading, and scores if it `counts`."""
        cause, play_kw = self._cause, _JITTER * size_kw
        cause.add(at, min(max(cause.kw, cause_kw - play_kw), cause_kw + play_kw))
        if effect_kw is not None:
            self._effects.append((at, effect_kw, counts))
        while self._effects and self._effects[0][0] <= at - self._lead_s:
            read_at, left_kw, counts = self._effects.popleft()
            before, ends = self._left_kw, read_at - self._dead_s
            shown_kw = cause.kw if cause.is_flat else cause.means(ends - self._mean_s, ends)
            self._left_kw = left_kw - shown_kw
            if counts and before is not None and (change_kw := np.abs(self._left_kw - before)).ndim:
                scores = self._scores + change_kw / size_kw
                self._scores = np.minimum(scores - scores.min(), _MEMORY)
                self._choose()

    def interrupt(self) -> None:
        """Learn nothing from the change between the last reading and the next."""
        self._effects.clear()
        self._left_kw = None

    def _choose(self) -> None:
        """Of candidates that tie, the quickest is the best and the slowest sets the window."""
        best, possible = (np.flatnonzero(self._scores <= share) for share in (1e-12, _TIE))
        self._best = max(float(self._dead_s[best[0]]), 0.0), float(self._mean_s[best[0]])
        self._is_learnt = len(possible) < len(self._scores)
        slowest_s = float(self._dead_s[possible[-1]] + self._mean_s[possible[-1]])
        self.window_s = 1.2 * max(slowest_s - self._tick_s, 0.0) + 1.5
        """Every move older than this has shown, with a margin for readings out of step."""
