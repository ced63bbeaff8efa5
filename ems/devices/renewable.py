"""PV and wind: 0 ≤ p ≤ available, at a cost for what is curtailed and for what is made."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from ems.devices.base import Device
from ems.devices.capabilities import Nameplate
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array
from ems.quantity import Quantity
from ems.solving.statement import Figures


class Renewable(Device):
    """A PV or wind plant, which may be curtailed."""

    kinds = ("pv", "wind")
    role = "source"

    curtailable: bool = True
    curtailment_cost_per_kw2h: float = Field(0.0, ge=0)
    cost_per_kw2h: float = Field(0.0, ge=0)
    cost_per_kwh: float = 0.0
    cost_per_h: float = 0.0

    @classmethod
    def series_keys(cls, kind: str) -> Mapping[str, Quantity]:
        return {"available_kw": Quantity.SOLAR if kind == "pv" else Quantity.WIND}

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return 0.0, self.capped(max(peaks["available_kw"], 0.0))

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        available = self.natural_power(state, moment)
        return 0.0 if self.curtailable else available, available

    def natural_power(self, state: State, moment: Moment) -> float:
        return self.capped(max(moment.series["available_kw"], 0.0))

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(technology="photovoltaic" if self.kind == "pv" else None)

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        curtailing = 2 * self.curtailment_cost_per_kw2h
        cost = self.cost_per_kwh - curtailing * moment.series["available_kw"]
        return cost, 2 * self.cost_per_kw2h + curtailing

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        curtailed = np.maximum(outlook.series["available_kw"], 0) - p_kw
        making = self.cost_per_kw2h * p_kw**2 + self.cost_per_kwh * p_kw + self.cost_per_h
        return float((self.curtailment_cost_per_kw2h * curtailed**2 + making) @ outlook.hours)

    def figures(self, outlook: Outlook) -> Figures:
        available = np.maximum(outlook.series["available_kw"], 0)
        low = 0.0 if self.curtailable else available
        square = self.curtailment_cost_per_kw2h + self.cost_per_kw2h
        ideal = available * (self.curtailment_cost_per_kw2h / square if square else 1.0)
        return self.box(
            outlook, low, available, per_kwh=self.cost_per_kwh, per_kw2h=square, ideal=ideal
        )
