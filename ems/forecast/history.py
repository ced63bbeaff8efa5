"""The forecast from history: a periodic baseline plus a decaying correction."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from ems.forecast.base import Forecaster
from ems.forecast.baseline import HISTORY_DAYS, Profile, first_guess, fit_profile
from ems.forecast.clock import DAY_S, SLOT_S, SLOTS
from ems.forecast.correction import Correction, Departures, Habit
from ems.forecast.past_days import MEANS
from ems.horizon import Array, Horizon
from ems.quantity import Quantity

_SLOT_MIDDLES_S = (np.arange(SLOTS) + 0.5) * SLOT_S
_ABOVE_ENVELOPE = 1.15
_FIRST_TRUST = 0.7
_FIRST_TRUST_WORTH_STEPS = 5
_ERROR_MEMORY_STEPS = 200
_LEAST_DOUBT = 0.03
_SPELLS = Quantity.SOLAR, Quantity.WIND
_SPELL_S = 3 * 3600


class Baseline(NamedTuple):
    """What some steps are expected to bring, before today's departure is added."""

    expected: Array
    scale: Array
    seen: Array
    """The share of each step that is more than a guess."""
    full_scale: float


class HistoryForecaster(Forecaster):
    """A forecast from up to 28 past days, corrected by what today has shown."""

    history_days = HISTORY_DAYS
    _habit: Habit | None = None
    _lasting_trust = 0.25
    """The share of a forecast of sun or wind that its scenarios still go by, hours ahead."""

    def _forget(self) -> None:
        self._totals: dict[int, Array] = {}  # by day: the sum and the count in each slot
        self._profiles: dict[int, Profile] = {}
        self._today = 0
        self._level: float | None = None
        self._correction = Correction(self._quantity, self._step_s, self._habit)
        self._departures = self._correction.no_departures()
        self._trust = _TrustInReading()

    def _learn(self, start: float, value: float, at_least: bool) -> None:
        edges = np.array([start, start + self._step_s])
        clock = self._clock.within(edges)
        self._turn_to(int(clock[0, 0] // DAY_S))
        (expected,), (scale,), (seen,), full_scale = self._baseline(edges, clock, value)
        if at_least:
            lead = np.array([start - self._departures.time])
            ahead = self._correction.ahead(self._departures.means(full_scale), lead)[0]
            value = self._likely_truth(value, expected + scale * ahead)
        else:
            self._trust.settle(start, value)
        residual, lasting = value - expected, seen == 1
        self._departures = self._departures.add(start, self._step_s, residual, scale, lasting)
        means = self._departures.means(full_scale) * lasting
        self._correction.record(start, value, residual, scale * (lasting and not at_least), means)
        self.past.add(start, self._step_s, value, expected if lasting else math.nan, scale, means)
        for day, second in zip(*np.divmod(clock[0], DAY_S), strict=True):
            totals = self._totals.setdefault(int(day), np.zeros((2, SLOTS)))
            totals[:, int(second // SLOT_S)] += value, 1
        level = value if self._level is None else self._level
        self._level = level - math.expm1(-self._step_s / (DAY_S / 4)) * (value - level)

    def _likely_truth(self, bound: float, forecast: float) -> float:
        """The mean of the forecast's distribution above the bound.

        It is above the bound, so a cap that was set from a low forecast does not confirm itself.
        """
        centre = max(forecast, bound)
        doubt = _LEAST_DOUBT * (3 if self._quantity != Quantity.DEMAND else 1) * centre
        if doubt <= 0:
            return bound
        excess = (
            doubt
            * math.sqrt(2 / math.pi)
            / float(erfcx(max((bound - centre) / doubt, -20) / math.sqrt(2)))
        )
        return min(centre + excess, max(centre, self._prior))

    def _predict(self, horizon: Horizon, latest: float | None) -> Array:
        edges = horizon.edges
        starts, clock = edges[:-1], self._clock.within(edges)
        expected, scale, seen, full_scale = self._baseline(edges, clock, latest)

        def corrected(departures: Departures) -> Array:
            means = departures.means(full_scale)
            ahead = self._correction.ahead(means, starts - departures.time)
            ceiling: Array | float = math.inf
            if self._quantity == Quantity.SOLAR:
                # Only today's readings can show that every day so far was dull.
                ceiling = scale * max(_ABOVE_ENVELOPE, 1 + means.max())
                ceiling = np.minimum(ceiling, max(self._prior, full_scale))
            return np.clip(expected + scale * ahead, self._floor, ceiling)

        forecast = corrected(self._departures)
        if latest is not None:
            first = self._trust.blend(horizon.start, forecast[0], latest)
            forecast = corrected(
                self._departures.add(
                    horizon.start, self._step_s, first - expected[0], scale[0], seen[0] == 1
                )
            )
            forecast[0] = first
        return forecast

    def errors(self, horizon: Horizon, forecast: Array) -> Array:
        leads_s = horizon.edges[:-1] - max(self._departures.time, 0.0)
        carried = np.array([self._correction.ahead(one, leads_s) for one in np.eye(MEANS)])
        lasting = self._lasting_trust if self._quantity in _SPELLS else 1.0
        trust = lasting + (1 - lasting) * np.exp(-(leads_s - leads_s[0]) / _SPELL_S)
        return self.past.errors(horizon, forecast, carried, trust)

    def _turn_to(self, day: int) -> None:
        if day != self._today:
            self._today, self._profiles = day, {}
            self._totals = {d: self._totals[d] for d in sorted(self._totals)[-HISTORY_DAYS:]}

    def _baseline(self, edges: Array, clock: Array, reading: float | None) -> Baseline:
        """`clock` is that within these steps."""
        days, seconds = np.divmod(clock, DAY_S)
        curves = np.empty((3, *clock.shape))
        full_scale = 0.0
        for day in range(int(days.min()), int(days.max()) + 1):
            profile, within = self._profile(day, reading), days == day
            for curve, values in zip(
                curves, (profile.expected, profile.scale, profile.seen), strict=True
            ):
                curve[within] = np.interp(seconds[within], _SLOT_MIDDLES_S, values)
            full_scale = full_scale or float(profile.scale.max())
        expected, scale, seen = curves.mean(axis=2)
        return Baseline(expected, scale, seen, full_scale)

    def _profile(self, day: int, reading: float | None) -> Profile:
        if day in self._profiles:
            return self._profiles[day]
        level = self._level if self._level is not None else reading
        if self._quantity == Quantity.SOLAR or level is None:
            guess = first_guess(self._quantity, self._prior)
        else:
            guess = np.full(SLOTS, level)
        with np.errstate(invalid="ignore"):
            past = {d: sums / counts for d, (sums, counts) in self._totals.items() if d < day}
        profile = fit_profile(self._quantity, day, past, guess)
        if day == self._today and (profile.seen.all() or len(past) > 1):
            self._profiles[day] = profile  # Nothing that today brings can change it.
        return profile


class _TrustInReading:
    """Learns how well a reading foretells the mean of its step, which depends on the device."""

    def __init__(self) -> None:
        self._pending: tuple[float, float, float] | None = None
        self._agreement = self._surprise = self._steps = 0.0

    def blend(self, start: float, forecast: float, reading: float) -> float:
        self._pending = start, forecast, reading
        learnt = min(max(self._agreement / self._surprise, 0), 1) if self._surprise else 0.0
        share = self._steps / (self._steps + _FIRST_TRUST_WORTH_STEPS)
        return forecast + (share * learnt + (1 - share) * _FIRST_TRUST) * (reading - forecast)

    def settle(self, start: float, mean: float) -> None:
        if self._pending is None or self._pending[0] != start:
            return
        _, forecast, reading = self._pending
        if reading != forecast:
            kept = 1 - 1 / _ERROR_MEMORY_STEPS
            self._agreement = kept * self._agreement + (reading - forecast) * (mean - forecast)
            self._surprise = kept * self._surprise + (reading - forecast) ** 2
            self._steps = kept * self._steps + 1
