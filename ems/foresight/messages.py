"""What passes between the coordinator and a controller before a plan in closed loop.

Power delivered into the site is positive, and the last axis of an array is the step.
"""

from typing import NamedTuple

import numpy as np

from ems.horizon import Array

PRICE_BANDS = 24
LATER_PRICES = 8
OTHER_WAY = 0.25
"""The chance, after the horizon, of a surplus in place of a need and the reverse."""
_LARGEST = 1e12


class Ratings(NamedTuple):
    """What a battery can do, on the grid. Energy is counted as it is delivered."""

    usable_kwh: float
    charge_kw: float
    discharge_kw: float
    round_trip: float
    """The kWh that it delivers for each one that it has taken."""


class Forecast(NamedTuple):
    """What one device may do over a horizon, as a rising curve of power over the price."""

    low_kw: Array
    high_kw: Array
    low_price: float
    """Per kWh: the price up to which it stays at `low_kw`."""
    high_price: float
    rows_kw: Array
    """By scenario, what it delivers beyond its forecast. Or else by past day, what it delivered."""
    battery: Ratings | None = None


class Prospects(NamedTuple):
    """What the rest of the site may ask of one battery."""

    prices: Array
    """Per kWh, rising. Below the first the site takes nothing, and above the last it gives all."""
    need_kw: Array
    """By band between two prices: what the site would take from the battery at such a price."""
    balance_kw: Array
    """What the site needs of it to neither import nor export."""
    errors_kw: Array
    """By scenario: what it needs beyond those figures."""
    later_prices: Array
    """Per kWh, falling: the prices that equal parts of its charge fetch after the horizon."""


def is_sound_forecast(forecast: Forecast, steps: int) -> bool:
    """Whether it has its shapes and its order. Its rows may have gaps, which are NaN."""
    low, high, *prices, rows, battery = forecast
    if not (low.shape == high.shape == (steps,) and rows.ndim == 2):
        return False
    numbers = np.hstack([low, high, prices, battery or (), np.nan_to_num(rows, posinf=np.inf).flat])
    is_rated = battery is None or (min(battery) >= 0 and 0 < battery.round_trip <= 1)
    is_rising = prices[0] <= prices[1] and bool((low <= high).all())
    return is_rated and is_rising and bool((np.abs(numbers) < _LARGEST).all())


def are_sound_prospects(prospects: Prospects, steps: int) -> bool:
    """Whether they have their shapes and their order, and hold only numbers."""
    prices, need, balance, errors, later = prospects
    has_shapes = need.shape == (prices.size - 1, steps) and errors.shape[1:] == balance.shape
    if not (has_shapes and balance.size == steps and need.size and errors.size and later.size):
        return False
    is_ordered = (np.diff(prices) >= 0).all() and (np.diff(later) <= 0).all()
    return bool(is_ordered and all((np.abs(part) < _LARGEST).all() for part in prospects))
