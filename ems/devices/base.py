"""What every kind of device provides. Power delivered into the site is positive."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Literal, TypeAlias
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ems.horizon import Array, Horizon
from ems.quantity import Quantity
from ems.solving.statement import Figures, Statement, Symbols

State: TypeAlias = Mapping[str, float]
"""What a device carries from one moment to the next, by the keys of its readings.

`p_kw` is the last measured power, and is absent before the first measurement. Kinds add `soc`,
`temperature_c`, `plugged_in` and the like.
"""


@dataclass(frozen=True)
class Visit:
    """One stay of a vehicle at its charger."""

    arrival: float
    departure: float
    soc: float
    """On arrival."""


@dataclass(frozen=True)
class Outlook:
    """What a controller believes as it plans."""

    horizon: Horizon
    state: State
    series: Mapping[str, Array]
    """The step means of each series that the kind names."""
    elapsed_s: float = 0.0
    """How much of the first step is over when `state` is measured."""
    visits: Sequence[Visit] | None = None
    """A vehicle's expected stays, in place of those that its clock times give."""

    @property
    def hours(self) -> Array:
        """How long each step's power is held."""
        return self.horizon.hours_left(self.elapsed_s)

    @property
    def now(self) -> float:
        return self.horizon.start + self.elapsed_s


@dataclass(frozen=True)
class Moment:
    """A short span of time, and the value of each of the kind's series during it."""

    start: float
    seconds: float
    zone: ZoneInfo
    series: Mapping[str, float]

    @property
    def hours(self) -> float:
        return self.seconds / 3600

    @property
    def end(self) -> float:
        return self.start + self.seconds


@dataclass(frozen=True)
class Repair:
    """A way to bring a device's convex model closer to the device."""

    needed: bool
    """The schedule cannot be followed. Otherwise it can, and a cheaper one may exist."""
    choices: Sequence[Figures]
    """Figures to add to the model; the first that leaves a solution is taken."""


class Device(BaseModel, ABC):
    """The private parameters of one device, under their site-file keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)

    kinds: ClassVar[tuple[str, ...]]
    role: ClassVar[Literal["source", "storage", "generator", "load"]]

    kind: str
    rating_kva: float | None = Field(None, gt=0)
    power_factor: float = Field(1.0, gt=0, le=1)

    @classmethod
    def series_keys(cls, kind: str) -> Mapping[str, Quantity]:
        """The site-file keys that are series. They are not fields: their values come by outlook."""
        return {}

    @abstractmethod
    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        """The least and the most power it can ever deliver, given the peak of each series."""

    def initial_state(self) -> State:
        """The state that the `_initial` keys describe."""
        return {}

    @abstractmethod
    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        """The least and the most power it can hold through this moment, within every limit.

        Zero is allowed to a store outside its limits, and a move further out is not.
        """

    @abstractmethod
    def natural_power(self, state: State, moment: Moment) -> float:
        """What it does with no one controlling it."""

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        """The state after holding this power through this moment."""
        return {**state, "p_kw": p_kw}

    @abstractmethod
    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        """The true cost of a schedule."""

    @abstractmethod
    def figures(self, outlook: Outlook) -> Figures:
        """The numbers for `statement`. They always leave it a solution, whatever the state."""

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        """The convex model, to within a constant cost. Like devices share it, compiled.

        This one holds `p` between `low` and `high`, at `slope`·p + `square_cost`·p² in each step.
        """
        cost = given["slope"] @ p + given["square_cost"] @ cp.square(p)
        return Statement(cost, [p >= given["low"], p <= given["high"]])

    @property
    def is_box(self) -> bool:
        """Whether it keeps the plain statement, whose best schedule has a closed form."""
        return _keeps_plain_statement(type(self))

    def repair(
        self, solution: Mapping[str, Array], figures: Figures, outlook: Outlook
    ) -> Repair | None:
        """What to change where the statement's solution, by variable name, misleads."""
        return None

    def track(self, p_kw: Array, outlook: Outlook) -> Mapping[str, Array]:
        """The state at the end of each step of a schedule: `soc`, `temperature_c` or nothing."""
        return {}

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        """What a schedule fails to achieve, in plain words."""
        return []

    @property
    def kvar_per_kw(self) -> float:
        """The reactive power that follows the active power where none is scheduled."""
        return 0.0 if self.rating_kva else math.tan(math.acos(self.power_factor))

    def capped(self, kw: float) -> float:
        """The nearest power within the rating."""
        rating = self.rating_kva or math.inf
        return min(max(kw, -rating), rating)

    def box(
        self,
        outlook: Outlook,
        low: Array | float,
        high: Array | float,
        *,
        per_kwh: float = 0.0,
        per_kw2h: float = 0.0,
        ideal: Array | float = 0.0,
    ) -> Figures:
        """Figures for bounds on `p` and an hourly cost of per_kwh·p + per_kw2h·(p − ideal)²."""
        hours, rating = outlook.hours, self.rating_kva or math.inf
        return {
            "low": np.clip(low + np.zeros_like(hours), -rating, rating),
            "high": np.clip(high + np.zeros_like(hours), -rating, rating),
            "slope": (per_kwh - 2 * per_kw2h * ideal) * hours,
            "square_cost": per_kw2h * hours,
        }


@cache
def _keeps_plain_statement(kind: type[Device]) -> bool:
    return next(base for base in kind.__mro__ if "statement" in vars(base)) is Device
