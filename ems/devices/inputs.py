"""What a device's model is given: its state, and its series over a horizon or for one tick."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.foresight.worth import Worth
from ems.horizon import Array, Horizon

State: TypeAlias = Mapping[str, float]
"""What a device carries from one moment to the next, by the keys of its readings.

`p_kw` is the last measured power, and is absent before the first measurement. Kinds add `soc`,
`temperature_c`, `plugged_in` and the like.
"""
EARLY_S = 6 * 3600
"""No vehicle is taken to have come earlier than this for a visit."""


@dataclass(frozen=True)
class Visit:
    """One stay of a vehicle at its charger."""

    arrival: float
    departure: float
    """Infinite if it is not known."""
    soc: float
    """On arrival."""
    kwh: float | None = None
    """What the car takes in all, if that is known."""
    rate_kw: float | None = None
    """The most that the car takes, if it has shown that."""
    most_kwh: float | None = None
    """What the car may turn out to take in all."""

    @property
    def leeway_s(self) -> float:
        """A car that comes this much earlier or later is taken to have come for this visit."""
        return min((self.departure - self.arrival) / 4, EARLY_S)

    def admits(self, arrival: float) -> bool:
        """Whether a car that comes at this time can be taken to have come for this visit."""
        return self.arrival - self.leeway_s <= arrival < self.departure


@dataclass(frozen=True)
class Stay:
    """A run of steps in which the store is connected, and the charge that it starts them with."""

    steps: NDArray[np.intp]
    soc: float


@dataclass(frozen=True)
class Charging(Stay):
    """One visit, as a plan serves it."""

    due_soc: float
    """The charge that its last step should end with."""
    cost_per_kwh: float
    """Of missing that. With none, only the site's limits come before it."""
    departure: float
    """Infinite if it is not known."""
    rate_kw: float = math.inf
    is_hasty: bool = False
    """It is charged as soon as the site's limits and its peak allow."""
    is_promised: bool = True
    """Its owner has named its goal, so missing that is worth telling."""
    late_kwh: float | None = None
    """What it must lack at its departure, at its full rate, where its steps end at another time."""
    urgency: float = 0.0
    """The share of its steps that it needs at its rate, and 1 if it is hasty."""


@dataclass(frozen=True)
class Outlook:
    """The state and the forecasts from which one device's plan is made."""

    horizon: Horizon
    state: State
    series: Mapping[str, Array]
    """The step means of each series that the kind names."""
    elapsed_s: float = 0.0
    """How much of the first step is over when `state` is measured."""
    visits: Sequence[Visit] | None = None
    """A vehicle's expected stays, in place of those that its clock times give."""
    is_loop: bool = False
    """The plan is one of closed loop, and not a single one."""
    islanded: bool = False
    worth: Worth | None = None
    """What a battery's charge is worth over many futures. A single plan knows only one."""
    tariff: Array | None = None
    """In closed loop: the grid's selling prices by step, and then its buying prices."""
    last_price: Array | None = None
    """The prices of the schedule in force, by step."""

    @cached_property
    def memo(self) -> dict[int, Any]:
        """What a model has worked out from this outlook, by the model's id."""
        return {}

    @property
    def hours(self) -> Array:
        """How long each step's power is held."""
        return self.horizon.hours_left(self.elapsed_s)

    @property
    def now(self) -> float:
        return self.horizon.start + self.elapsed_s

    def moments(self) -> list["Moment"]:
        """What is left of each step, with its series' values."""
        seconds, zone = self.hours * 3600, self.horizon.zone
        spans = zip((self.horizon.edges[1:] - seconds).tolist(), seconds.tolist(), strict=True)
        return [
            Moment(*span, zone, {key: float(means[step]) for key, means in self.series.items()})
            for step, span in enumerate(spans)
        ]


@dataclass(frozen=True)
class Moment:
    """A short span of time, and the value of each of the kind's series during it."""

    start: float
    seconds: float
    zone: ZoneInfo
    series: Mapping[str, float]
    on_grid: bool = False
    """Control knows the site to be connected. A device's physics takes no notice of it."""

    @property
    def hours(self) -> float:
        return self.seconds / 3600

    @property
    def end(self) -> float:
        return self.start + self.seconds
