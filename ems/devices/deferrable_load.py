"""A load that needs between min_kwh and max_kwh in each daily window, at any time in it."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ems.clock_window import ClockTime
from ems.devices._level import carry_back
from ems.devices._windows import daily, length, spare_s, stretch
from ems.devices.base import Device, range_bid
from ems.devices.capabilities import LEAST_ON_SHARE, EnergyValue, Need, OnOff, Priority
from ems.devices.inputs import Moment, Outlook, State
from ems.duration import Delay
from ems.horizon import Array
from ems.planning.bid import Bid, Store
from ems.solving.statement import Figures, Statement, Symbols, previous

_SPARE_SHARE = 0.05
"""Of a step at the least power. Ticks that were lost or gained must not cost a whole step."""


class _Due(NamedTuple):
    """What is still to be taken in one window's steps."""

    steps: NDArray[np.intp]
    least_kwh: float
    most_kwh: float
    deadline: float


class DeferrableLoad(Device):
    """A load that may take its energy at any time in a daily window.

    Its state `window_kwh` is the energy taken in the open window, and zero between windows.

    A window that outlasts the horizon owes the share of its energy that its planned steps make up.
    """

    kinds = ("deferrable_load",)
    role = "load"

    max_kw: float = Field(gt=0)
    min_kw: float = Field(0.0, ge=0)
    min_run: Delay = 0.0
    start: ClockTime
    deadline: ClockTime
    min_kwh: float = Field(0.0, ge=0)
    max_kwh: float = Field(gt=0)
    unmet_cost_per_kwh: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise ValueError(
                f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g}); "
                "lower min_kwh or raise max_kwh"
            )
        if self.min_kw > self.capped(self.max_kw):
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw or rating_kva; lower it")
        if self.min_run > length(self.start, self.deadline).total_seconds():
            raise ValueError("min_run is longer than from start to deadline; shorten it")
        if self.min_kw * self.min_run / 3600 > self.max_kwh * (1 + 1e-9):
            raise ValueError("min_kw for min_run is more than max_kwh; raise that, or lower one")
        return self

    @cached_property
    def on_off(self) -> OnOff | None:
        least_kw = max(self.min_kw, LEAST_ON_SHARE * self.capped(self.max_kw))
        return OnOff(-1, least_kw, self.min_run) if self.min_kw or self.min_run else None

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.capped(-self.max_kw), 0.0

    def initial_state(self) -> State:
        return {"window_kwh": 0.0}

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        windows = daily(self.start, self.deadline, moment.zone, moment.start, moment.start)
        if not windows or moment.end > windows[0][1]:
            return 0.0, 0.0
        left = max(self.max_kwh - state.get("window_kwh", 0.0), 0.0)
        return self.capped(-min(self.max_kw, left / max(moment.hours, 1e-9))), 0.0

    def natural_power(self, state: State, moment: Moment) -> float:
        return self.power_range(state, moment)[0]

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        taken = 0.0
        for opens, _ in daily(self.start, self.deadline, moment.zone, moment.end, moment.end):
            before = state.get("window_kwh", 0.0) if opens <= moment.start else 0.0
            taken = before - p_kw * (moment.end - max(opens, moment.start)) / 3600
        return {**state, "p_kw": p_kw, "window_kwh": taken}

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        if not raising:
            return Priority.DISPATCH
        kwh, kw = self.min_kwh - state.get("window_kwh", 0.0), self.capped(self.max_kw)
        return Priority.of_pause(spare_s(self.start, self.deadline, moment, kwh, kw))

    def energy_value(self, p_kw: Array, price: Array, outlook: Outlook) -> EnergyValue:
        idle_kw, noticeable = 1e-3 * self.max_kw, 1e-3 * self.max_kwh
        spent = np.where(p_kw < -idle_kw, price, -math.inf)
        replaced = np.where(p_kw > self.capped(-self.max_kw) + idle_kw, price, math.inf)
        value, cost = EnergyValue(spent.copy(), replaced.copy()), self.unmet_cost_per_kwh
        for due in self._dues(outlook):
            taken, never = -float(p_kw[due.steps] @ outlook.hours[due.steps]), due.steps < 0
            at_deadline = (
                cost if taken < due.most_kwh - noticeable else -math.inf,
                cost if taken > due.least_kwh + noticeable else math.inf,
            )
            value.more[due.steps], value.less[due.steps] = carry_back(
                EnergyValue(spent[due.steps], replaced[due.steps]), at_deadline, never, never
            )
        return value

    def delivery_cost(self, value: float, discharging: bool) -> tuple[float, float]:
        return value, 0.0

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need | None:
        if not (windows := daily(self.start, self.deadline, zone, when, when)):
            return None
        kwh = self.max_kwh - state.get("window_kwh", 0.0)
        return Need(kwh, windows[0][1], self.unmet_cost_per_kwh)

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        return self.deadline_cost(p_kw, outlook)

    def deadline_cost(self, p_kw: Array, outlook: Outlook) -> float:
        taken = -p_kw * outlook.hours
        unmet = sum(max(due.most_kwh - taken[due.steps].sum(), 0) for due in self._dues(outlook))
        return self.unmet_cost_per_kwh * float(unmet)

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        taken = -p_kw * outlook.hours
        return [
            f"gets {short:.1f} kWh less than min_kwh by {outlook.horizon.clock(due.deadline)}"
            for due in self._dues(outlook)
            if (short := due.least_kwh - taken[due.steps].sum()) > 1e-3 * self.max_kwh
        ]

    def figures(self, outlook: Outlook) -> Figures:
        hours = outlook.hours
        low, keep, least = np.zeros((3, hours.size))
        most = np.full(hours.size, np.inf)
        for due in self._dues(outlook):
            if due.steps.size and due.most_kwh > 0:
                low[due.steps] = self.capped(-self.max_kw)
                keep[due.steps[1:]] = 1
                possible = float(-low[due.steps] @ hours[due.steps])
                least[due.steps[-1]] = min(due.least_kwh, possible * (1 - 1e-6))
                most[due.steps[-1]] = due.most_kwh
        box = self.box(outlook, low, 0.0, per_kwh=self.unmet_cost_per_kwh)
        return {**box, "hours": hours, "keep": keep, "least": least, "most": most}

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        stated = super().statement(p, given)
        taken = cp.Variable(p.size)
        stated.constraints += [
            taken == cp.multiply(given["keep"], previous(taken)) - cp.multiply(given["hours"], p),
            taken <= given["most"],
        ]
        stated.goals.append(taken - given["least"])
        return stated

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        keep, least, most = (np.asarray(figures[name]) for name in ("keep", "least", "most"))
        nothing, endless = np.zeros(keep.size), np.full(keep.size, np.inf)
        levels = nothing, most, least, endless
        store = Store(keep, nothing, outlook.hours, *levels, nothing, nothing, nothing)
        return range_bid(figures, outlook)._replace(store=store)

    def _dues(self, outlook: Outlook) -> Iterator[_Due]:
        horizon = outlook.horizon
        for opens, closes in daily(
            self.start, self.deadline, horizon.zone, outlook.now, horizon.end
        ):
            taken = outlook.state.get("window_kwh", 0.0) if opens < outlook.now else 0.0
            part = stretch(outlook, opens, closes)
            least, most = (max(kwh - taken, 0) * part.share for kwh in (self.min_kwh, self.max_kwh))
            if self.min_kw and (taken or outlook.elapsed_s or part.share < 1):
                least, most = self._in_whole_steps(least, most, part.share, horizon.hours)
            yield _Due(part.steps, least, most, closes)

    def _in_whole_steps(
        self, least: float, most: float, share: float, hours: float
    ) -> tuple[float, float]:
        """A part of a window's energy need not fit whole steps. Control stops at `max_kwh`."""
        step_kwh = self.min_kw * hours
        least = max(least - _SPARE_SHARE * step_kwh, 0.0)
        shortest_kwh = step_kwh * math.ceil(self.min_run / 3600 / hours) if share < 1 else 0.0
        return least, max(most, least + step_kwh, shortest_kwh) if least else most
