"""The coordinator's side: it watches one meter and chooses each tick's signal."""

import math

from ems.balancing.aimd.feedback_law import FeedbackLaw
from ems.balancing.aimd.signals import Level, Signal
from ems.balancing.settings import Balancing

_SIZE_TOLERANCE = 2e-4
"""No error is corrected that is under this share of the site's size."""
_MOST_TURNS = 2
"""Then comes a pause, so that hunting cannot starve the sync frame that would end it."""


class Balancer:
    """Turns each tick's meter reading into a signal that drives the exchange to zero."""

    def __init__(self, settings: Balancing, total_size_kw: float) -> None:
        self.total_size_kw = total_size_kw
        """The sum of the devices' sizes. Set it anew when a device joins."""
        self._settings = settings
        self._level, self._feedback = Level(), FeedbackLaw()
        self._blind_s = 0.0

    def update(self, seconds: float, exchange_kw: float | None) -> Signal:
        """The signal for the tick that starts now. `exchange_kw` is None with no meter reading."""
        if exchange_kw is None or not math.isfinite(exchange_kw):
            self._blind_s += seconds
            gives_up = self._blind_s > self._settings.hold_s(seconds)
            signal = Signal.REST if gives_up else self._pause()
        else:
            self._blind_s = 0.0
            signal = self._steer(exchange_kw / max(self.total_size_kw, 1e-3))
        if signal is Signal.REST:
            self._feedback = FeedbackLaw()
        self._level.hear(signal)
        return signal

    def interrupt(self, rests: bool) -> Signal:
        """In place of `update`: the signal that holds the level, or with `rests` gives it up."""
        signal = Signal.REST if rests or self._level.resting else Signal.HOLD_UNPLANNED
        self._feedback = FeedbackLaw()
        self._level.hear(signal)
        return signal

    def _steer(self, exchange: float) -> Signal:
        level = self._level
        if not level.is_known:
            return Signal.REST  # The followers may still hold a level from before a restart.
        if not level.unplanned:
            return Signal.HOLD_UNPLANNED
        periods = self._settings.tick / self._settings.period_s
        direction = self._feedback.direction(level, exchange, _SIZE_TOLERANCE, periods)
        # From a stop it moves for a real error only, and not for a trend.
        if direction and level.turns <= _MOST_TURNS and (level.value or direction * exchange > 0):
            return Signal.RAISE if direction > 0 else Signal.LOWER
        return self._pause()

    def _pause(self) -> Signal:
        return Signal.REST if self._level.resting else self._level.pause()
