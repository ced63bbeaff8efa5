"""The physics behind an emulated device, as its protocol server sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from device_adapters.interface import Role, Setpoint


@dataclass(frozen=True)
class Nameplate:
    """A unit's name and ratings."""

    name: str
    role: Role
    min_kw: float
    """The most that it can take from the site, as a negative number; zero for a source."""
    max_kw: float
    rating_kva: float | None = None
    capacity_kwh: float | None = None


class Unit(Protocol):
    """Something that can be measured and given a setpoint."""

    @property
    def nameplate(self) -> Nameplate: ...

    def measure(self) -> Mapping[str, float]:
        """What is true now, by the keys of `Reading.values`. Only `fault` comes and goes."""
        ...

    def command(self, setpoint: Setpoint | None) -> None:
        """Follow this setpoint, or with None the device's own control."""
        ...
