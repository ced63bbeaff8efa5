"""A load: min_fraction·demand ≤ −p ≤ demand, at a cost for the square of what is shed."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from ems.devices.base import Device
from ems.devices.capabilities import Priority
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array
from ems.quantity import Quantity
from ems.solving.statement import Figures


class Load(Device):
    """A load that follows its demand, of which a part may be shed."""

    kinds = ("load",)
    role = "load"

    min_fraction: float = Field(1.0, ge=0, le=1)
    shed_cost_per_kw2h: float = Field(0.0, ge=0)

    @classmethod
    def series_keys(cls, kind: str) -> Mapping[str, Quantity]:
        return {"demand_kw": Quantity.DEMAND}

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.capped(-max(peaks["demand_kw"], 0.0)), 0.0

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        demand = max(moment.series["demand_kw"], 0.0)
        return self.capped(-demand), self.capped(-self.min_fraction * demand)

    def natural_power(self, state: State, moment: Moment) -> float:
        return self.power_range(state, moment)[0]

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        return Priority.CURTAIL if raising else Priority.RESTORE

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        shedding = 2 * self.shed_cost_per_kw2h
        return shedding * moment.series["demand_kw"], shedding

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        shed = np.maximum(outlook.series["demand_kw"], 0) + p_kw
        return self.shed_cost_per_kw2h * float(shed**2 @ outlook.hours)

    def figures(self, outlook: Outlook) -> Figures:
        full = -np.maximum(outlook.series["demand_kw"], 0)
        return self.box(
            outlook, full, self.min_fraction * full, per_kw2h=self.shed_cost_per_kw2h, ideal=full
        )
