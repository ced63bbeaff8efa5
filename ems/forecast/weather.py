"""The forecast of PV from a weather service, corrected by the roof's own measurements.

A gain for each time of day learns what the service does not know of the roof: shade, dirt, a wrong
angle or size. The result is drawn towards the baseline from history, if the service is poor. Each
of those two corrections counts only as far as it has proved right. Today's departure is then
carried ahead, as in any forecast from history.
"""

import math
from collections.abc import Callable
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.forecast.clock import DAY_S, SLOT_S, SLOTS
from ems.forecast.correction import Habit
from ems.forecast.history import Baseline, HistoryForecaster
from ems.horizon import Array
from ems.quantity import Quantity

_MEMORY_S, _TRUST_MEMORY_S = 14 * DAY_S, 28 * DAY_S
_GAIN_WIDTH_SLOTS = 2.0
_FIRST_GAIN_KWH = 4.0
"""For each kW of peak: the energy that it takes to half outweigh a gain of 1."""
_FIRST_HOURLY_KWH = 0.5
"""The same for one time of day, against the gain of the whole day."""
_FIRST_TRUST_H = 0.02
"""What a first trust is worth, in hours of a correction as large as the peak."""
_MOST_GAIN = 3.0


class WeatherForecaster(HistoryForecaster):
    """`service` gives the mean kW between edges, with NaN where history must stand alone."""

    # A service sees spells of weather come and go, so what it gets wrong fades within the day.
    _habit = Habit((0.75, 3, 8, 12), (1 / 60, 1, 4, 12), (0.8, 0.7, 0.6, 0), 12.0)
    _lasting_trust = 1.0

    def __init__(
        self, service: Callable[[Array], Array], step_s: float, zone: ZoneInfo, peak_kw: float
    ) -> None:
        self._service = service
        super().__init__(Quantity.SOLAR, step_s, zone, peak_kw)

    def _forget(self) -> None:
        super()._forget()
        self._measured_kwh, self._foretold_kwh = np.zeros((2, SLOTS))
        self._in_gain, self._in_history = _Trust(0.5, self._prior), _Trust(0.0, self._prior)

    def _learn(self, start: float, value: float, at_least: bool) -> None:
        super()._learn(start, value, at_least)
        edges = np.array([start, start + self._step_s])
        (foretold,), slots = self._service(edges), self._slots(edges)
        if math.isnan(foretold):
            return
        by_gain = foretold * (self._gains(slots)[0] - 1)
        corrected = foretold + self._in_gain.share * by_gain
        if at_least:  # Leaving these out would learn from dull hours alone.
            value = max(value, corrected)
        usual = super()._baseline(edges, self._clock.within(edges), value)
        by_history = usual.seen[0] * (usual.expected[0] - corrected)
        self._in_gain.add(by_gain, value - foretold, self._step_s)
        self._in_history.add(by_history, value - corrected, self._step_s)
        for total, kw in (self._measured_kwh, value), (self._foretold_kwh, foretold):
            total *= math.exp(-self._step_s / _MEMORY_S)
            total[slots[0]] += kw * self._step_s / 3600

    def _baseline(self, edges: Array, clock: Array, reading: float | None) -> Baseline:
        usual = super()._baseline(edges, clock, reading)
        gains = 1 + self._in_gain.share * (self._gains(self._slots(edges)) - 1)
        expected = np.minimum(self._service(edges) * gains, self._prior)
        # Where no earlier day was measured, the usual is a mere guess.
        expected += self._in_history.share * usual.seen * (usual.expected - expected)
        scale = np.maximum(usual.seen * usual.scale, expected)
        is_known = ~np.isnan(expected)
        return Baseline(
            np.where(is_known, expected, usual.expected),
            np.where(is_known, scale, usual.scale),
            np.where(is_known, 1.0, usual.seen),
            usual.full_scale or self._prior,
        )

    def _slots(self, edges: Array) -> NDArray[np.intp]:
        return (self._clock.read((edges[:-1] + edges[1:]) / 2) % DAY_S // SLOT_S).astype(np.intp)

    def _gains(self, slots: NDArray[np.intp]) -> Array:
        measured, foretold = self._measured_kwh, self._foretold_kwh
        first, hourly = (kwh * self._prior + 1e-300 for kwh in (_FIRST_GAIN_KWH, _FIRST_HOURLY_KWH))
        whole = (measured.sum() + first) / (foretold.sum() + first)
        apart = (slots[:, None] - np.arange(SLOTS) + SLOTS // 2) % SLOTS - SLOTS // 2
        near = np.exp(-0.5 * (apart / _GAIN_WIDTH_SLOTS) ** 2)
        gains: Array = (near @ measured + hourly * whole) / (near @ foretold + hourly)
        return np.minimum(gains, _MOST_GAIN)


class _Trust:
    """The share of a correction that would have been best, by least squares."""

    def __init__(self, first: float, peak_kw: float) -> None:
        self._first, self._worth = first, _FIRST_TRUST_H * peak_kw**2 + 1e-300
        self._agreement = self._size = 0.0

    def add(self, correction_kw: float, error_kw: float, seconds: float) -> None:
        kept = math.exp(-seconds / _TRUST_MEMORY_S)
        self._agreement = kept * self._agreement + correction_kw * error_kw * seconds / 3600
        self._size = kept * self._size + correction_kw**2 * seconds / 3600

    @property
    def share(self) -> float:
        best = (self._agreement + self._first * self._worth) / (self._size + self._worth)
        return min(max(best, 0.0), 1.0)
