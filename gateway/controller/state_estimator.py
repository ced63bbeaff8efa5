"""A device's state and its future, as far as its readings and its model tell them."""

import math
from dataclasses import replace

from device_adapters.interface import HELD_BACK
from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import EARLY_S, Moment, Outlook, State
from ems.forecast.clock import DAY_S
from ems.horizon import Array, Horizon
from gateway.measurement.forecasts import KnownForecast, LearntForecast, predict_means
from gateway.measurement.quality import Measurement
from gateway.series import Series
from gateway.series.feeds.series import FeedSeries
from gateway.site import OwnedDevice, Site
from gateway.site.site import ForecastMethod
from gateway.state.store import Store

_NEAR_CAP = 0.02, 0.01
"""A reading is at its cap within this share of the cap, or of the device's size."""
_CHARGING_SHARE = 0.1
LONGEST_TICK_S = 120
_PROBE_SHARE, _BOLDEST_SHARE = 0.1, 0.4
"""Of its size: how much more a capped source is counted on for, if it does not tell.

That doubles while it keeps up, but not on an island, where no grid makes up for a wrong guess.
"""


class StateEstimator:
    """One device's present state and its forecasts.

    The model carries the state between readings, and supplies what the device does not tell.
    """

    def __init__(self, site: Site, device: OwnedDevice, store: Store, now: float) -> None:
        self._site, self._device, self._model = site, device, device.model
        self._at, self._size_kw = now, site.devices[device.name].size_kw
        self.islanded = site.grid.islanded
        """As the coordinator last said."""
        self.state: State = self._model.initial_state()
        self._forecasts = {
            key: _forecast_of(site, device, key, store, now) for key in device.series
        }
        self._readings = 0
        self._predicted: tuple[object, dict[str, Array]] = None, {}
        """The last forecasts, as a plan in closed loop asks for them twice."""
        self.probe_kw: float | None = None
        """What a source is taken to have, while a cap hides how much it really has."""
        self._capped_kw = math.inf
        self._peak = 0.0, -math.inf
        """The most in kW that a capped source has lately shown that it has, and when."""
        self._vehicle = self._model if isinstance(self._model, PlugsIn) else None
        self._tells_plug = self._is_read = False

    @property
    def notes(self) -> list[str]:
        return [forecast.note for forecast in self._forecasts.values() if forecast.note]

    def errors(self, key: str, horizon: Horizon, forecast: Array) -> Array:
        """By scenario and step: how far a series is above its forecast."""
        return self._forecasts[key].errors(horizon, forecast)

    def recall(self, key: str, past: Horizon) -> Array:
        """A series' mean in each past step, or NaN."""
        return self._forecasts[key].recall(past)

    def moment(self, start: float, seconds: float) -> Moment:
        """What to steer by."""
        moment = self.expected(start, seconds)
        if self.probe_kw is None or not (key := self._device.flow_key):
            return moment
        return replace(moment, series={**moment.series, key: self.probe_kw})

    def expected(self, start: float, seconds: float) -> Moment:
        """With no probe: a capped source has what its forecast says."""
        series = {key: forecast.current(start) for key, forecast in self._forecasts.items()}
        return Moment(start, seconds, self._site.zone, series, not self.islanded)

    def observe(self, now: float, measured: Measurement | None, commanded_kw: float | None) -> None:
        """Move on to `now`. `commanded_kw` is what it was told to hold since the last call."""
        # After a jump of the clock, the time that passed is unknown.
        seconds = now - self._at if 0 <= now - self._at <= LONGEST_TICK_S else 0.0
        self._at, self._readings = now, self._readings + 1
        values = measured.values if measured else {}
        self.probe_kw = None
        for key, forecast in self._forecasts.items():
            value, is_held = self._sensed(key, measured, commanded_kw)
            forecast.observe(now, seconds, value, is_held)
            if value is not None and self._model.role == "source":
                self._probe(now, value, is_held)
        if self.probe_kw is None:
            self._capped_kw = math.inf
        state = self.state
        self._tells_plug |= "plugged_in" in values
        self._is_read |= "p_kw" in values
        told = {key: value for key, value in values.items() if key not in self._forecasts}
        # With no plug to read, the clock says from the first tick on whether the vehicle is there.
        lacks_plug = self._vehicle is not None and not self._tells_plug
        if lacks_plug or (seconds and not (state and told.keys() >= state.keys())):
            moment = self.moment(now - seconds, seconds)
            p_kw = 0.0 if measured and measured.faulted else values.get("p_kw", commanded_kw)
            if p_kw is None:
                p_kw = self._model.natural_power(state, moment)
            state = self.advanced(state, p_kw, moment)
        if self._vehicle and told.get("plugged_in") == 0:
            state = {**state, **self._model.initial_state()}
        self.state = {**state, **told}

    def outlook(self, horizon: Horizon, now: float) -> Outlook:
        elapsed_s = min(max(now - horizon.start, 0.0), horizon.step_s)
        if self._predicted[0] != (basis := (horizon, now, self._readings)):
            forecasts = self._forecasts.items()
            means = {
                k: predict_means(one.predict, self._site, horizon, now) for k, one in forecasts
            }
            self._predicted = basis, means
        series = self._predicted[1]
        return Outlook(horizon, self.state, series, elapsed_s, islanded=self.islanded)

    def _probe(self, now: float, kw: float, is_capped: bool) -> None:
        """Count on a capped source for a step more than it gives, or for what it has just given."""
        is_old = abs(now - self._peak[1]) > self._site.balancing.longest_delay_s
        if kw >= self._peak[0] or is_old or self.islanded or not is_capped:
            self._peak = kw, now
        if is_capped:
            size_kw, risen_kw = self._size_kw, 0.0 if self.islanded else kw - self._capped_kw
            step_kw = min(max(2 * risen_kw, _PROBE_SHARE * size_kw), _BOLDEST_SHARE * size_kw)
            self.probe_kw, self._capped_kw = max(kw + step_kw, self._peak[0]), kw

    def _sensed(
        self, key: str, measured: Measurement | None, commanded_kw: float | None
    ) -> tuple[float | None, bool]:
        """A series' value just now, and whether a setpoint was holding it down."""
        if measured is None:
            return None, False
        if key in measured.values:
            return measured.values[key], False
        if key != self._device.flow_key or measured.faulted:
            return None, False
        if "p_kw" not in measured.values:
            return (0.0 if measured.asleep else None), False
        direction = math.copysign(1, sum(self._device.range_kw))
        flow_kw = max(direction * measured.values["p_kw"], 0.0)
        if HELD_BACK in measured.values:
            return flow_kw, bool(measured.values[HELD_BACK])
        if commanded_kw is None:
            return flow_kw, False
        near_kw = max(_NEAR_CAP[0] * abs(commanded_kw), _NEAR_CAP[1] * self._size_kw)
        return flow_kw, flow_kw >= abs(commanded_kw) - near_kw

    def advanced(self, state: State, p_kw: float, moment: Moment) -> State:
        """A vehicle's count starts when it comes, as its plug or else its power shows."""
        model = self._model
        if self._vehicle is None:
            return model.advance(state, p_kw, moment)
        if self._tells_plug:
            return self._staying(state, p_kw, moment)
        visits = self._vehicle.usual_visits(moment.zone, moment.start, moment.start + EARLY_S)
        if self._is_read and not self._vehicle.usual_visits(moment.zone, 0.0, DAY_S):
            # With neither a plug nor a timetable, only its power shows whether a car is there.
            return self._staying({**state, "plugged_in": 1.0}, p_kw, moment)
        if visits and visits[0].arrival > moment.start:
            if state.get("plugged_in"):
                return self._staying(state, p_kw, moment)
            if p_kw < _CHARGING_SHARE * self._device.range_kw[0]:
                start = model.initial_state() if "plugged_in" in state else state  # Or resumed.
                return self._staying({**start, "plugged_in": 1.0}, p_kw, moment)
        return model.advance(state, p_kw, moment)

    def _staying(self, state: State, p_kw: float, moment: Moment) -> State:
        after = self._model.advance({**state, "is_sensed": 1.0}, p_kw, moment)
        return {key: value for key, value in after.items() if key != "is_sensed"}


def _method(device: OwnedDevice) -> ForecastMethod | Series:
    return device.forecast or ("history" if device.field else "series")


def _forecast_of(
    site: Site, device: OwnedDevice, key: str, store: Store, now: float
) -> KnownForecast | LearntForecast:
    method, series, quantity = _method(device), device.series[key], device.quantities[key]
    if isinstance(method, FeedSeries) and device.field:
        return LearntForecast(site, series, quantity, key, "history", store, now, weather=method)
    if isinstance(method, Series):
        return KnownForecast(site, method)
    if method == "series":
        return KnownForecast(site, series)
    return LearntForecast(site, series, quantity, key, method, store, now)
