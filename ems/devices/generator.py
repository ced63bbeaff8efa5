"""A generator: min_kw ≤ p ≤ max_kw while it runs, with a ramp limit and a quadratic cost."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from ems.devices.base import Device, range_bid
from ems.devices.capabilities import LEAST_ON_SHARE, Nameplate, OnOff
from ems.devices.inputs import Moment, Outlook, State
from ems.duration import Delay
from ems.horizon import Array
from ems.planning.bid import Bid
from ems.planning.power_range import range_statement
from ems.solving.statement import Figures, Statement, Symbols

_STOPPING_KEYS = ("start_cost", "min_run", "min_off", "start_delay", "running_initial")


class Generator(Device):
    """A dispatchable generator."""

    kinds = ("generator",)
    role = "generator"

    min_kw: float = Field(0.0, ge=0)
    max_kw: float = Field(gt=0)
    ramp_kw_per_h: float | None = Field(None, gt=0)
    cost_per_kw2h: float = Field(0.0, ge=0)
    cost_per_kwh: float = 0.0
    cost_per_h: float = 0.0
    can_stop: bool = False
    start_cost: float = Field(0.0, ge=0)
    min_run: Delay = 0.0
    min_off: Delay = 0.0
    start_delay: Delay = 0.0
    running_initial: bool = False

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        for key, limit in ("max_kw", self.max_kw), ("rating_kva", self.rating_kva):
            if limit is not None and self.min_kw > limit:
                raise ValueError(
                    f"min_kw ({self.min_kw:g}) is above {key} ({limit:g}); "
                    f"lower min_kw or raise {key}"
                )
        if "can_stop" not in self.model_fields_set:
            for key in sorted(self.model_fields_set.intersection(_STOPPING_KEYS)):
                raise ValueError(
                    f"{key} is for a set that stops; add can_stop = true, or remove it"
                )
        return self

    @cached_property
    def on_off(self) -> OnOff | None:
        if not self.can_stop:
            return None
        return OnOff(
            1, max(self.min_kw, LEAST_ON_SHARE * self.capped(self.max_kw)),
            self.min_run, self.min_off, self.start_cost, self.cost_per_h,
            self.start_delay, self.running_initial,
        )  # fmt: skip

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return 0.0 if self.can_stop else self.min_kw, self.capped(self.max_kw)

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        return self._reach(state, moment.hours)

    def natural_power(self, state: State, moment: Moment) -> float:
        if rules := self.on_off:
            return rules.least_kw * rules.is_on(state)
        return self.power_range(state, moment)[0]

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(technology="engine")

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        return self.cost_per_kwh, 2 * self.cost_per_kw2h

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        rules = self.on_off
        running = rules.runs_at(p_kw) if rules else 1.0
        starts = rules.starts(p_kw, outlook.state).sum() if rules else 0
        rate = self.cost_per_kw2h * p_kw**2 + self.cost_per_kwh * p_kw + self.cost_per_h * running
        return float(rate @ outlook.hours + self.start_cost * starts)

    def hourly_cost(self, p_kw: float) -> float:
        return (self.cost_per_kw2h * p_kw + self.cost_per_kwh) * p_kw

    def figures(self, outlook: Outlook) -> Figures:
        horizon = outlook.horizon
        low, high = (np.full(horizon.steps, limit) for limit in self.rated_range_kw({}))
        low[0], high[0] = self._reach(outlook.state, horizon.hours)
        first_kw = float(low[0])
        if rules := self.on_off:
            low[0], high = 0.0, high * rules.ready_share(outlook)
        figures = self.box(
            outlook, low, high, per_kwh=self.cost_per_kwh, per_kw2h=self.cost_per_kw2h
        )
        if self.ramp_kw_per_h and horizon.steps > 1:
            figures["ramp"] = self.ramp_kw_per_h * horizon.hours
        if self.ramp_kw_per_h and self.can_stop:
            figures["first"] = min(first_kw, float(high[0]))
        return figures

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        """With a ramp its steps depend on each other, so it has no closed form."""
        return range_statement(p, given)

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        ramp_kw, first_kw = float(figures.get("ramp", math.inf)), float(figures.get("first", 0))
        return range_bid(figures, outlook)._replace(ramp_kw=ramp_kw, first_kw=first_kw)

    def _reach(self, state: State, hours: float) -> tuple[float, float]:
        low, high = self.rated_range_kw({})
        rules = self.on_off
        if self.ramp_kw_per_h is None or "p_kw" not in state or (rules and not rules.is_on(state)):
            return low, high
        low = rules.least_kw if rules else low
        last, ramp = min(max(state["p_kw"], low), high), self.ramp_kw_per_h * hours
        return max(low, last - ramp), min(high, last + ramp)
