"""The forecast by persistence: the same as yesterday."""

import numpy as np

from ems.forecast.base import Forecaster
from ems.forecast.baseline import first_guess
from ems.forecast.clock import DAY_S, SLOT_S
from ems.horizon import Array, Horizon
from ems.quantity import Quantity


class PersistenceForecaster(Forecaster):
    """A forecast that today will be as yesterday was.

    Each step repeats the last one seen at its time of day. The first takes the reading.
    """

    history_days = 2

    def _forget(self) -> None:
        self._day = np.full(max(round(DAY_S / self._step_s), 1), np.nan)
        self._last: float | None = None

    def _seconds(self, middles: Array) -> Array:
        return self._clock.read(middles) % DAY_S

    def _learn(self, start: float, value: float, at_least: bool) -> None:
        seconds = self._seconds(np.array([start + self._step_s / 2]))
        if at_least:
            value = max(value, float(self._expected(seconds, self._last)[0]))
        slot = int(seconds[0] * len(self._day) / DAY_S)
        self.past.add(start, self._step_s, value, float(self._day[slot]))
        self._day[slot] = self._last = value

    def _predict(self, horizon: Horizon, latest: float | None) -> Array:
        seconds = self._seconds(horizon.edges[:-1] + horizon.step_s / 2)
        forecast = self._expected(seconds, self._last if latest is None else latest)
        if latest is not None:
            forecast[0] = latest
        return forecast

    def _expected(self, seconds: Array, level: float | None) -> Array:
        if self._quantity == Quantity.SOLAR or level is None:
            guess = first_guess(self._quantity, self._prior)[(seconds // SLOT_S).astype(int)]
        else:
            guess = np.full(seconds.size, level)
        seen = self._day[(seconds * len(self._day) / DAY_S).astype(int)]
        expected: Array = np.where(np.isnan(seen), guess, seen)
        return expected
