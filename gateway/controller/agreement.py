"""A schedule in force, with what its controller alone knows about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ems.balancing.charge_curve import ChargeCurve
from ems.balancing.offer import DEAREST_COST, tie_margin
from ems.devices.capabilities import ValuesEnergy
from ems.devices.inputs import Outlook
from ems.foresight.worth import Worth
from ems.horizon import Array
from gateway.site import OwnedDevice
from gateway.state.status import Schedule

_NEGLIGIBLE_SHARE = 2e-3
_CURVE_TIE = 0.1
"""In tie margins. A curve is made from the tariff itself, and so is more exact than a plan."""
_FREE_MARGINS = 5
"""A price this few tie margins below zero is zero, with a negotiation's noise."""


@dataclass(frozen=True)
class Agreement:
    """The schedule that a controller has committed to."""

    schedule: Schedule
    given_up_kw: Array
    """How much of its forecast sun, wind or demand the device agreed to go without."""
    price: Array
    tie_margin: float
    energy_value: Array | None = None
    """By step: the worth of a kWh more in the device, and the cost of one less."""
    worth: Worth | None = None
    """A battery's curves. They are not stored, so after a restart `energy_value` stands alone."""

    @classmethod
    def of(
        cls, device: OwnedDevice, weight: float, schedule: Schedule, outlook: Outlook | None
    ) -> Self:
        """The schedule must come from this outlook."""
        model, given_up_kw, value = device.model, np.zeros_like(schedule.p_kw), None
        price, margin = _prices(schedule)
        if outlook and (key := device.flow_key):
            expected = np.minimum(outlook.series[key], model.most_kw)
            given_up_kw = expected - np.abs(schedule.p_kw)
            least_kw = _NEGLIGIBLE_SHARE * (device.limits.max_kw - device.limits.min_kw)
            given_up_kw[given_up_kw < least_kw] = 0.0
        if outlook and weight and isinstance(model, ValuesEnergy):
            value = np.column_stack(model.energy_value(schedule.p_kw, price / weight, outlook))
            value = value.clip(-DEAREST_COST, DEAREST_COST)
        worth = outlook.worth if outlook and model.soc_limits else None
        return cls(schedule, given_up_kw, price, margin, value, worth)

    def curve(self, step: int, weight: float) -> ChargeCurve | None:
        """A battery's worth over its charge at the end of this step."""
        if self.worth is None:
            return None
        start, step_s = self.schedule.start, self.schedule.step_s
        end = start + (step + 1) * step_s
        return ChargeCurve(self.worth, step, end, step_s, _CURVE_TIE * self.tie_margin / weight)

    def to_json(self) -> dict[str, object]:
        stored = {"given_up_kw": self.given_up_kw.round(6).tolist(), **self.schedule.to_json()}
        if self.energy_value is not None:
            stored["energy_value"] = self.energy_value.round(6).tolist()
        return stored

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError on anything but a whole agreement."""
        schedule, value = Schedule.from_json(stored), None
        steps = len(schedule.p_kw)
        given_up_kw = np.array(stored["given_up_kw"], dtype=float).reshape(steps)
        if "energy_value" in stored:
            value = np.asarray_chkfinite(stored["energy_value"], dtype=float).reshape(steps, 2)
        return cls(schedule, given_up_kw, *_prices(schedule), value)


def _prices(schedule: Schedule) -> tuple[Array, float]:
    price, margin = schedule.price_p, tie_margin(schedule.price_p)
    return np.where(price > -_FREE_MARGINS * margin, price.clip(min=0), price), margin
