"""What every kind of device provides. Power delivered into the site is positive."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache, cached_property
from typing import ClassVar, Literal, Self
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from pydantic import BaseModel, Field

from ems.devices.capabilities import Nameplate, Need, OnOff, Priority
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array
from ems.planning.bid import Bid
from ems.planning.power_range import range_statement
from ems.quantity import POWERS, Quantity
from ems.solving.statement import Figures, Repair, Statement, Symbols
from ems.strict import STRICT


class Device(BaseModel, ABC):
    """The private parameters of one device, under their site-file keys."""

    model_config = STRICT

    kinds: ClassVar[tuple[str, ...]]
    role: ClassVar[Literal["source", "storage", "generator", "load"]]
    required_readings: ClassVar[tuple[str, ...]] = ("p_kw",)
    """It is driven only while it reports all of these."""
    suits_osqp: ClassVar[bool] = False
    """OSQP is tried first on its problems, before PIQP."""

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

    def operating_range(self, state: State, moment: Moment) -> tuple[float, float]:
        """The part of `power_range` that it reaches with no start or stop."""
        low, high = self.power_range(state, moment)
        rules = self.on_off
        return rules.narrowed(low, high, rules.is_on(state)) if rules else (low, high)

    @abstractmethod
    def natural_power(self, state: State, moment: Moment) -> float:
        """What it does with no one controlling it."""

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        """The state after holding this power through this moment."""
        return {**state, "p_kw": p_kw}

    @abstractmethod
    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        """The true cost of a schedule."""

    def hourly_cost(self, p_kw: float) -> float:
        """The part of `cost` that depends on the present power alone. A study bills it by tick."""
        return 0.0

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need | None:
        """The energy that it has still to get at this time, if it can put any off."""
        return None

    def deadline_cost(self, p_kw: Array, outlook: Outlook) -> float:
        """The part of `cost` that is for needs left unmet. A study bills that by `need`."""
        return 0.0

    @abstractmethod
    def figures(self, outlook: Outlook) -> Figures:
        """The numbers for `statement`. They always leave it a solution, whatever the state."""

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        """The convex model, to within a constant cost. Like devices share it, compiled.

        This one holds `p` between `low` and `high`, at `slope`·p + `square_cost`·p² in each step.
        """
        return range_statement(p, given)

    def bid(self, figures: Figures, outlook: Outlook) -> Bid | None:
        """Its range, its prices and its store, by which the coordinator commits machines.

        A kind with a `statement` of its own has no bid by default. The coordinator then counts it
        at its first schedule while it commits machines, and negotiates with it afterwards.
        """
        return range_bid(figures, outlook) if _keeps_plain_statement(type(self)) else None

    @property
    def is_box(self) -> bool:
        """Whether it keeps the plain statement, whose best schedule has a closed form."""
        return _keeps_plain_statement(type(self)) and self.on_off is None

    @property
    def on_off(self) -> OnOff | None:
        """Its least power and least times, if it has any."""
        return None

    def on_off_in(self, state: State) -> OnOff | None:
        """The same in this state, where that changes them."""
        return self.on_off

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
    def available_power_key(self) -> str | None:
        """The series that gives its power when nothing holds it back, if it has one."""
        quantities = self.series_keys(self.kind)
        return next((key for key, quantity in quantities.items() if quantity in POWERS), None)

    @property
    def soc_limits(self) -> tuple[float, float] | None:
        """The charge that a stationary store keeps within. The guard enforces it as well."""
        return None

    @property
    def ends_at_goal(self) -> bool:
        """Whether a store's plan must end at a charge that its owner has set."""
        return False

    @property
    def nameplate(self) -> Nameplate:
        """By default it has a capacity if it has the key `capacity_kwh`."""
        return Nameplate(getattr(self, "capacity_kwh", None))

    def sustained_range(self, state: State, moment: Moment) -> tuple[float, float] | None:
        """The range that balancing may count on, where that is narrower than `power_range`."""
        return None

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        """How soon it delivers more, or with `raising` false less, to balance the site."""
        if self.role == "source":
            return Priority.RESTORE if raising else Priority.CURTAIL
        return Priority.CURTAIL if raising and self.role == "load" else Priority.DISPATCH

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        """The cost of delivering a further kWh at zero power, and its rise with each kW."""
        return 0.0, 0.0

    @property
    def has_marginal_cost(self) -> bool:
        """Whether its kind states one. If not, its priority alone places it in the merit order."""
        return type(self).marginal_cost_curve is not Device.marginal_cost_curve

    @property
    def kvar_per_kw(self) -> float:
        """The reactive power that follows the active power where none is scheduled."""
        return 0.0 if self.rating_kva else math.tan(math.acos(self.power_factor))

    @cached_property
    def most_kw(self) -> float:
        """The power that its inverter lets through, either way."""
        return self.rating_kva or math.inf

    def behind_inverter(self, rating_kw: float) -> Self:
        """The same device, with no power beyond this one."""
        model = type(self)(**{key: getattr(self, key) for key in type(self).model_fields})
        vars(model)["most_kw"] = min(self.most_kw, rating_kw)
        return model

    def capped(self, kw: float) -> float:
        """The nearest power within the rating."""
        return min(max(kw, -self.most_kw), self.most_kw)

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
        hours, rating = outlook.hours, self.most_kw
        return {
            "low": np.clip(low + np.zeros_like(hours), -rating, rating),
            "high": np.clip(high + np.zeros_like(hours), -rating, rating),
            "slope": (per_kwh - 2 * per_kw2h * ideal) * hours,
            "square_cost": per_kw2h * hours,
        }


def range_bid(figures: Figures, outlook: Outlook) -> Bid:
    """The bid for the figures of `Device.box`."""
    low, high, slope, square = (
        np.asarray(figures[name]) for name in ("low", "high", "slope", "square_cost")
    )
    return Bid(low, high, slope / outlook.hours, float(np.max(square / outlook.hours)))


@cache
def _keeps_plain_statement(kind: type[Device]) -> bool:
    return next(base for base in kind.__mro__ if "statement" in vars(base)) is Device
