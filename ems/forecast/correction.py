"""The decaying autoregressive correction: how today's departure from the baseline will fade.

The departures so far are summed up in running means of several lengths. The departure at a lead
time is a weighted sum of those. Each lead time has its own weights, fitted by least squares,
so the rate of decay is learnt and errors do not compound from step to step.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ems.forecast.clock import DAY_S
from ems.horizon import Array
from ems.quantity import Quantity

_HOUR_S = 3600.0
_LEADS_S = np.array([0, 5 / 60, 0.25, 0.5, 1, 2, 4, 8, 12, 18, 24, 48]) * _HOUR_S
_LEARNING_DAYS = 21
_FINEST_SAMPLE_S = 300
_TELLING_SHARE = 0.02


@dataclass(frozen=True)
class Habit:
    """How departures usually fade, which stands until a device's own history says otherwise."""

    fades_h: tuple[float, ...]
    memories_h: tuple[float, ...] = (1 / 60, 1, 6, 36)
    shares: tuple[float, ...] = (0.8, 0.7, 0.3, 0.3)
    worth_days: float = 4.0


_HABITS = {
    # Cloud comes in spells of days, and a month holds too few of them to learn that from.
    Quantity.SOLAR: Habit((0.75, 3, 96, 12), (1 / 60, 1, 4, 12), (0.8, 0.7, 0.85, 0), 12.0),
    Quantity.WIND: Habit((6, 6, 12, 24)),
    Quantity.TEMPERATURE: Habit((6, 12, 24, 48)),
}
_DEMAND_HABIT = Habit((0.75, 3, 12, 48))


@dataclass(frozen=True)
class Departures:
    """Running sums of the departures from the baseline, up to the step that starts at `time`."""

    memories_s: Array
    sums: Array
    norms: Array
    time: float = -np.inf

    def add(
        self, time: float, step_s: float, residual: float, scale: float, lasting: bool
    ) -> "Departures":
        """A departure from a mere guess is not `lasting`: tomorrow's baseline will hold it."""
        kept = np.exp(-max(time - self.time, 0.0) / self.memories_s)
        gain = -np.expm1(-step_s / self.memories_s) * (lasting | (self.memories_s <= _HOUR_S))
        return replace(
            self,
            time=time,
            sums=kept * self.sums + gain * residual * scale,
            norms=kept * self.norms + gain * scale**2,
        )

    def means(self, full_scale: float) -> Array:
        """In units of the scale. They shrink to zero where there is little to go by, as at dawn."""
        return self.sums / (self.norms + max((0.05 * full_scale) ** 2, 1e-300))


class Correction:
    """The fitted weights that say how much of a departure is left at each lead time."""

    def __init__(self, quantity: Quantity, step_s: float, habit: Habit | None = None) -> None:
        self._step_s = step_s
        self._lags = np.unique(np.maximum(np.round(_LEADS_S / step_s), 1)).astype(int)
        self._habit = habit or _HABITS.get(quantity, _DEMAND_HABIT)
        self._first_weights = _first_weights(self._habit, self._lags * step_s)
        self._weights = self._first_weights
        self._days: deque[Array] = deque(maxlen=_LEARNING_DAYS)
        self._today: list[tuple[float, ...]] = []
        self._stale = False

    def no_departures(self) -> Departures:
        memories_s = np.array(self._habit.memories_h) * _HOUR_S
        return Departures(memories_s, np.zeros_like(memories_s), np.zeros_like(memories_s))

    def record(
        self, time: float, value: float, residual: float, scale: float, means: Array
    ) -> None:
        """Keep one step to learn from. A residual that was not measured has a scale of zero."""
        if self._today and time // DAY_S != self._today[0][0] // DAY_S:
            self._days.append(np.array(self._today))
            self._today, self._stale = [], True
        self._today.append((time, value, residual, scale, *means))

    def ahead(self, means: Array, leads_s: Array) -> Array:
        """The departure to expect at each lead time, in units of the scale."""
        if self._stale:
            self._weights, self._stale = self._fit(np.concatenate(self._days)), False
        known_s = self._lags * self._step_s
        fade = np.exp(-np.maximum(leads_s - known_s[-1], 0) / DAY_S)
        departure: Array = np.interp(leads_s, known_s, self._weights @ means) * fade
        return departure

    def _fit(self, rows: Array) -> Array:
        (times, values, residuals, scales), means = rows[:, :4].T, rows[:, 4:]
        steps = np.round((times - times[0]) / self._step_s).astype(int)
        stride = max(round(_FINEST_SAMPLE_S / self._step_s), 1)
        origins = np.arange(0, len(rows), stride)
        # Days with hardly any departures show nothing of how real ones fade.
        doubt = _TELLING_SHARE**2 * np.mean(values**2) * DAY_S / self._step_s / stride
        weights = self._first_weights.copy()
        for lag, lead_weights in zip(self._lags, weights, strict=True):
            targets = np.minimum(np.searchsorted(steps, steps[origins] + lag), len(rows) - 1)
            paired = (steps[targets] == steps[origins] + lag) & (scales[targets] > 0)
            inputs = means[origins[paired]] * scales[targets[paired], None]
            if inputs.any():
                days = paired.sum() * stride / np.mean(scales > 0) * self._step_s / DAY_S
                # Long leads have few independent samples in a day, so they lean on the guess.
                worth = self._habit.worth_days * min(lag * self._step_s / (4 * _HOUR_S), 4)
                errors = residuals[targets[paired]] - inputs @ lead_weights
                lead_weights += _robust_ridge(inputs, errors, worth / days, float(doubt))
        return weights


def _first_weights(habit: Habit, leads_s: Array) -> Array:
    """Until there is a history: each mean takes a fading share of what shorter ones leave."""
    shares = np.array(habit.shares) * np.exp(-leads_s[:, None] / _HOUR_S / habit.fades_h)
    left = np.cumprod(1 - shares, axis=1) / (1 - shares)
    weights: Array = shares * left
    return weights


def _robust_ridge(inputs: Array, outputs: Array, ridge_share: float, least: float) -> Array:
    """Least squares in which large errors count linearly, with the answer drawn towards zero."""
    answer = np.zeros(inputs.shape[1])
    for _ in range(3):
        errors = np.abs(outputs - inputs @ answer)
        tolerance = max(float(errors.mean()), 1e-300)
        weighted = inputs.T / np.maximum(errors / tolerance, 1)
        normal = weighted @ inputs
        ridge = ridge_share * np.trace(normal) / len(answer) + least + 1e-300
        answer = np.linalg.solve(normal + ridge * np.eye(len(answer)), weighted @ outputs)
    return answer
