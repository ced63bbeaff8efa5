"""The power that a level asks of a device. Each kind states its own priority:

    tier   below the plan (surplus)             above the plan (deficit)
    1      storage, generators, deferred load   storage, generators
    2      dump loads, buildings                loads that can catch up later
    3      curtailment                          shedding
    4                                           loads that cannot catch up

What the plan itself sheds, dumps or curtails is taken back at the very start of the first tier.
"""

import math
from typing import NamedTuple

from ems.balancing.aimd.signals import MERIT_ORDER, TIER
from ems.devices.base import Device
from ems.devices.capabilities import Priority
from ems.devices.inputs import Moment, State

_SPANS: dict[Priority, tuple[float, float]] = {
    Priority.RESTORE: (0, 1 / 8),
    Priority.STOP_DUMPING: (0, 1 / 4),
    Priority.DISPATCH: (0, 1),
    Priority.SHIFT: (1, 2),
    Priority.CURTAIL: (2, 3),
    Priority.LAST_RESORT: (3, 4),
}
"""The tiers over which a device of each priority goes from its plan to its limit."""

_CHEAPEST_PER_KWH = 1e-3
_COST_SPAN = 16.0
"""The merit order is logarithmic, from free to 4,400 a kWh, so that it suits any currency."""
_FLATTEST = 1e-3
"""A marginal cost is taken to rise by at least this share over a unit's range."""
_FULL_PACE = 10_000
"""A source this many levels from its marginal cost would cross its whole range in one period."""


class Headroom(NamedTuple):
    """The power that a correction counts from, and how far it may go."""

    low: float
    base: float
    high: float


def around_plan(
    device: Device,
    level: int,
    headroom: Headroom,
    state: State,
    moment: Moment,
) -> float:
    """Devices on one tier each use the same share of their headroom."""
    end = headroom.high if level > 0 else headroom.low
    if not level or end == headroom.base:
        return headroom.base
    first, last = _SPANS[device.balancing_priority(level > 0, state, moment)]
    return headroom.base + (end - headroom.base) * _share(abs(level) / TIER, first, last)


def without_plan(
    device: Device,
    level: int,
    headroom: Headroom,
    state: State,
    moment: Moment,
    size_kw: float | None,
) -> float:
    """Given its size, a source comes in by its marginal cost. Otherwise all give equal power."""
    progress = min(max((level - TIER) / MERIT_ORDER, 0.0), 1.0)
    if device.role not in ("source", "generator"):
        level -= round(progress * MERIT_ORDER)
        return around_plan(device, level, headroom, state, moment)
    if _is_free(device, moment):
        return around_plan(device, min(level, 0), headroom, state, moment)
    if size_kw is None:
        wanted = math.sinh(progress * _COST_SPAN)  # The same scale, read in kW.
    else:
        cost, rise = _rising_cost(device, moment, size_kw)
        wanted = (_CHEAPEST_PER_KWH * math.sinh(progress * _COST_SPAN) - cost) / rise
    wanted = min(max(wanted, headroom.low), headroom.high)
    # What it would give for nothing is curtailed last.
    return wanted - (wanted - headroom.low) * _share(-level / TIER, 2, 3)


def pace(device: Device, level: int, kw: float, moment: Moment, size_kw: float) -> float:
    """The share of its size that a source may move in a period, when it comes in by its cost.

    It slows as its marginal cost nears the level's. Else a flat cost would mean all or nothing.
    """
    if device.role not in ("source", "generator") or _is_free(device, moment):
        return math.inf
    cost, rise = _rising_cost(device, moment, size_kw)
    if cost + rise * kw < 0:
        return math.inf
    progress = math.asinh((cost + rise * kw) / _CHEAPEST_PER_KWH) / _COST_SPAN
    return abs(level - TIER - progress * MERIT_ORDER) / _FULL_PACE


def _is_free(device: Device, moment: Moment) -> bool:
    """Sun or wind that costs nothing to use in full."""
    cost, rise = device.marginal_cost_curve(moment)
    key = device.available_power_key if device.role == "source" else None
    return key is not None and cost + rise * moment.series[key] <= 0


def _rising_cost(device: Device, moment: Moment, size_kw: float) -> tuple[float, float]:
    cost, rise = device.marginal_cost_curve(moment)
    return cost, max(rise, _FLATTEST * max(cost, _CHEAPEST_PER_KWH) / max(size_kw, 1e-9))


def _share(position: float, first: float, last: float) -> float:
    return min(max((position - first) / (last - first), 0.0), 1.0)
