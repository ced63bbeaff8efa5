"""A stationary battery, which ends each plan at or above `soc_final`, or values what is left."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ems.devices._storage import NOTICEABLE_SOC, Stay, Storage
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array

_SUSTAINED_S = 900.0
"""It offers one-bit balancing only what it can keep up for this long: it never stops abruptly."""


class Battery(Storage):
    """A stationary battery."""

    kinds = ("battery",)
    required_readings = ("p_kw", "soc")

    soc_final: float | None = Field(None, ge=0, le=1)

    @model_validator(mode="after")
    def _can_end_there(self) -> Self:
        if self.soc_final is not None and self.soc_final > self.soc_max:
            raise ValueError(
                f"soc_final ({self.soc_final:g}) is above soc_max ({self.soc_max:g}); "
                "lower soc_final or raise soc_max"
            )
        return self

    @property
    def soc_at_end(self) -> float:
        """With no `soc_final`, `soc_initial` as written. A measured one would drift."""
        final = self.soc_initial if self.soc_final is None else self.soc_final
        return min(max(final, self.soc_min), self.soc_max)

    def _terminal_value(self, outlook: Outlook) -> float:
        if self.soc_final is not None:
            return 0.0
        # Half the wear leaves both selling it now and buying more at the end price a loss.
        price = outlook.end_price - self.throughput_cost_per_kwh / 2
        return max(price, 0.0) * self.discharge_efficiency

    @property
    def soc_limits(self) -> tuple[float, float]:
        return self.soc_min, self.soc_max

    def sustained_range(self, state: State, moment: Moment) -> tuple[float, float]:
        return self.power_range(state, replace(moment, seconds=_SUSTAINED_S))

    def stays(self, outlook: Outlook) -> list[Stay]:
        return [Stay(np.arange(outlook.horizon.steps), outlook.state.get("soc", self.soc_initial))]

    def natural_power(self, state: State, moment: Moment) -> float:
        return 0.0

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        found = super().shortfalls(p_kw, outlook)
        wanted = self._least_soc_at_end(outlook)
        short = wanted - self.track(p_kw, outlook)["soc"][-1]
        if short > NOTICEABLE_SOC:
            found.append(
                f"ends {short * self.capacity_kwh:.1f} kWh short of its final charge "
                f"of {wanted:.0%}"
            )
        return found
