"""Values that cannot be true: error codes, wild spikes and powers of the wrong sign."""

from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from gateway.series.parsing.shapes import Mask
from gateway.series.parsing.zones import offset_at

_NINES = [10.0**digits - rest for digits in range(3, 11) for rest in (1, 0.1, 0.01)]
_REGISTER_LIMITS = [2.0**bits - rest for bits in (15, 16, 31, 32, 63, 64) for rest in (0, 1)]
_CODES = [*_NINES, *_REGISTER_LIMITS]
_NEGATIVE_CODES = [99, 99.9, *(10.0**digits for digits in range(4, 11))]
_CODE_FACTOR = 3
_LARGEST = 1e15
_MOST_WILD_SHARE = 0.02
_LEAST_PRICE_CODE = 9999
# Prices do leap: an Australian spot price can be a hundred times the next highest of its week.
_WILD_FACTOR = {True: 300, False: 20}
_SMALL_SHARE = 0.05


def error_codes(values: Array, may_be_price: bool) -> Mask:
    """Values such as -9999 and 65535 that are far from all the others."""
    sizes = np.abs(values)
    codes = np.isin(sizes, _CODES) | np.isin(-values, _NEGATIVE_CODES)
    if may_be_price:
        codes &= (values <= -_LEAST_PRICE_CODE) | (values > 3 * _LEAST_PRICE_CODE)
    others = sizes[~codes & (sizes < _LARGEST)]
    far = sizes > _CODE_FACTOR * others.max(initial=0)
    least = np.nanmin(values[~codes], initial=0)
    if not may_be_price and len(others) and least > -_SMALL_SHARE * others.max():
        far |= values < -2 * _SMALL_SHARE * others.max()
    return np.asarray((codes & far & (len(others) > 0)) | (sizes >= _LARGEST))


def spikes(values: Array, may_be_price: bool) -> Mask:
    """The few values that a wide empty range parts from all the rest."""
    sizes = np.abs(values)
    ranked = np.sort(sizes[sizes > 0])
    most = max(int(_MOST_WILD_SHARE * len(ranked)), 1 if len(ranked) >= 6 else 0)
    top = ranked[len(ranked) - most - 1 :]
    leaps = np.flatnonzero(top[1:] > _WILD_FACTOR[may_be_price] * top[:-1])
    if not len(leaps):
        return np.zeros(len(values), bool)
    wild: Mask = sizes > top[leaps[0]]
    # A level that lasts, and varies as measurements do, is a large load that seldom runs.
    lasting = wild[2:] & wild[1:-1] & wild[:-2] & (values[2:] != values[1:-1])
    return np.zeros(len(values), bool) if lasting.any() else wild


def far_below_zero(powers: Array, times: Array, is_solar: bool, zone: ZoneInfo) -> Mask:
    """The powers that are too negative for an inverter's draw, which is ordinary at night."""
    has_day = (np.abs(hours_of_day(times, zone) - 12) <= 6).any()
    return (powers < -_SMALL_SHARE * np.nanmax(powers, initial=0)) & (has_day or not is_solar)


def hours_of_day(times: Array, zone: ZoneInfo) -> Array:
    """To within the hour of a clock change."""
    return (times + offset_at(zone, times[0])) / 3600 % 24


def is_deep_night(times: Array, zone: ZoneInfo) -> Mask:
    return (hours_of_day(times, zone) + 1) % 24 < 4


def looks_solar(times: Array, values: Array, zone: ZoneInfo) -> bool:
    """Whether the values are small at night and at each end of the day."""
    known = ~np.isnan(values) & ~error_codes(values, may_be_price=False)
    if np.count_nonzero(known) < 8:
        return False
    night, values = is_deep_night(times[known], zone), values[known]
    small = _SMALL_SHARE * np.quantile(values, 0.98)
    dark = np.abs(values[night]) <= small
    if not night.any():
        dusks = np.flatnonzero(np.diff(times[known]) > 4 * 3600)
        dark = values[[*dusks, *(dusks + 1)] or [0, -1]] <= 3 * small
    is_solar = small > 0 and dark.mean() > 0.8 and np.quantile(values, 0.02) >= -small
    return bool(is_solar and np.ptp(times) > 6 * 3600)
