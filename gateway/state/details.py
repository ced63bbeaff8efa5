"""What an owner lets the coordinator know of a device, for the page. None of it steers anything."""

from dataclasses import dataclass
from typing import NamedTuple

from device_adapters import Role
from gateway.state.operator_settings import Profile


class BatteryRatings(NamedTuple):
    """What a replay of the simple rule needs to know of a stationary battery."""

    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    soc_min: float
    """On the grid, so with its reserve."""
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float


@dataclass(frozen=True)
class Details:
    """A device's role, and what it would do if it were left alone. They hold no cost."""

    role: Role
    can_shift: bool = False
    """It is a vehicle, or a load that can run earlier or later."""
    battery: BatteryRatings | None = None
    held_back_kw: float = 0.0
    """By how much more it would deliver if it were left alone, as its controller estimates."""
    planned_soc: Profile | None = None
    """The charge that its schedule reaches, by the end of each step."""
