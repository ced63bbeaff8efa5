"""A resistor that takes surplus: 0 ≤ −p ≤ max_kw, at a cost for the energy."""

from collections.abc import Mapping

from pydantic import Field

from ems.devices.base import Device
from ems.devices.capabilities import Priority
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array
from ems.solving.statement import Figures


class DumpLoad(Device):
    """A resistor that takes surplus power."""

    kinds = ("dump_load",)
    role = "load"

    max_kw: float = Field(gt=0)
    cost_per_kwh: float = 0.0

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.capped(-self.max_kw), 0.0

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        return self.rated_range_kw({})

    def natural_power(self, state: State, moment: Moment) -> float:
        return 0.0

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        return Priority.STOP_DUMPING if raising else Priority.SHIFT

    def marginal_cost_curve(self, moment: Moment) -> tuple[float, float]:
        return -self.cost_per_kwh, 0.0

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        return -self.cost_per_kwh * float(p_kw @ outlook.hours)

    def figures(self, outlook: Outlook) -> Figures:
        return self.box(outlook, -self.max_kw, 0.0, per_kwh=-self.cost_per_kwh)
