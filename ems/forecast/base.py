"""What every forecaster provides."""

import math
from abc import ABC, abstractmethod
from zoneinfo import ZoneInfo

from ems.forecast.clock import DAY_S, DayClock
from ems.forecast.past_days import PastDays
from ems.horizon import Array, Horizon
from ems.quantity import POWERS, Quantity


class Forecaster(ABC):
    """A forecast of one series, learnt from its step means."""

    history_days: int
    """How many days of observations are worth replaying after a restart."""

    def __init__(self, quantity: Quantity, step_s: float, zone: ZoneInfo, prior: float) -> None:
        self._quantity, self._step_s, self._prior = quantity, step_s, prior
        self._clock = DayClock(zone, follows_summer_time=quantity not in _WEATHER)
        self._floor = 0.0 if quantity in POWERS else -math.inf
        self._last_start = -math.inf
        self.past = PastDays(self._clock)
        self._forget()

    def observe(self, start: float, value: float, at_least: bool = False) -> None:
        """Learn the mean of a finished step.

        `at_least` marks curtailed PV or shed load, where the truth is at or above the value.
        A step that is no later than the last one is ignored.
        """
        if not math.isfinite(value):
            return
        if start < self._last_start - DAY_S:
            self.past = PastDays(self._clock)
            self._forget()  # The clock was far ahead, so what was learnt is misdated.
        elif start <= self._last_start:
            return
        self._learn(start, max(value, self._floor), at_least)
        self._last_start = start

    def predict(self, horizon: Horizon, latest: float | None = None) -> Array:
        """The mean of each step. `latest` is the reading just now, unless it is held down."""
        if latest is None or not math.isfinite(latest):
            return self._predict(horizon, None)
        return self._predict(horizon, max(latest, self._floor))

    def errors(self, horizon: Horizon, forecast: Array) -> Array:
        """By scenario and step: how far the series is above this forecast of `predict`."""
        return self.past.errors(horizon, forecast)

    @abstractmethod
    def _forget(self) -> None: ...

    @abstractmethod
    def _learn(self, start: float, value: float, at_least: bool) -> None: ...

    @abstractmethod
    def _predict(self, horizon: Horizon, latest: float | None) -> Array: ...


_WEATHER = (Quantity.SOLAR, Quantity.WIND, Quantity.TEMPERATURE)
