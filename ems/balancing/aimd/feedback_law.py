"""Chooses the bit, so that the error closes quickly and without hunting.

The error times a gain is how far the level should go, and a move is sent only if it fits that. The
right gain is unknown and uneven: between two plants' costs nothing responds at all. So the gain
grows for as long as the error stays on one side, and is cut at each overshoot.
"""

import math

from ems.balancing.aimd.signals import Level

_LEAST_GAIN, _FIRST_GAIN, _MOST_GAIN = 1400, 6000, 200_000
"""In levels, for an error as large as the site."""
_GROWTH, _CUT = 1.15, 3.5
_FIT = 1 / 8
"""A move is sent when at least this much of it is needed: the next can take back the rest."""
_NEAR, _CALM = 1000, 10
"""This many levels are near the last balance, which was within this many tolerances."""
_UNSEEN_PERIODS = 0.75
"""A move takes about this long to show at the meter."""

_LOOKAHEAD_PERIODS = 4.5
"""The error that counts is the one that its trend leads to, since the followers move gradually."""
_RAMP_LOOKAHEAD_PERIODS = 15
"""A ramp goes on until the level has come all the way back to it, so the level turns early."""
_STEADY, _STEADY_PERIODS = 0.05, 2
"""A trend is a generator's ramp once it has changed by under this share a period, for this long."""
_TREND_PERIODS = 0.3


class FeedbackLaw:
    """The rule that chooses each tick's direction from the exchange's error and its trend.

    It counts in shares of the site's size. `periods` is the length of a tick.
    """

    def __init__(self) -> None:
        self._gain: float = _FIRST_GAIN
        self._seen_level = self._trend = self._steady_periods = 0.0
        self._last_exchange: float | None = None
        self._last_side = self._balanced_at = 0

    def direction(self, level: Level, exchange: float, tolerance: float, periods: float) -> int:
        """1 to raise, -1 to lower or 0 to hold."""
        self._watch(level, exchange, periods)
        is_ramp, exchange = self._steady_periods > _STEADY_PERIODS, min(max(exchange, -1), 1)
        lookahead = _RAMP_LOOKAHEAD_PERIODS if is_ramp else _LOOKAHEAD_PERIODS
        error = exchange + lookahead * self._trend
        if max(abs(error), abs(exchange)) <= _CALM * tolerance:
            self._balanced_at = level.value
        if abs(error) <= tolerance:
            return 0
        side = 1 if error > 0 else -1
        gain = self._gain / _CUT if side == -self._last_side else self._gain * _GROWTH**periods
        self._gain, self._last_side = min(max(gain, _LEAST_GAIN), _MOST_GAIN), side
        needed = side * (error * self._gain - (level.value - self._seen_level))
        move = abs(level.move(side))
        if not move or needed <= max(tolerance * self._gain, _FIT * move):
            return 0
        # Coming back from afar, as when a tripped unit returns, it slows down where it last was.
        way_back = side * (self._balanced_at - level.value)
        if 0 < way_back < move - _NEAR:
            return 0
        if _NEAR < way_back <= move + _NEAR:
            self._gain = min(self._gain, _FIRST_GAIN)
        return side

    def _watch(self, level: Level, exchange: float, periods: float) -> None:
        if self._last_exchange is None:
            self._last_exchange = exchange
            self._seen_level = self._balanced_at = level.value
        slope, self._last_exchange = (exchange - self._last_exchange) / periods, exchange
        bend = (slope - self._trend) * -math.expm1(-periods / _TREND_PERIODS)
        self._trend += bend
        is_steady = abs(bend) < _STEADY * periods * abs(self._trend)
        self._steady_periods = self._steady_periods + periods if is_steady else 0.0
        self._seen_level += (level.value - self._seen_level) * -math.expm1(
            -periods / _UNSEEN_PERIODS
        )
