"""The periodic baseline: what a day is expected to look like, from the days before it."""

from dataclasses import dataclass

import numpy as np

from ems.forecast.clock import SLOTS, is_weekend
from ems.horizon import Array
from ems.quantity import DEMANDS, Quantity

HISTORY_DAYS = 28

_MEMORY_DAYS = 10.0
_ENVELOPE_MEMORY_DAYS = 7.0
_SAME_WEEKDAY_WEIGHT = 2.0
_OTHER_DAY_TYPE_WEIGHT = 0.01
_BELOW_ENVELOPE_WEIGHT = 0.02
_REWEIGHTINGS = 8
_SMOOTHING_SLOTS = {Quantity.WIND: 16.0, Quantity.TEMPERATURE: 3.0}
_DEMAND_SMOOTHING_SLOTS = 0.4
_ENVELOPE_SMOOTHING_SLOTS = 1.0
_CLEARNESS_SMOOTHING_SLOTS = 8.0
_CLEARNESS_TOLERANCE = 0.03

# Shares of the peak that stand until something is measured: little supply, ample demand.
_FIRST_GUESS = {Quantity.SOLAR: 0.5, Quantity.WIND: 0.2, Quantity.DEMAND: 0.7}
_HOURS = (np.arange(SLOTS) + 0.5) * 24 / SLOTS
_SUN_FROM_6_TO_18 = np.maximum(np.sin((_HOURS - 6) * np.pi / 12), 0) ** 1.5


@dataclass(frozen=True)
class Profile:
    """One day, in quarter hours."""

    expected: Array
    scale: Array
    """How far a departure from `expected` carries: the clear-sky output for PV, else 1."""
    seen: Array
    """1 where earlier days were measured, and 0 where `expected` is a guess."""


def first_guess(quantity: Quantity, prior: float) -> Array:
    shape = _SUN_FROM_6_TO_18 if quantity == Quantity.SOLAR else np.ones(SLOTS)
    return _FIRST_GUESS.get(quantity, 1.0) * prior * shape


def fit_profile(quantity: Quantity, day: int, past: dict[int, Array], guess: Array) -> Profile:
    """The profile of `day`. Each day in `past` has NaN where it was not measured."""
    days = np.array(list(past), dtype=int)
    table = np.array(list(past.values())).reshape(-1, SLOTS)
    measured = ~np.isnan(table)
    seen = measured.any(axis=0)
    table = np.where(measured, table, 0.0)
    ages = (days.max(initial=0) - days)[:, None]
    weights = measured * np.exp(-ages / _MEMORY_DAYS)
    if quantity == Quantity.SOLAR:
        envelope = _envelope(table, measured * np.exp(-ages / _ENVELOPE_MEMORY_DAYS))
        clear = guess / _FIRST_GUESS[quantity]
        expected = envelope * _clearness(table, weights, envelope)
        return Profile(np.where(seen, expected, guess), np.where(seen, envelope, clear), seen * 1.0)
    if quantity in DEMANDS:
        weights *= np.array([_likeness(day, other) for other in past])[:, None]
    mean = np.where(seen, _mean(table, weights), guess)
    if quantity in DEMANDS and past:
        spread = np.sum(weights * np.abs(table - mean)) / np.sum(weights)
        mean = np.where(seen, _resist_outliers(table, weights, mean, spread), guess)
    smoothing = _SMOOTHING_SLOTS.get(quantity, _DEMAND_SMOOTHING_SLOTS)
    return Profile(_smooth(mean, smoothing), np.ones(SLOTS), seen * 1.0)


def _likeness(day: int, other: int) -> float:
    if (day - other) % 7 == 0:
        return _SAME_WEEKDAY_WEIGHT
    return 1.0 if is_weekend(day) == is_weekend(other) else _OTHER_DAY_TYPE_WEIGHT


def _mean(table: Array, weights: Array) -> Array:
    mean: Array = (weights * table).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return mean


def _resist_outliers(table: Array, weights: Array, mean: Array, tolerance: float) -> Array:
    """Huber's mean, so that one holiday or one storm does not bend the usual day."""
    for _ in range(_REWEIGHTINGS if tolerance > 0 else 0):
        mean = _mean(table, weights / np.maximum(np.abs(table - mean) / tolerance, 1))
    return mean


def _smooth(profile: Array, slots: float) -> Array:
    """Minimise |x − profile|² + slots⁴·|Δ²x|² around the day, which the FFT does exactly."""
    curvature = (2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(SLOTS))) ** 2
    return np.fft.irfft(np.fft.rfft(profile) / (1 + slots**4 * curvature), SLOTS)


def _envelope(table: Array, weights: Array) -> Array:
    """The clear-sky output, by least squares in which values below the fit count for little."""
    fit = _mean(table, weights)
    for _ in range(_REWEIGHTINGS):
        fit = _mean(table, weights * np.where(table < fit, _BELOW_ENVELOPE_WEIGHT, 1.0))
    # Smoothing must not leak sun into the night.
    return np.clip(_smooth(fit, _ENVELOPE_SMOOTHING_SLOTS), 0, 2 * fit)


def _clearness(table: Array, weights: Array, envelope: Array) -> Array:
    """The usual share of the envelope, which varies slowly through the day, as with morning fog."""
    if not envelope.any():
        return np.zeros(SLOTS)
    shares = table / np.maximum(envelope, 1e-6 * envelope.max())
    usual = _resist_outliers(shares, weights, _mean(shares, weights), _CLEARNESS_TOLERANCE)
    distance = np.abs(np.arange(SLOTS) - SLOTS // 2)
    kernel = np.fft.rfft(
        np.fft.ifftshift(np.exp(-0.5 * (distance / _CLEARNESS_SMOOTHING_SLOTS) ** 2))
    )
    above, below = np.fft.irfft(np.fft.rfft([usual * envelope, envelope]) * kernel, SLOTS)
    clearness: Array = np.clip(above / np.maximum(below, 1e-9 * envelope.max()), 0, 1)
    return clearness
