"""A charge point: a battery while a car is plugged in, which should leave with its goal met."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from ems.clock_window import ClockTime
from ems.devices._stays import MOST_KWH, USUAL_KWH, expected_visits, lay_out, stay_of, waiting_cost
from ems.devices._storage import NOTICEABLE_SOC, Storage
from ems.devices._windows import daily
from ems.devices.capabilities import (
    LEAST_ON_SHARE,
    EnergyValue,
    Nameplate,
    Need,
    OnOff,
    Priority,
)
from ems.devices.inputs import Charging, Moment, Outlook, State, Stay, Visit
from ems.foresight.hedge import Hedge
from ems.horizon import Array
from ems.planning.bid import Bid
from ems.solving.statement import Figures

_OF_THE_CAR = (
    "soc_initial", "soc_desired", "soc_min", "soc_max", "max_discharge_kw", "deep_soc",
    "retention_per_h",
)  # fmt: skip


class Vehicle(Storage):
    """A charge point, with what its owner has said of the cars that come.

    Its state `plugged_in` is 1 or 0; where that is absent, the clock times decide. With
    `is_sensed`, they start and end no visit. A controller adds what it knows of the car:
    `rate_kw`, `least_kw`, `leaves_in_s`, and `is_counted` where `soc` is only a guess.

    With no `capacity_kwh`, `soc` counts the visit's energy in a store that is never full.
    A visit that outlasts the horizon owes the share of its charge that its planned steps make up.
    """

    kinds = ("ev",)
    suits_osqp = True

    capacity_kwh: float = Field(1.0, gt=0)
    soc_initial: float = Field(0.2, ge=0, le=1)
    soc_desired: float = Field(1.0, ge=0, le=1)
    energy_kwh: float | None = Field(None, gt=0)
    arrival: ClockTime | None = None
    departure: ClockTime | None = None
    max_discharge_kw: float = Field(0.0, ge=0)
    shortfall_cost_per_kwh: float = Field(0.0, ge=0)
    """With none, its charge is a goal: only the site's limits come before it."""
    min_charge_kw: float = Field(0.0, ge=0)
    mode: Literal["cheapest", "now", "sun"] = "cheapest"
    sun_min_kw: float = Field(0.0, ge=0)
    from_battery: bool = True

    @model_validator(mode="after")
    def _can_charge(self) -> Self:
        for key in "min_charge_kw", "sun_min_kw":
            if (kw := getattr(self, key)) > self.capped(self.max_charge_kw):
                raise ValueError(f"{key} ({kw:g}) is above max_charge_kw or rating_kva; lower it")
        if self.arrival and not self.departure:
            raise ValueError('arrival needs a departure; add one, as in departure = "07:00"')
        if self.sun_min_kw and self.mode != "sun":
            raise ValueError('sun_min_kw is for mode = "sun"; set that, or remove it')
        if self.has_capacity and self.energy_kwh:
            raise ValueError("capacity_kwh and energy_kwh both say what it needs; remove one")
        return self

    @model_validator(mode="after")
    def _counts_energy(self) -> Self:
        typed = self.model_fields_set
        if self.has_capacity:
            vars(self)["soc_desired"] = self.soc_desired if "soc_desired" in typed else self.soc_max
            return self
        if key := next((key for key in _OF_THE_CAR if key in typed), None):
            raise ValueError(f"{key} needs the car's capacity_kwh; add that, or remove it")
        kwh = self.energy_kwh or USUAL_KWH
        capacity_kwh = max(24 * self.max_charge_kw, kwh, MOST_KWH)
        vars(self).update(capacity_kwh=capacity_kwh, soc_initial=0.0)
        vars(self)["soc_desired"] = kwh / capacity_kwh
        vars(self)["soc_max"] = self.soc_desired if self.energy_kwh else 1.0
        return self

    @cached_property
    def has_capacity(self) -> bool:
        """Whether its `soc` is the car's, and not a count of energy."""
        return "capacity_kwh" in self.model_fields_set

    @property
    def has_goal(self) -> bool:
        """Whether its owner has said what a car needs."""
        return self.has_capacity or self.energy_kwh is not None

    @property
    def ends_at_goal(self) -> bool:
        return True

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(self.capacity_kwh if self.has_capacity else None)

    @cached_property
    def on_off(self) -> OnOff | None:
        least_kw = max(self.min_charge_kw, LEAST_ON_SHARE * self.capped(self.max_charge_kw))
        return OnOff(-1, least_kw) if self.min_charge_kw else None

    def on_off_in(self, state: State) -> OnOff | None:
        """A car on fewer phases, or a slow one, has a lower least power."""
        least_kw = min(state.get("least_kw") or math.inf, state.get("rate_kw") or math.inf)
        return (rules := self.on_off) and rules._replace(least_kw=min(rules.least_kw, least_kw))

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        is_there = state.get("plugged_in")
        if not (self._arrivals(moment, moment.start) if is_there is None else is_there):
            return 0.0, 0.0
        low, high = super().power_range(state, moment)
        if state.get("is_counted"):
            low = self.rated_range_kw({})[0]
        return max(low, -state.get("rate_kw", math.inf)), high

    def operating_range(self, state: State, moment: Moment) -> tuple[float, float]:
        """It starts and stops at no cost, so its whole range is open unless `running` is given."""
        whole = super().operating_range if "running" in state else self.power_range
        return whole(state, moment)

    def natural_power(self, state: State, moment: Moment) -> float:
        kw = max(self.short_kwh(state), 0.0) / self.charge_efficiency / max(moment.hours, 1e-9)
        return max(
            self.power_range(state, moment)[0], -math.inf if state.get("is_counted") else -kw
        )

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        if state.get("is_sensed"):
            return super().advance(state, p_kw, moment)
        arrivals = self._arrivals(moment, moment.end)
        after = {**super().advance(state, p_kw, moment), "plugged_in": float(bool(arrivals))}
        if arrivals and (arrivals[0] > moment.start or not state.get("plugged_in", True)):
            after["soc"] = self.soc_initial
        return after

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        if not raising:
            return Priority.DISPATCH
        kw = min(self.capped(self.max_charge_kw), state.get("rate_kw", math.inf))
        if not kw or self.short_kwh(state) <= 0:
            return Priority.SHIFT
        visits = self.usual_visits(moment.zone, moment.start, moment.start)
        left_s = state.get("leaves_in_s", visits[0].departure - moment.start if visits else 0.0)
        return Priority.of_pause(
            left_s - self.needed_s(self.short_kwh(state) / self.capacity_kwh, kw)
        )

    def usual_visits(self, zone: ZoneInfo, start: float, end: float) -> list[Visit]:
        if not (self.arrival and self.departure):
            return []
        windows = daily(self.arrival, self.departure, zone, start, end)
        return [Visit(opens, closes, self.soc_initial) for opens, closes in windows]

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need | None:
        visits = self.usual_visits(zone, when, when)
        if not (visits and state.get("plugged_in", True)):
            return None
        # Charge beyond the goal is of use only to a vehicle that can give it back.
        kwh = max(self.short_kwh(state), -math.inf if self.max_discharge_kw else 0.0)
        return Need(kwh, visits[0].departure, self.shortfall_cost_per_kwh, self.charge_efficiency)

    def short_kwh(self, state: State) -> float:
        """The energy that it lacks of `soc_desired`. It is negative above that."""
        return (self.soc_desired - state.get("soc", self.soc_initial)) * self.capacity_kwh

    def soc_after(self, kwh: float) -> float:
        """The charge of a car that has taken this much since it came."""
        return min(self.soc_initial + kwh * self.charge_efficiency / self.capacity_kwh, 1.0)

    def needed_s(self, soc: float, kw: float) -> float:
        """How long it takes to gain this much charge at this power. Zero with no power."""
        return 3600 * max(soc, 0.0) * self.capacity_kwh / self.charge_efficiency / kw if kw else 0.0

    def stays(self, outlook: Outlook) -> list[Stay]:
        return list(self._chargings(outlook))

    def present_stay(self, outlook: Outlook) -> Charging | None:
        """The stay of the car that is plugged in."""
        stays = self._chargings(outlook)
        return stays[0] if stays and outlook.state.get("plugged_in") else None

    def track(self, p_kw: Array, outlook: Outlook) -> Mapping[str, Array]:
        return super().track(p_kw, outlook) if self.has_capacity else {}

    def figures(self, outlook: Outlook) -> Figures:
        figures = super().figures(outlook)
        figures["throughput_cost"] += self._surcharge(outlook) * outlook.hours
        return figures

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        bid = super().bid(figures, outlook)
        return bid._replace(price=-self._surcharge(outlook) * (bid.high_kw <= 0))

    def energy_value(self, p_kw: Array, price: Array, outlook: Outlook) -> EnergyValue:
        more, less = super().energy_value(p_kw, price + self._surcharge(outlook), outlook)
        stored = self._waiting_cost(outlook) / self.charge_efficiency
        return EnergyValue(more - stored, less - stored)

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        return super().cost(p_kw, outlook) + self.deadline_cost(p_kw, outlook)

    def deadline_cost(self, p_kw: Array, outlook: Outlook) -> float:
        return self.shortfall_cost_per_kwh * sum(kwh for _, kwh in self.missing_kwh(p_kw, outlook))

    def missing_kwh(self, p_kw: Array, outlook: Outlook) -> list[tuple[float, float]]:
        """Each known departure, and the energy that a schedule leaves a named goal short of."""
        soc, found = self._soc(p_kw, outlook), []
        for stay in self._chargings(outlook):
            if stay.is_promised and math.isfinite(stay.departure):
                kwh = max(stay.due_soc - soc[stay.steps[-1]], 0.0) * self.capacity_kwh
                found.append((stay.departure, kwh if stay.late_kwh is None else stay.late_kwh))
        return found

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        horizon = outlook.horizon
        missing = self.missing_kwh(p_kw, outlook) + [
            (visit.departure, (self.soc_desired - visit.soc) * self.capacity_kwh)
            for visit in expected_visits(self, outlook)
            if self.has_goal and not stay_of(self, visit, outlook.now, outlook)
        ]
        goal = "soc_desired" if self.has_capacity else "energy_kwh"
        is_known = self.has_capacity and not outlook.state.get("is_counted")
        return (super().shortfalls(p_kw, outlook) if is_known else []) + [
            f"leaves at {horizon.clock(departure)} {kwh:.1f} kWh short of {goal}"
            for departure, kwh in missing
            if kwh > NOTICEABLE_SOC * self.capacity_kwh and departure <= horizon.end
        ]

    def _limits_kw(self, outlook: Outlook) -> tuple[Array, Array]:
        low, high = super()._limits_kw(outlook)
        for stay in self._chargings(outlook):
            low[stay.steps] = low[stay.steps].clip(min=-stay.rate_kw)
        return low, high

    def _value_at_departure(self, stay: Stay, soc: float, outlook: Outlook) -> tuple[float, float]:
        assert isinstance(stay, Charging)
        spare, cost = soc - stay.due_soc, stay.cost_per_kwh
        return cost * (spare < -NOTICEABLE_SOC), (cost or math.inf) if spare < NOTICEABLE_SOC else 0

    def _goal_kwh(self, outlook: Outlook) -> Array:
        goal = super()._goal_kwh(outlook)
        for stay in self._chargings(outlook):
            if not stay.cost_per_kwh:
                # A single plan is given no tariff to price the wait by.
                at_once = stay.is_hasty and outlook.tariff is None and not outlook.is_loop
                due_kwh = min(stay.due_soc, self.soc_max) * self.capacity_kwh
                goal[stay.steps if at_once else stay.steps[-1]] = due_kwh
        return goal

    def _level_prices(self, outlook: Outlook) -> Hedge:
        """Each kWh that is due at a departure earns what its lack would cost."""
        aim_kwh, below, above = (one.copy() for one in super()._level_prices(outlook))
        for stay in self._chargings(outlook):
            if stay.due_soc > 0:
                last = stay.steps[-1]
                aim_kwh[last], below[last] = stay.due_soc * self.capacity_kwh, stay.cost_per_kwh
                above[last] = 0.0
        return Hedge(aim_kwh, below, above)

    def _surcharge(self, outlook: Outlook) -> Array:
        """What a kWh costs it beyond the site's price, in each step."""
        extra, tariff, price = self._waiting_cost(outlook), outlook.tariff, outlook.last_price
        if self.from_battery or tariff is None or price is None:
            return extra
        # The site's price may be a battery's. The selling price that it is told is then the least.
        return np.asarray(extra + (tariff[0] - price).clip(min=0))

    def _waiting_cost(self, outlook: Outlook) -> Array:
        cost = np.zeros(outlook.horizon.steps)
        for stay in self._chargings(outlook):
            if stay.is_hasty and outlook.tariff is not None:
                cost[stay.steps] = waiting_cost(stay, outlook.tariff)
        return cost

    def _arrivals(self, moment: Moment, when: float) -> list[float]:
        """The arrival of the visit that is under way at this time, if one is."""
        return [visit.arrival for visit in self.usual_visits(moment.zone, when, when)]

    def _chargings(self, outlook: Outlook) -> list[Charging]:
        if id(self) not in outlook.memo:  # It is kept too, so that its id is not used again.
            outlook.memo[id(self)] = self, lay_out(self, outlook)
        return list(outlook.memo[id(self)][1])
