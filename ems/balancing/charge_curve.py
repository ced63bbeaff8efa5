"""The worth of a battery's charge at the end of one step, as a curve over its power until then."""

import math
from bisect import bisect_left
from typing import NamedTuple

from ems.foresight.worth import Worth

_LEAST_SHARE = 0.25
"""Of a step. A move counts as this long at least, or a coarse reading of charge would swing it."""
_INSIDE = 1e-6


class PowerCurve(NamedTuple):
    """One tick's curve. A power is taken to be held until the step ends."""

    per_kwh: list[float]
    idle_cells: float
    """The charge at the step's end if it rests, in cells of the curve."""
    cells_per_kw_taken: float
    cells_per_kw_given: float
    bends_kw: list[float]
    """The powers at which the worth passes the grid's selling price, and its buying price."""

    def worth(self, kw: float, side: int) -> float:
        """Of a stored kWh just above this power if `side` is 1, and just below it if -1."""
        rate = self.cells_per_kw_given if kw > 0 else self.cells_per_kw_taken
        cell = int(self.idle_cells - kw * rate - side * _INSIDE)
        return self.per_kwh[min(max(cell, 0), len(self.per_kwh) - 1)]


class ChargeCurve:
    """One step's curve. `margin` is how far past the grid's prices a tie reaches, per kWh."""

    def __init__(self, worth: Worth, step: int, end: float, step_s: float, margin: float) -> None:
        self._worth, self._end, self._least_s = worth, end, _LEAST_SHARE * step_s
        self._per_kwh: list[float] = worth.per_kwh[step].tolist()
        sell, buy = worth.tariff[step].tolist()
        self._levels = [
            [self._cells_above(one) for one in worth.conversion.worths(price)]
            for price in (sell - margin, buy + margin)
        ]

    def at(self, now: float, stored_kwh: float, planned_kw: float) -> PowerCurve:
        """The curve for a battery that holds this much now, and is planned at this power."""
        worth, left_s = self._worth, self._end - now
        span_s = max(left_s, self._least_s)
        (charging, discharging, _), cells_per_kw = worth.conversion, span_s / 3600 / worth.cell_kwh
        taken, given = cells_per_kw * charging, cells_per_kw / discharging
        idle = (stored_kwh - worth.floor_kwh) / worth.cell_kwh
        # The planned power lasts only for the time that is really left.
        idle += planned_kw * (given if planned_kw > 0 else taken) * (1 - left_s / span_s)
        bends_kw = []
        for wants, keeps in self._levels:
            kw = max(idle - keeps, 0) / given - max(wants - idle, 0) / taken
            bends_kw.append(-math.inf if wants == len(self._per_kwh) else kw if keeps else math.inf)
        return PowerCurve(self._per_kwh, idle, taken, given, bends_kw)

    def _cells_above(self, worth: float) -> int:
        return bisect_left(self._per_kwh, -worth, key=lambda one: -one)
