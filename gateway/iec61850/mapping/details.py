"""A controller's `Details` as values of `ShrGGIO1` and `SocDSCH1`, and back."""

import math
from collections.abc import Sequence
from typing import Any

from device_adapters.mms import ber
from gateway.iec61850.mapping.status import States, schedule_values
from gateway.iec61850.model.data_sets import ROLES
from gateway.iec61850.model.logical_nodes import DER
from gateway.state.details import BatteryRatings, Details
from gateway.state.operator_settings import Profile


class DetailsView:
    """Turns successive details into the values to show. The rest is in the model from the start."""

    def __init__(self, length: int, has_storage: bool) -> None:
        self._length, self._has_storage = length, has_storage
        self._states = States()
        self._planned: Profile | None = None

    def values(self, details: Details | None, now: float) -> dict[str, bytes]:
        if details is None:
            return {}
        values = self._states.analogue(f"{DER}/ShrGGIO1.HeldW", details.held_back_kw, now)
        if self._has_storage and (soc := details.planned_soc) is not self._planned:
            self._planned, node = soc, f"{DER}/SocDSCH1"
            times, percents = (soc.times, [100 * one for one in soc.values]) if soc else ((), [])
            values |= schedule_values(node, times, percents, self._length)
            values |= self._states.change(f"{node}.SchdSt", ber.integer(soc is not None), now)
        return values


def read_details(members: Sequence[Any]) -> Details | None:
    """From the members of the data set `Details`. Control needs none, so nonsense is None."""
    code, can_shift, held_back_kw, *storage = members
    try:
        role, battery, planned = ROLES[code], None, None
        if storage and (count := storage[0][0]):
            _, percents, times = storage[0]
            planned = Profile(times[:count], [one / 100 for one in percents[:count]])
        if storage[1:]:
            kilos, percents = [w / 1000 for w in storage[1:4]], [p / 100 for p in storage[4:]]
            battery = BatteryRatings(*kilos, *percents)
    except (LookupError, TypeError, ValueError):
        return None
    if not math.isfinite(held_back_kw) or (battery and not _is_possible(battery)):
        return None
    return Details(role, bool(can_shift), battery, held_back_kw, planned)


def _is_possible(battery: BatteryRatings) -> bool:
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return (
        all(0 <= figure < math.inf for figure in battery)
        and min(battery.capacity_kwh, *efficiencies) > 0
        and max(battery.soc_max, *efficiencies) <= 1
    )
