"""Equal sharing: what a plain load manager does, and a study's yardstick for cars."""

import math
from collections.abc import Mapping

from ems.grid.connection import Grid
from sim_ieds.charging.car import Car
from sim_ieds.charging.points import VisitedPoint
from sim_ieds.phases import phase_currents, wired_phases
from sim_ieds.plant import Plant

_TINY = 1e-9
_IMPORT = 0
"""The key of the import limit, beside the phases' numbers."""


def share_equally(grid: Grid, plant: Plant, start: float, seconds: float) -> None:
    """Give each visiting car the same current, within the import limit and the fuses.

    The rule is at its best: it sees the coming tick, and what each car would take in it. What one
    car leaves goes to the others. If not all can have their least, those that have had least do.
    """
    cars = {
        point: point.car
        for point in plant.machines.values()
        if isinstance(point, VisitedPoint) and point.car and not point.device.is_only_read
    }
    room = _room(grid, plant, cars, start, seconds) if cars else {}
    uses, most_a, amps = {}, {}, dict.fromkeys(cars, 0.0)
    for point in sorted(cars, key=lambda point: point.session_kwh):
        car = cars[point]
        least_a, most_a[point] = point.range_a(car, seconds)
        use = dict.fromkeys(wired_phases(point.device)[: car.phases], 1.0) | {_IMPORT: car.kw_per_a}
        if all(least_a * per_a <= room[limit] for limit, per_a in use.items()):
            uses[point], amps[point] = use, least_a
            for limit, per_a in use.items():
                room[limit] -= least_a * per_a
    while uses := {
        point: use
        for point, use in uses.items()
        if amps[point] < most_a[point] - _TINY and all(room[limit] > _TINY for limit in use)
    }:
        totals = {limit: sum(use.get(limit, 0.0) for use in uses.values()) for limit in room}
        rise_a = min(
            *(most_a[point] - amps[point] for point in uses),
            *(room[limit] / total for limit, total in totals.items() if total),
        )
        for point in uses:
            amps[point] += rise_a
        for limit, total in totals.items():
            room[limit] -= rise_a * total
    for point, car in cars.items():
        point.hold_at(car, amps[point])


def _room(
    grid: Grid, plant: Plant, cars: Mapping[VisitedPoint, Car], start: float, seconds: float
) -> dict[int, float]:
    """What the other devices leave: kW of the import, and amps of each phase."""
    others = [one for one in plant.machines.values() if one not in cars]
    powers = [complex(one.power(one.moment(start, seconds)), one.q_kvar) for one in others]
    imported_kva = plant.flow.losses_kw - sum(powers, 0j)
    currents = phase_currents(imported_kva, zip((m.phases for m in others), powers, strict=True))
    fuse_a = grid.fuse_a or math.inf
    return {_IMPORT: grid.limits_kw[0] - imported_kva.real} | {
        phase: math.sqrt(max(fuse_a**2 - amps.imag**2, 0.0)) - amps.real
        for phase, amps in enumerate(currents, 1)
    }
