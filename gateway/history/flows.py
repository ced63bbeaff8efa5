"""A site's generation and load, from its exchange and its devices' powers."""

from collections.abc import Mapping
from typing import NamedTuple

from device_adapters import Role
from gateway.state.status import Status


class Flows(NamedTuple):
    """Powers in kW, each positive."""

    renewable_kw: float
    generated_kw: float
    """By sun, wind and generators."""
    stored_kw: float
    """Into stationary batteries. It is negative while they deliver."""

    def load_kw(self, import_kw: float) -> float:
        """With the lines' losses, less what vehicles give back and any sun that has no meter."""
        return import_kw + self.generated_kw - self.stored_kw


def flows(p_kw: Mapping[str, float], devices: Mapping[str, Status | None]) -> Flows:
    """A device that shares no role is known by its offer and by the sign of its power."""
    renewable_kw = generated_kw = stored_kw = 0.0
    for name, kw in p_kw.items():
        if not ((status := devices.get(name)) and status.has_field):
            continue
        role = status.details and status.details.role
        if status.is_battery:
            stored_kw -= kw
        elif kw > 0 and role is not Role.STORAGE and "soc" not in status.values:
            generated_kw += kw
            renewable_kw += kw * (role is Role.SOURCE)
    return Flows(renewable_kw, generated_kw, stored_kw)
