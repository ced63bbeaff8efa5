"""An electric vehicle: a battery while it is plugged in, which should leave at `soc_desired`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from ems.clock_window import ClockTime
from ems.devices._storage import NOTICEABLE_SOC, Stay, Storage
from ems.devices._windows import daily, spare_s, stretch
from ems.devices.capabilities import EARLY_S, LEAST_ON_SHARE, Need, OnOff, Priority
from ems.devices.inputs import Moment, Outlook, State, Visit
from ems.foresight.hedge import Hedge
from ems.horizon import Array


@dataclass(frozen=True)
class _Charging(Stay):
    due_soc: float
    departure: float


class Vehicle(Storage):
    """An electric vehicle at its charger.

    Its state `plugged_in` is 1 or 0; where that is absent, the clock times decide. With
    `is_sensed`, they start and end no visit.

    A visit that outlasts the horizon owes the share of its charge that its planned steps make up.
    """

    kinds = ("ev",)
    suits_osqp = True

    arrival: ClockTime
    departure: ClockTime
    max_discharge_kw: float = Field(0.0, ge=0)
    soc_desired: float = Field(ge=0, le=1)
    shortfall_cost_per_kwh: float = Field(0.0, ge=0)
    """With none, `soc_desired` is a goal: only the site's limits come before it."""
    min_charge_kw: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _can_charge(self) -> Self:
        if self.min_charge_kw > self.capped(self.max_charge_kw):
            raise ValueError(
                f"min_charge_kw ({self.min_charge_kw:g}) is above max_charge_kw or rating_kva; "
                "lower it"
            )
        return self

    @cached_property
    def on_off(self) -> OnOff | None:
        least_kw = max(self.min_charge_kw, LEAST_ON_SHARE * self.capped(self.max_charge_kw))
        return OnOff(-1, least_kw) if self.min_charge_kw else None

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        due = bool(self._arrivals(moment, moment.start))
        return super().power_range(state, moment) if state.get("plugged_in", due) else (0.0, 0.0)

    def natural_power(self, state: State, moment: Moment) -> float:
        kw = max(self.short_kwh(state), 0.0) / self.charge_efficiency / max(moment.hours, 1e-9)
        return max(self.power_range(state, moment)[0], -kw)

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
        kwh, kw = self.short_kwh(state) / self.charge_efficiency, self.max_charge_kw
        spare = spare_s(self.arrival, self.departure, moment, kwh, self.capped(kw))
        return Priority.of_pause(spare)

    def usual_visits(self, zone: ZoneInfo, start: float, end: float) -> list[Visit]:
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

    def stays(self, outlook: Outlook) -> list[Stay]:
        return list(self._chargings(outlook))

    def _value_at_departure(self, stay: Stay, soc: float, outlook: Outlook) -> tuple[float, float]:
        spare = soc - stay.due_soc if isinstance(stay, _Charging) else 0.0
        cost = self.shortfall_cost_per_kwh
        return cost * (spare < -NOTICEABLE_SOC), (cost or math.inf) if spare < NOTICEABLE_SOC else 0

    def _goal_kwh(self, outlook: Outlook) -> Array:
        if self.shortfall_cost_per_kwh:
            return super()._goal_kwh(outlook)
        return np.minimum(self._due_kwh(outlook), self.soc_max * self.capacity_kwh)

    def _due_kwh(self, outlook: Outlook) -> Array:
        due = np.zeros(outlook.horizon.steps)
        for stay in self._chargings(outlook):
            due[stay.steps[-1]] = stay.due_soc * self.capacity_kwh
        return due

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        return super().cost(p_kw, outlook) + self.deadline_cost(p_kw, outlook)

    def deadline_cost(self, p_kw: Array, outlook: Outlook) -> float:
        return self.shortfall_cost_per_kwh * sum(kwh for _, kwh in self.missing_kwh(p_kw, outlook))

    def missing_kwh(self, p_kw: Array, outlook: Outlook) -> list[tuple[float, float]]:
        """Each visit's departure, and the energy that a schedule leaves it short of."""
        soc = self.track(p_kw, outlook)["soc"]
        return [
            (stay.departure, max(stay.due_soc - soc[stay.steps[-1]], 0.0) * self.capacity_kwh)
            for stay in self._chargings(outlook)
        ]

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        horizon = outlook.horizon
        missing = self.missing_kwh(p_kw, outlook) + [
            (visit.departure, (self.soc_desired - visit.soc) * self.capacity_kwh)
            for visit in self._visits(outlook)
            if not stretch(outlook, visit.arrival, visit.departure).steps.size
        ]
        return super().shortfalls(p_kw, outlook) + [
            f"leaves at {horizon.clock(departure)} {kwh:.1f} kWh short of soc_desired"
            for departure, kwh in missing
            if kwh > NOTICEABLE_SOC * self.capacity_kwh and departure <= horizon.end
        ]

    def _level_prices(self, outlook: Outlook) -> Hedge:
        """Each kWh that is due at a departure earns what its lack would cost."""
        due_kwh, hedge = self._due_kwh(outlook), super()._level_prices(outlook)
        is_due = due_kwh > 0
        below = np.where(is_due, self.shortfall_cost_per_kwh, hedge.below_price)
        return Hedge(np.where(is_due, due_kwh, hedge.aim_kwh), below, hedge.above_price * ~is_due)

    def _arrivals(self, moment: Moment, when: float) -> list[float]:
        """The arrival of the visit that is under way at this time, if one is."""
        return [opens for opens, _ in daily(self.arrival, self.departure, moment.zone, when, when)]

    def _visits(self, outlook: Outlook) -> list[Visit]:
        """The expected visits, corrected by what is measured now."""
        horizon, now = outlook.horizon, outlook.now
        expected = outlook.visits
        if expected is None:
            expected = self.usual_visits(horizon.zone, now, max(horizon.end, now + EARLY_S))
        visits = sorted((v for v in expected if v.departure > now), key=lambda v: v.arrival)
        due = bool(visits) and visits[0].arrival <= now
        if not outlook.state.get("plugged_in", due):
            return [visit for visit in visits if visit.arrival > now]
        if not visits or visits[0].arrival > now + EARLY_S:
            # It has overstayed, so it may leave at any time.
            visits.insert(0, Visit(now, horizon.start + horizon.step_s, self.soc_initial))
        visits[0] = replace(visits[0], arrival=now, soc=outlook.state.get("soc", visits[0].soc))
        return visits

    def _chargings(self, outlook: Outlook) -> list[_Charging]:
        found, free_from = [], outlook.now
        for visit in self._visits(outlook):
            part = stretch(outlook, max(visit.arrival, free_from), visit.departure)
            free_from = max(free_from, visit.departure)
            if part.steps.size:
                due = visit.soc + (self.soc_desired - visit.soc) * part.share
                found.append(_Charging(part.steps, visit.soc, due, visit.departure))
        return found
