"""A forecast as values of `FcGGIO1`, and prospects as writes to `PrsGGIO1`, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from device_adapters.mms import ber
from ems.foresight.messages import Forecast, Prospects, Ratings
from ems.horizon import Array
from gateway.iec61850.model.foresight_nodes import (
    COLUMNS,
    FORECAST,
    FORECAST_ARRAYS,
    FORECAST_VALUES,
    PROSPECT_ARRAYS,
    PROSPECTS,
)
from gateway.iec61850.model.logical_nodes import DER

MMS_NAME = f"{FORECAST}$SP"
LENGTHS = {f"{PROSPECTS}.{name}.numPts": length for name, (length, _) in PROSPECT_ARRAYS.items()}
"""The most that may be written to each count."""
ARRAYS = tuple(f"{PROSPECTS}.{name}.val" for name in PROSPECT_ARRAYS)
_NO_BATTERY = -1.0, 0.0, 0.0, 0.0


def forecast_values(forecast: Forecast | None) -> dict[str, bytes]:
    """The values to show. With no forecast they stay as they are."""
    if forecast is None:
        return {}
    low, high, *prices, rows, battery = forecast
    arrays = _packed(low), _packed(high), rows[0] if len(rows) == 1 else _packed(rows)
    values = _array_values(f"{DER}/{FORECAST}", FORECAST_ARRAYS, arrays)
    numbers = zip(FORECAST_VALUES, (*prices, *(battery or _NO_BATTERY)), strict=True)
    return values | {f"{DER}/{FORECAST}.{name}.setMag.f": ber.real(one) for name, one in numbers}


def read_forecast(members: Sequence[Any], steps: int, is_past: bool) -> Forecast:
    """From the node's settings. Raises ValueError or TypeError if they have another form."""
    arrays = len(FORECAST_ARRAYS)
    low, high, rows = (np.asarray(values[:count], float) for count, values in members[:arrays])
    low_price, high_price, *ratings = (float(ber.sole(one)) for one in members[arrays:])
    (low,), (high,) = _unpacked(low, steps), _unpacked(high, steps)
    rows = rows[None] if is_past else _unpacked(rows, steps)
    battery = Ratings(*ratings) if ratings[0] >= 0 else None
    return Forecast(low, high, low_price, high_price, rows, battery)


def prospect_writes(prospects: Prospects) -> dict[str, bytes]:
    prices, *by_step, later = prospects
    return _array_values(PROSPECTS, PROSPECT_ARRAYS, (prices, *map(_packed, by_step), later))


def read_prospects(written: Mapping[str, Any], steps: int) -> Prospects:
    """From a connection's writes. Raises ValueError if an array is no whole number of rows."""
    places = zip(ARRAYS, LENGTHS, strict=True)
    prices, *by_step, later = (written[array][: written[count]] for array, count in places)
    need, balance, errors = (_unpacked(one, steps) for one in by_step)
    return Prospects(prices, need, balance[0], errors, later)


def _array_values(
    node: str, objects: Mapping[str, tuple[int, str]], arrays: Sequence[Array]
) -> dict[str, bytes]:
    values = {}
    for (name, (length, _)), array in zip(objects.items(), arrays, strict=True):
        values[f"{node}.{name}.numPts"] = ber.unsigned(array.size)
        values[f"{node}.{name}.val"] = ber.reals(array, length)
    return values


def _stride(steps: int) -> int:
    """The steps in one column."""
    return -(-steps // COLUMNS)


def _packed(by_step: Array) -> Array:
    """The mean of each column, row after row."""
    steps = by_step.shape[-1]
    firsts = np.arange(0, steps, _stride(steps))
    sums = np.add.reduceat(by_step, firsts, axis=-1)
    return np.asarray(sums / np.diff(firsts, append=steps)).ravel()


def _unpacked(packed: Array, steps: int) -> Array:
    """By row and step."""
    stride = _stride(steps)
    return packed.reshape(-1, -(-steps // stride)).repeat(stride, axis=1)[:, :steps]
