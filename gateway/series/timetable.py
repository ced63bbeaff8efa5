"""A series typed as a bill prints it: a value for each window of the clock and calendar."""

import math
from datetime import datetime
from functools import lru_cache
from itertools import product
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel, Field, model_validator

from ems.clock_window import DAYS, MONTHS, ClockWindow
from ems.horizon import Array
from ems.quantity import POWERS, Quantity
from ems.strict import STRICT
from gateway.errors import InputError
from gateway.series.curve import Curve
from gateway.series.parsing.units import Unit, examples, unit_in
from gateway.series.series import Series
from gateway.series.spec import ZoneName

_ZONE_MINUTES = 15
"""Every zone's offset, and every change of it, is a multiple of this."""
_KEPT_SLOTS = 8192


class Period(ClockWindow):
    """One entry of `periods`."""

    value: float = Field(ge=-1e12, le=1e12)


class TimetableSpec(BaseModel):
    """The `{ periods = […] }` table that gives a series."""

    model_config = STRICT

    periods: list[Period] = Field(min_length=1, max_length=200)
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    timezone: ZoneName | None = None
    """The zone of the periods' times, days and months, if it is not the site's."""

    @property
    def in_order(self) -> list[Period]:
        """The one with no window is the rest, wherever it stands."""
        return sorted(self.periods, key=lambda period: period.is_always)

    @model_validator(mode="after")
    def _gives_one_value_at_each_time(self) -> Self:
        periods, unused = self.in_order, set(map(id, self.periods))
        clocks = {"00:00", *(end for one in periods for end in (one.opens, one.closes) if end)}
        for month, day, clock in product(range(1, 13), range(1, 8), sorted(clocks - {"24:00"})):
            first = next((one for one in periods if one.holds_on(month, day, clock)), None)
            if first is None:
                raise ValueError(
                    f"no period covers {clock} on a {DAYS[day - 1].title()} in "
                    f"{MONTHS[month - 1].title()}; add one with only a value, for the rest"
                )
            unused.discard(id(first))
        for number, period in enumerate(self.periods, 1):
            is_spare = period.is_always and not (len(periods) > 1 and periods[-2].is_always)
            if id(period) in unused and not is_spare:
                raise ValueError(
                    f"period {number} ({period.label}) never applies, as the first that matches "
                    "wins; move it up, or remove it"
                )
        return self


class Timetable(Series):
    """The series of a `TimetableSpec`, on its own clock or else on that of `zone`."""

    def __init__(self, spec: TimetableSpec, quantity: Quantity, zone: ZoneInfo, label: str) -> None:
        unit = Unit("power", 1.0) if spec.unit is None else unit_in(spec.unit)
        if unit is None or (spec.unit and (unit.measure == "energy" or not unit.suits(quantity))):
            choices = '"kW", "W" or "MW"' if quantity in POWERS else examples(quantity)
            raise InputError(f"{label}: {spec.unit!r} is no unit for it; write {choices}")
        self._zone = ZoneInfo(spec.timezone) if spec.timezone else zone
        self._periods = spec.in_order
        self._values = [
            (period.value * unit.factor + unit.shift) * spec.scale + spec.offset
            for period in self._periods
        ]
        if quantity in POWERS and min(self._values) < 0:
            raise InputError(f"{label}: a period is negative; write the power without its sign")
        super().__init__(max(self._values))
        ends = (end for one in self._periods for end in (one.opens, one.closes) if end)
        self._slot_s = 60 * math.gcd(_ZONE_MINUTES, *(int(end[3:]) for end in ends))
        self._in_slot = lru_cache(_KEPT_SLOTS)(self._look_up)

    @property
    def description(self) -> str:
        least, most = min(self._values), max(self._values)
        periods = f"{len(self._values)} periods in {self._zone.key}"
        return f"a timetable of {periods}, from {least:g} to {most:g}"

    def means(self, edges: Array) -> Array:
        slots = np.arange(edges[0] // self._slot_s, edges[-1] // self._slot_s + 2)
        values = np.array([self._in_slot(slot) for slot in slots[:-1].tolist()])
        return Curve(slots * self._slot_s, values).means(edges)

    def at(self, when: float) -> float:
        return self._in_slot(when // self._slot_s)

    def _look_up(self, slot: float) -> float:
        local = datetime.fromtimestamp(slot * self._slot_s, self._zone)
        pairs = zip(self._periods, self._values, strict=True)
        return next(value for period, value in pairs if period.holds(local))
