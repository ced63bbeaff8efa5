"""The coordinator's side: it watches one meter and chooses each tick's signal."""

import math

from ems.balancing.feedback_law import FeedbackLaw
from ems.balancing.settings import Balancing
from ems.balancing.signals import HANDOVER_PERIODS, SMOOTHING_PERIODS, Level, Signal
from ems.balancing.target_band import Target, TargetBand

__all__ = ["Balancer", "Target"]

_LIMIT_TOLERANCE = 0.003
_SIZE_TOLERANCE = 2e-4
"""No error is corrected that is under these shares of the goal or of the site's size."""
_MOST_TURNS = 2
"""Then comes a pause, so that hunting cannot starve the sync frame that would end it."""
_SETTLING_PERIODS = 6 * SMOOTHING_PERIODS
"""How long the followers get to ease back to the plan before they are told to rest."""


class Balancer:
    """The coordinator's side of balancing: it turns each tick's meter reading into a signal.

    With `planning` false there is no plan to correct, and the exchange is driven to zero.
    """

    def __init__(self, settings: Balancing, total_size_kw: float, planning: bool) -> None:
        self.total_size_kw = total_size_kw
        """The sum of the devices' sizes. Set it anew when a device joins."""
        self._settings, self._planning = settings, planning
        self._level, self._band, self._feedback = (
            Level(),
            TargetBand(settings, planning),
            FeedbackLaw(),
        )
        self._target: Target | None = None
        self._blind_s = self._still_periods = 0.0

    @property
    def at_rest(self) -> bool:
        """There is no correction, or it has settled, so a study may take long ticks."""
        return self._planning and (self._level.resting or self._still_periods > HANDOVER_PERIODS)

    def update(self, now: float, seconds: float, exchange_kw: float | None, target: Target) -> int:
        """The signal for the tick that starts now. `exchange_kw` is None with no meter reading."""
        periods = self._settings.tick / self._settings.period_s
        self._still_periods = self._still_periods + periods if target == self._target else 0.0
        self._target = target
        if exchange_kw is None or not math.isfinite(exchange_kw):
            self._blind_s += seconds
            gives_up = self._blind_s > self._settings.hold_s(seconds)
            signal = Signal.REST if gives_up else self._pause()
        else:
            self._blind_s = 0.0
            band = self._band.band(now, exchange_kw, target, self._level.value)
            signal = self._steer(exchange_kw, *band, periods)
        if signal is Signal.REST:
            self._feedback = FeedbackLaw()
        self._level.hear(signal)
        return int(signal)

    def _steer(self, exchange_kw: float, low_kw: float, high_kw: float, periods: float) -> Signal:
        level = self._level
        if not level.is_known:
            return Signal.REST  # The followers may still hold a level from before a restart.
        if not self._planning and not level.unplanned:
            return Signal.HOLD_UNPLANNED
        size_kw = max(self.total_size_kw, 1e-3)
        exchange, low, high = exchange_kw / size_kw, low_kw / size_kw, high_kw / size_kw
        goal = min(max(exchange, low), high)
        goal = min(max(goal, exchange - 1), exchange + 1)
        tolerance = max(_SIZE_TOLERANCE, _LIMIT_TOLERANCE * abs(goal))
        direction = self._feedback.direction(level, exchange, goal, tolerance, periods)
        if level.turns > _MOST_TURNS:
            direction = 0
        # From a stop it moves for a real error only, and not for a trend.
        is_stopped = not level.value or low < high
        if direction and (not is_stopped or direction * (exchange - goal) > 0):
            self._still_periods = 0.0
            return Signal.RAISE if direction > 0 else Signal.LOWER
        is_over = self._planning and not level.value and self._still_periods > _SETTLING_PERIODS
        return Signal.REST if is_over else self._pause()

    def _pause(self) -> Signal:
        return Signal.REST if self._level.resting else self._level.pause()
