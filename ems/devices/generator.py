"""A generator that always runs: min_kw ≤ p ≤ max_kw, with a ramp limit and a quadratic cost."""

from collections.abc import Mapping
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from ems.devices.base import Device
from ems.devices.capabilities import Nameplate
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array
from ems.solving.statement import Figures, Statement, Symbols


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

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        for key, limit in ("max_kw", self.max_kw), ("rating_kva", self.rating_kva):
            if limit is not None and self.min_kw > limit:
                raise ValueError(
                    f"min_kw ({self.min_kw:g}) is above {key} ({limit:g}); "
                    f"lower min_kw or raise {key}"
                )
        return self

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.min_kw, self.capped(self.max_kw)

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        return self._reach(state, moment.hours)

    def natural_power(self, state: State, moment: Moment) -> float:
        return self.power_range(state, moment)[0]

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(technology="engine")

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        return self.cost_per_kwh, 2 * self.cost_per_kw2h

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        rate = self.cost_per_kw2h * p_kw**2 + self.cost_per_kwh * p_kw + self.cost_per_h
        return float(rate @ outlook.hours)

    def hourly_cost(self, p_kw: float) -> float:
        return (self.cost_per_kw2h * p_kw + self.cost_per_kwh) * p_kw

    def figures(self, outlook: Outlook) -> Figures:
        horizon = outlook.horizon
        low, high = (np.full(horizon.steps, limit) for limit in self.rated_range_kw({}))
        low[0], high[0] = self._reach(outlook.state, horizon.hours)
        figures = self.box(
            outlook, low, high, per_kwh=self.cost_per_kwh, per_kw2h=self.cost_per_kw2h
        )
        if self.ramp_kw_per_h and horizon.steps > 1:
            figures["ramp"] = self.ramp_kw_per_h * horizon.hours
        return figures

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        stated = super().statement(p, given)
        if "ramp" in given:
            stated.constraints += [cp.diff(p) <= given["ramp"], cp.diff(p) >= -given["ramp"]]
        return stated

    def _reach(self, state: State, hours: float) -> tuple[float, float]:
        low, high = self.rated_range_kw({})
        if self.ramp_kw_per_h is None or "p_kw" not in state:
            return low, high
        last, ramp = min(max(state["p_kw"], low), high), self.ramp_kw_per_h * hours
        return max(low, last - ramp), min(high, last + ramp)
