"""A month of a series beside its forecasts, from which scenarios are drawn."""

import numpy as np
from numpy.typing import NDArray

from ems.forecast.clock import DAY_S, SLOT_S, SLOTS, DayClock
from ems.horizon import Array, Horizon

SCENARIOS = 21
PAST_DAYS = 28
MEANS = 4
"""The number of running means by which a forecast carries today's departure ahead."""

_KEPT_SLOTS = 32 * SLOTS
_UNKNOWN = np.iinfo(np.int64).min


def past_horizon(horizon: Horizon) -> Horizon:
    """The quarter hours of the days before a horizon, up to the last whole hour of the clock."""
    offset = DayClock(horizon.zone, follows_summer_time=True).offset(horizon.start)
    end = horizon.start - (horizon.start + offset) % 3600
    return Horizon(end - PAST_DAYS * DAY_S, SLOT_S, PAST_DAYS * SLOTS, horizon.zone)


class PastDays:
    """What each quarter hour brought, and what had been expected of it."""

    def __init__(self, clock: DayClock) -> None:
        self._clock, self._last = clock, 0
        self._slots = np.full(_KEPT_SLOTS, _UNKNOWN)
        self._sums = np.zeros((_KEPT_SLOTS, 4), np.float32)
        """By slot: the sums of the value, the expected value and the scale, and their count."""
        self._means = np.zeros((_KEPT_SLOTS, MEANS), np.float32)

    def add(
        self,
        start: float,
        step_s: float,
        value: float,
        expected: float,
        scale: float = 0.0,
        means: Array | float = 0.0,
    ) -> None:
        """Keep one step. `expected` is NaN if it was a mere guess.

        `means` are the departures up to this step, which carry to a later one by its `scale`.
        """
        first = start + self._clock.offset(start)
        parts = max(round(step_s / SLOT_S), 1)
        for part in range(parts):
            self._last = slot = int((first + (part + 0.5) * step_s / parts) // SLOT_S)
            if self._slots[place := slot % _KEPT_SLOTS] != slot:
                self._slots[place], self._sums[place] = slot, 0
            self._sums[place] += value, expected, scale, 1
            self._means[place] = means

    def values(self, horizon: Horizon) -> Array:
        """The mean of each step, or NaN where nothing was measured."""
        return np.asarray(self._recalled(self._slots_within(horizon))[..., 0].mean(axis=-1))

    def errors(
        self,
        horizon: Horizon,
        forecast: Array,
        carried: Array | None = None,
        trust: Array | float = 1.0,
    ) -> Array:
        """By scenario and step: how far the series is above this forecast.

        A scenario is an earlier day, the latest first, moved by how far this forecast differs from
        the one that was made at this hour on that day. `trust` is the share of that move which is
        made, by step. `carried` gives the weights of the means, by mean and step.
        """
        slots = self._slots_within(horizon)
        nearest = max(-((self._last - int(slots.max())) // SLOTS), 1)
        back = SLOTS * (nearest + np.arange(SCENARIOS))
        value, expected, scale = self._recalled(slots - back[:, None, None]).mean(axis=2).T
        if carried is not None:
            origins = self._last - back
            is_kept = self._slots[origins % _KEPT_SLOTS] == origins
            expected += scale * (carried.T @ (self._means[origins % _KEPT_SLOTS].T * is_kept))
        return _filled(value.T - forecast + trust * (forecast - expected.T))

    def _slots_within(self, horizon: Horizon) -> NDArray[np.int64]:
        return (self._clock.within(horizon.edges) // SLOT_S).astype(np.int64)

    def _recalled(self, slots: NDArray[np.int64]) -> Array:
        """The value, the expected value and the scale of each slot, or NaN."""
        places = slots % _KEPT_SLOTS
        sums = self._sums[places].astype(float)
        counts = np.where(self._slots[places] == slots, sums[..., 3], np.nan)
        return np.asarray(sums[..., :3] / counts[..., None])


def _filled(errors: Array) -> Array:
    """Days that are mostly unknown take the known days' errors in turn, first with signs turned."""
    is_known = np.isnan(errors).mean(axis=1) <= 0.5
    errors, count = np.nan_to_num(errors), int(is_known.sum())
    if 0 < count < len(errors):
        laps, days = np.divmod(np.arange(len(errors) - count), count)
        errors[~is_known] = errors[is_known][days] * np.where(laps % 2, 1, -1)[:, None]
    return errors * bool(count)
