"""Seeded random visits to a charge point. The patterns are invented, and fitted to no data."""

import math
import random
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime, time, timedelta
from itertools import count
from typing import TypeAlias
from zoneinfo import ZoneInfo

from device_adapters.charging import kw_of
from ems.devices.capabilities import PlugsIn
from gateway.site import OwnedDevice, Site
from sim_ieds.charging.car import CarVisit
from sim_ieds.phases import wired_phases

Visits: TypeAlias = Mapping[str, Iterable[CarVisit]]
"""By a charge point's name, the cars that come to it, in order."""

_HOUR_S = 3600.0
_CARS = {(3, 16.0): 0.65, (3, 32.0): 0.1, (1, 16.0): 0.1, (1, 32.0): 0.15}
"""The share of cars with each number of phases and most amps."""
_ABSENT, _LEAVES_EARLY = 0.1, 0.1
_MEDIAN_KWH, _VISITORS_MEDIAN_KWH, _KWH_SPREAD = 25.0, 12.0, 0.4
_USED_STAY = 0.75
"""No car wants more than it could take in this share of its stay."""
_OPEN_H, _CLOSED_H = 8.0, 18.0
_FIRST_STAY_S, _FIRST_KWH = 4 * _HOUR_S, 20.0


def follows_its_model(device: OwnedDevice, zone: ZoneInfo, start: float) -> bool:
    """True of all but a charge point whose table lacks either its car or its timetable."""
    model = device.model
    if not isinstance(model, PlugsIn):
        return True
    return bool(model.nameplate.capacity_kwh and model.usual_visits(zone, start, start + 2 * 86400))


def draw_visits(
    device: OwnedDevice, zone: ZoneInfo, start: float, seed: int = 0
) -> Iterator[CarVisit]:
    """Without end, from the one under way at `start`. A day's cars do not depend on `start`."""
    keys, wired = device.model.model_dump(), len(wired_phases(device))
    arrival, departure = keys.get("arrival"), keys.get("departure")
    typed_kwh, free_from = _typed_kwh(device), start
    median_kwh = _MEDIAN_KWH if departure else _VISITORS_MEDIAN_KWH
    most_kwh = device.model.nameplate.capacity_kwh or math.inf
    for ordinal in count(datetime.fromtimestamp(start, zone).toordinal() - 1):
        dice = random.Random(f"{seed} {device.name} {ordinal}")
        midnight = datetime.combine(date.fromordinal(ordinal), time(), zone)
        for hours in _stays_h(dice, _hour_of(arrival), _hour_of(departure)):
            comes, goes = ((midnight + timedelta(minutes=round(60 * h))).timestamp() for h in hours)
            # A regular is the same car every day.
            owner = random.Random(f"{seed} {device.name}") if departure else dice
            ((phases, most_a),) = owner.choices(list(_CARS), list(_CARS.values()))
            kwh = median_kwh * dice.lognormvariate(0, _KWH_SPREAD)
            if (comes := max(comes, free_from)) < goes:
                point_a = -device.limits.min_kw / kw_of(1, wired)
                kw = kw_of(min(most_a, point_a), min(phases, wired))
                kwh = min(kwh, most_kwh, _USED_STAY * kw * (goes - comes) / _HOUR_S)
                yield CarVisit(comes, goes, typed_kwh or kwh, phases, most_a)
                free_from = goes


def with_a_car_now(site: Site, start: float) -> Visits:
    """For a run in real time: a three-phase car is at each point, and the drawn ones follow."""

    def visits(device: OwnedDevice) -> Iterator[CarVisit]:
        yield CarVisit(start, start + _FIRST_STAY_S, _typed_kwh(device) or _FIRST_KWH)
        yield from draw_visits(device, site.zone, start + _FIRST_STAY_S + 60)

    owned = site.owned.values()
    return {one.name: visits(one) for one in owned if not follows_its_model(one, site.zone, start)}


def _typed_kwh(device: OwnedDevice) -> float | None:
    keys = device.model.model_dump(include=set(device.keys))
    if {"capacity_kwh", "soc_initial", "soc_desired"} <= keys.keys():
        stored_kwh = keys["capacity_kwh"] * max(keys["soc_desired"] - keys["soc_initial"], 0.0)
        keys.setdefault("energy_kwh", stored_kwh / keys.get("charge_efficiency", 1.0))
    return keys.get("energy_kwh")


def _hour_of(clock: str | None) -> float | None:
    return None if clock is None else int(clock[:2]) + int(clock[3:]) / 60


def _stays_h(
    dice: random.Random, arrival: float | None, ready_by: float | None
) -> Iterator[tuple[float, float]]:
    """One day's arrivals and departures, in hours from its midnight."""
    if arrival is not None and ready_by is not None:
        yield arrival, arrival + ((ready_by - arrival) % 24 or 24)
    elif ready_by is None:
        hour = _OPEN_H + dice.expovariate(1 / 2)
        while hour < _CLOSED_H:
            yield hour, (hour := hour + dice.uniform(1, 4))
            hour += 0.25 + dice.expovariate(1 / 2)
    elif dice.random() >= _ABSENT:
        stay = max(dice.gauss(13, 1.5) if ready_by < 12 else dice.gauss(8, 1), 3)
        is_early = dice.random() < _LEAVES_EARLY
        yield ready_by - stay, ready_by + dice.uniform(*((-1.5, 0) if is_early else (0, 0.75)))
