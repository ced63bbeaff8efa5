"""How a plan serves a charge point's visits: the steps of each, what it is owed, and when."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ems.devices._storage import NOTICEABLE_SOC
from ems.devices._windows import daily, stretch
from ems.devices.capabilities import UNKNOWN_STAY_S
from ems.devices.inputs import EARLY_S, Charging, Outlook, Visit
from ems.horizon import Array

if TYPE_CHECKING:
    from ems.devices.ev import Vehicle

USUAL_KWH, MOST_KWH = 30.0, 80.0
"""What a car is taken to need, and may need, where neither its owner nor past visits say."""
_TOP_UP_H = 1.0
"""A car that is full only by the count is planned to go on for this long, in every plan."""
_TOP_UP_SPANS = 3.0
"""Its price for that, in spans of the tariff: above any price, and far below a new peak."""
_HASTE_SPANS = 2.2
"""Half of this is paid for waiting one step, which is more than any price can fall."""


def expected_visits(vehicle: Vehicle, outlook: Outlook) -> list[Visit]:
    """The visits to plan for, corrected by what is measured now."""
    horizon, now, state, expected = outlook.horizon, outlook.now, outlook.state, outlook.visits
    if expected is None:
        expected = vehicle.usual_visits(horizon.zone, now, max(horizon.end, now + EARLY_S))
    visits = sorted((v for v in expected if v.departure > now), key=lambda v: v.arrival)
    if not state.get("plugged_in", bool(visits) and visits[0].arrival <= now):
        visits = [visit for visit in visits if visit.arrival > now]
    else:
        is_expected = visits and visits[0].admits(now)
        first = visits.pop(0) if is_expected else Visit(now, math.inf, vehicle.soc_initial)
        soc, rate_kw = state.get("soc", first.soc), state.get("rate_kw", first.rate_kw)
        visits.insert(0, replace(first, arrival=min(first.arrival, now), soc=soc, rate_kw=rate_kw))
    return [_ready_by(vehicle, visit, outlook) for visit in visits]


def lay_out(vehicle: Vehicle, outlook: Outlook) -> list[Charging]:
    """The stays of those visits, in order. No two share a step."""
    found, free_from = [], outlook.now
    for visit in expected_visits(vehicle, outlook):
        if stay := stay_of(vehicle, visit, free_from, outlook):
            found.append(stay)
            free_from = float(outlook.horizon.edges[stay.steps[-1] + 1])
    return found


def stay_of(vehicle: Vehicle, visit: Visit, free_from: float, outlook: Outlook) -> Charging | None:
    """A visit's stay, in the steps after `free_from`. None if it has no step."""
    horizon, is_present = outlook.horizon, visit.arrival <= outlook.now
    is_counted, is_sun = is_present and outlook.state.get("is_counted"), vehicle.mode == "sun"
    rate_kw = vehicle.sun_min_kw if is_sun else vehicle.capped(vehicle.max_charge_kw)
    rate_kw = rate_kw if visit.rate_kw is None else min(rate_kw, visit.rate_kw)
    soc, (goal, most) = visit.soc, _goals(vehicle, visit)
    cost, is_promised = vehicle.shortfall_cost_per_kwh, vehicle.has_goal and not is_sun
    if not rate_kw:  # It says that it is full, and only a measured charge can say otherwise.
        is_promised &= vehicle.has_capacity and not is_counted
    elif is_counted and outlook.tariff is not None and soc > goal - NOTICEABLE_SOC:
        more = min(_TOP_UP_H * rate_kw / vehicle.capacity_kwh, vehicle.soc_max - vehicle.soc_min)
        goal, is_promised = min(soc + more, vehicle.soc_max), False
        soc, cost = goal - more, cost or _TOP_UP_SPANS * _price_span(outlook.tariff)

    needed_s, spare_s = (vehicle.needed_s(short, rate_kw) for short in (goal - soc, most - goal))
    start, end = max(visit.arrival, free_from), visit.departure
    is_open = math.isinf(end) or _is_too_late(vehicle, visit, needed_s, outlook)
    # A need that is a guess is met early enough to go on to the most that it may be.
    is_tight = spare_s > 0 and start + needed_s + spare_s + horizon.step_s > end
    if is_open:
        end = max(visit.arrival + UNKNOWN_STAY_S, start + 2 * needed_s)
    elif not is_tight:
        end -= spare_s
    if is_present and (is_open or outlook.is_loop):
        end = max(end, horizon.start + horizon.step_s)
    if not (part := stretch(outlook, start, end)).steps.size:
        return None

    is_hasty, late_kwh = is_open or is_tight or vehicle.mode != "cheapest", None
    if is_open or (outlook.is_loop and part.share < 1):
        left_h = max(visit.departure - start, 0.0) / 3600 if rate_kw else 0.0
        gained_kwh = left_h * rate_kw * vehicle.charge_efficiency
        late_kwh = max((goal - soc) * vehicle.capacity_kwh - gained_kwh, 0.0)
    urgency = 1.0 if is_hasty else min(needed_s / (end - start), 1.0)
    told = visit.departure, rate_kw, is_hasty, is_promised, late_kwh, urgency
    return Charging(part.steps, soc, soc + (goal - soc) * part.share, cost, *told)


def waiting_cost(stay: Charging, tariff: Array) -> Array:
    """What a kWh costs more in each step of a hasty stay than in its first.

    It outweighs every fall of the tariff, and a surplus in the next steps. It levels off within a
    few steps, so that it never adds up to a demand charge.
    """
    buy = tariff[1, stay.steps]
    falls = np.cumsum(-np.diff(buy, prepend=buy[0]).clip(max=0))
    cost = falls + _HASTE_SPANS * _price_span(tariff) * (1 - 0.5 ** np.arange(buy.size))
    if stay.cost_per_kwh:  # A kWh that is worth buying stays so.
        cost = np.minimum(cost, 0.9 * (stay.cost_per_kwh - buy).clip(min=0))
    return np.asarray(cost)


def _price_span(tariff: Array) -> float:
    """The most by which two kWh can differ in price, under these selling and buying prices."""
    return max(float(tariff[1].max() - min(tariff[0].min(), 0.0)), 1e-3)


def _ready_by(vehicle: Vehicle, visit: Visit, outlook: Outlook) -> Visit:
    """The visit, ending no later than a `departure` that was given with no `arrival`."""
    if vehicle.arrival or not (clock := vehicle.departure):
        return visit
    ready = daily(clock, clock, outlook.horizon.zone, visit.arrival, visit.arrival)[0][1]
    return replace(visit, departure=min(visit.departure, ready)) if ready > outlook.now else visit


def _goals(vehicle: Vehicle, visit: Visit) -> tuple[float, float]:
    """The charge that a visit is planned to end with, and the most that it may need."""
    if vehicle.has_goal:
        return vehicle.soc_desired, vehicle.soc_desired
    kwh = USUAL_KWH if visit.kwh is None else visit.kwh
    return vehicle.soc_after(kwh), vehicle.soc_after(visit.most_kwh or MOST_KWH)


def _is_too_late(vehicle: Vehicle, visit: Visit, needed_s: float, outlook: Outlook) -> bool:
    """Whether it came so late that it cannot be full in time, and so will likely stay on."""
    if not outlook.is_loop or visit.arrival + needed_s <= visit.departure:
        return False
    usual = vehicle.usual_visits(outlook.horizon.zone, visit.arrival, visit.arrival)
    return all(visit.arrival > one.arrival + one.leeway_s for one in usual)
