"""The value of one series, now and over a horizon: taken from a file, or learnt from readings."""

import math
import threading
from collections.abc import Callable
from typing import Literal

import numpy as np

from ems.forecast import make_forecaster
from ems.forecast.clock import DayClock
from ems.forecast.past_days import PastDays
from ems.forecast.weather import WeatherForecaster
from ems.horizon import Array, Horizon
from ems.quantity import Quantity
from gateway.measurement.step_means import StepMeans
from gateway.series import Series
from gateway.series.feeds.series import FeedSeries
from gateway.site import Site
from gateway.state.store import Observation, Store

_MOST_STEPS_FROM_FILE = 50_000


class KnownForecast:
    """A series, or a forecast file, taken as it is. A reading still says what is true now."""

    def __init__(self, site: Site, series: Series) -> None:
        self._series, self._step_s = series, site.step_s
        self._latest: float | None = None
        self._misses, self._lock = StepMeans(site), threading.Lock()
        self._past = PastDays(DayClock(site.zone, follows_summer_time=True))
        """Of the readings less the series."""
        self.note: str | None = None

    def observe(self, now: float, seconds: float, value: float | None, held: bool) -> None:
        """`held`: the device is curtailed or shed, so the truth is `value` or more."""
        self._latest = max(value, self._series.at(now)) if held and value is not None else value
        if value is not None:
            miss = value - self._series.at(now - seconds / 2)
            for step in self._misses.add(now, seconds, max(miss, 0.0) if held else miss):
                with self._lock:
                    self._past.add(step.start, self._step_s, step.value, 0.0)

    def errors(self, horizon: Horizon, forecast: Array) -> Array:
        """By scenario and step: how far the truth is above the forecast."""
        with self._lock:
            return self._past.errors(horizon, forecast)

    def recall(self, past: Horizon) -> Array:
        """The mean of each past step, or NaN."""
        with self._lock:
            misses = np.nan_to_num(self._past.values(past))
        return self._series.known_means(past.edges) + misses

    def current(self, now: float) -> float:
        return self._series.at(now) if self._latest is None else self._latest

    def predict(self, horizon: Horizon) -> Array:
        means, self.note = self._series.means_extended(horizon.edges)
        return means


class LearntForecast:
    """A forecast from a party's own readings, stored under `key`. The series gives its past.

    With `weather`, it is that feed's forecast, corrected by the readings.
    """

    note = None

    def __init__(
        self,
        site: Site,
        series: Series,
        quantity: Quantity,
        key: str,
        method: Literal["history", "persistence"],
        store: Store,
        now: float,
        weather: FeedSeries | None = None,
    ) -> None:
        self._site, self._series, self._key, self._store = site, series, key, store
        prior = series.at(now - 1) if quantity is Quantity.TEMPERATURE else series.peak
        self._forecaster = (
            WeatherForecaster(weather.known_means, site.step_s, site.zone, max(prior, weather.peak))
            if weather
            else make_forecaster(method, quantity, site.step_s, site.zone, prior)
        )
        self._has_weather = weather is not None
        self._lock = threading.Lock()
        self._means = StepMeans(site)
        self._latest: float | None = None
        self._estimate: float | None = None
        self._estimate_until = -np.inf
        self._ever_measured = False
        stored = store.history(key)
        self.has_history = bool(stored)
        """Readings from before this start are stored."""
        for observation in self._past(now, stored):
            self._forecaster.observe(*observation)

    def errors(self, horizon: Horizon, forecast: Array) -> Array:
        """By scenario and step: how far the truth is above the forecast."""
        with self._lock:
            return self._forecaster.errors(horizon, forecast)

    def recall(self, past: Horizon) -> Array:
        """The mean of each past step, or NaN."""
        with self._lock:
            return self._forecaster.past.values(past)

    def observe(self, now: float, seconds: float, value: float | None, held: bool) -> None:
        with self._lock:
            self._latest = None if held else value
            if value is None:
                return
            self._ever_measured = True
            self._learn(self._means.add(now, seconds, value, held))
            if not held:
                self._estimate = value
                self._estimate_until = now + self._site.step_s
            elif self._estimate is not None:
                self._estimate = max(self._estimate, value)

    def forget_step(self) -> None:
        """Drop the readings of the step under way."""
        with self._lock:
            self._means, self._latest, self._estimate = StepMeans(self._site), None, None

    def current(self, now: float) -> float:
        if self._latest is not None:
            return self._latest
        if self._estimate is None or not 0 < self._estimate_until - now <= self._site.step_s:
            horizon = self._site.horizon(self._site.step_start(now), 1)
            self._estimate, self._estimate_until = float(self.predict(horizon)[0]), horizon.end
        return self._estimate

    def predict(self, horizon: Horizon) -> Array:
        if not (self._ever_measured or self.has_history or self._has_weather or self._series.span):
            # With no sensor for it, the number in the site file is all there is to go by.
            return self._series.means(horizon.edges)
        with self._lock:
            self._learn(self._means.finish_by(horizon.start))
            return self._forecaster.predict(horizon, self._latest)

    def _learn(self, finished: list[Observation]) -> None:
        for observation in finished:
            self._forecaster.observe(*observation)
            self._store.observe(self._key, observation)

    def _past(self, now: float, stored: list[Observation]) -> list[Observation]:
        """What was measured before, and where nothing was, what the series' file has."""
        site, end = self._site, self._site.step_start(now)
        oldest = end - self._forecaster.history_days * 86400
        known = {}
        if span := self._series.span:
            last = site.step_start(min(span[1], end))
            steps = min(int((last - max(span[0], oldest)) // site.step_s), _MOST_STEPS_FROM_FILE)
            if steps > 0:
                edges = site.horizon(last - steps * site.step_s, steps).edges
                rows = zip(edges[:-1].tolist(), self._series.means_extended(edges)[0], strict=True)
                known = {start: Observation(start, float(mean)) for start, mean in rows}
        known |= {one.start: one for one in stored if oldest <= one.start < end}
        return [known[start] for start in sorted(known)]


def predict_means(
    predict: Callable[[Horizon], Array], site: Site, horizon: Horizon, now: float
) -> Array:
    """Forecasts are made at the site's step, and averaged for the hours of a commitment."""
    if horizon.step_s <= site.step_s:
        return predict(horizon)
    start = site.step_start(min(max(now, horizon.start), horizon.start + horizon.step_s - 1))
    fine = site.horizon(start, math.ceil((horizon.end - start) / site.step_s))
    edges = np.maximum(horizon.edges, start)
    areas = np.interp(edges, fine.edges, np.append(0.0, predict(fine).cumsum()))
    return np.asarray(np.diff(areas) * site.step_s / np.diff(edges))
