"""The load that nobody meters: the grid's meter, less the devices that are accounted for."""

from collections import deque
from collections.abc import Mapping
from statistics import median

import numpy as np

from ems.balancing.offer import Offer
from ems.forecast.past_days import SCENARIOS
from ems.horizon import Array, Horizon
from ems.network.feeder import Complex
from ems.quantity import Quantity
from gateway.measurement.forecasts import LearntForecast, predict_means
from gateway.series import Series
from gateway.site import Site
from gateway.site.site import UnmeteredDevice
from gateway.state.store import Store

_DAY_S = 86400
_NONE_SHARE = 0.01
_SETTLING = 5
"""In `response` times."""
_MEDIAN_S = 5.0
"""Meters are read at different instants, so each move of a device shows as a brief false load."""


class UnmeteredLoad:
    """Measures and forecasts the unmetered load. Unmetered sun can make it negative.

    The controllers of unmetered devices go on answering with their typed series. So plans get a
    correction: what is delivered beyond those answers, by device, or under None at the grid's bus.
    """

    def __init__(self, site: Site, store: Store, now: float) -> None:
        self.site = site
        self._forecast: LearntForecast | None = None
        self._measured_at: float | None = None
        self._recent: deque[tuple[float, float]] = deque()
        self._unseen_s = self._settling_s = 0.0
        self.correction_kw = 0.0
        """Just now."""
        method = site.unmetered_forecast
        if site.meters and method != "series":
            typed = _TypedLoad(site.unmetered, now)
            self._forecast = LearntForecast(
                site, typed, Quantity.NET_DEMAND, "unmetered_kw", method, store, now
            )

    def observe(
        self, now: float, seconds: float, import_kw: float | None, offers: Mapping[str, Offer]
    ) -> None:
        """`import_kw` is without the lines' losses. A device with no offer is out of sight."""
        if self._forecast is None:
            return
        site = self.site
        counted = [name for name in site.devices if name not in site.unmetered]
        if import_kw is not None:
            self.correction_kw = -import_kw - sum(offer.p_kw for offer in offers.values())
        # The power of a device that is out of sight would be learnt as load.
        if not all(name in offers for name in counted):
            self._unseen_s = min(self._unseen_s + max(seconds, 1e-3), _MEDIAN_S)
        elif self._unseen_s:
            # One that is back after long is about to be moved, and the meter may lag or lead it.
            is_long = self._unseen_s >= _MEDIAN_S and self._measured_at is not None
            self._unseen_s, self._settling_s = 0.0, is_long * _SETTLING * site.balancing.response
        self._settling_s = max(self._settling_s - seconds, 0.0)
        if import_kw is not None and not (self._unseen_s or self._settling_s):
            load_kw = self._median(seconds, import_kw + sum(offers[name].p_kw for name in counted))
            self._forecast.observe(now, seconds, load_kw, False)
            self._measured_at = now
        elif self._measured_at is not None and abs(now - self._measured_at) > site.step_s:
            self._forecast.observe(now, seconds, None, False)

    def forget_step(self) -> None:
        self._recent.clear()
        if self._forecast:
            self._forecast.forget_step()

    def _median(self, seconds: float, load_kw: float) -> float:
        recent = self._recent
        recent.append((max(seconds, self.site.balancing.tick), load_kw))
        while len(recent) > 1 and sum(length for length, _ in recent) > _MEDIAN_S:
            recent.popleft()
        return median(kw for _, kw in recent)

    def predict(self, horizon: Horizon, now: float) -> tuple[Array, Array]:
        """The correction, and by scenario how far the load is above its forecast."""
        if not (forecast := self._learnt):
            return np.zeros(horizon.steps), np.zeros((SCENARIOS, horizon.steps))
        site, typed = self.site, _TypedLoad(self.site.unmetered, now)
        load_kw = predict_means(forecast.predict, site, horizon, now)
        typed_kw = predict_means(lambda steps: typed.means(steps.edges), site, horizon, now)
        return typed_kw - load_kw, forecast.errors(horizon, load_kw)

    def recall(self, past: Horizon) -> Array:
        """The load's mean in each past step, or NaN."""
        if forecast := self._learnt:
            load_kw = forecast.recall(past)
            size_kw = sum(device.size_kw for device in self.site.devices.values())
            # Where all is metered, the devices' own past may reach further back than the meter's.
            return (
                load_kw if (np.abs(load_kw) > _NONE_SHARE * size_kw).any() else np.zeros(past.steps)
            )
        devices = self.site.unmetered.values()
        taken = (-one.sign * one.series.known_means(past.edges) for one in devices)
        return sum(taken, np.zeros(past.steps))

    @property
    def _learnt(self) -> LearntForecast | None:
        """None until there is a reading, and so long the typed series stand."""
        forecast = self._forecast
        is_read = forecast and (self._measured_at is not None or forecast.has_history)
        return forecast if is_read else None

    def present_kw(self, offers: Mapping[str, Offer]) -> dict[str, float]:
        """Each unmetered device's power just now, while all the others are in sight."""
        if self._forecast is None or offers.keys() != self.site.devices.keys():
            return {}
        shares = self.spread(np.array([self.correction_kw]))
        return {name: offers[name].p_kw + kva[0].real for name, kva in shares.items() if name}

    def spread_beside(self, unseen_kw: float) -> dict[str | None, Complex]:
        """The present correction, less the part that devices out of sight are taken to deliver."""
        return self.spread(np.array([self.correction_kw - unseen_kw if self._forecast else 0.0]))

    def spread(self, correction_kw: Array) -> dict[str | None, Complex]:
        """Over the unmetered devices, by their sizes and at their power factors."""
        sizes = {name: self.site.devices[name].size_kw for name in self.site.unmetered}
        shares: dict[str | None, complex] = {
            name: size / sum(sizes.values()) * complex(1, self.site.unmetered[name].kvar_per_kw)
            for name, size in sizes.items()
        }
        kva = correction_kw.astype(complex)
        return {name: kva * share for name, share in shares.items()} or {None: kva}


class _TypedLoad(Series):
    """The unmetered devices' series as one load. A file of other dates stands in for yesterday."""

    def __init__(self, devices: Mapping[str, UnmeteredDevice], now: float) -> None:
        super().__init__(0.0)
        self._devices, self._now = devices.values(), now

    @property
    def span(self) -> tuple[float, float] | None:
        spans = [span for device in self._devices if (span := device.series.span)]
        if not spans:
            return None
        first = max(span[0] for span in spans)
        is_recent = min(span[1] for span in spans) > self._now - _DAY_S
        return min(first if is_recent else self._now, self._now - _DAY_S), self._now

    def means_extended(self, edges: Array) -> tuple[Array, None]:
        taken = [-one.sign * one.series.means_extended(edges)[0].clip(0) for one in self._devices]
        return sum(taken, np.zeros(len(edges) - 1)), None

    def means(self, edges: Array) -> Array:
        return self.means_extended(edges)[0]
