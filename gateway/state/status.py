"""What a controller makes public: its schedule in force, its measurements and its health."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ems.balancing.offer import Offer
from ems.balancing.safe_range import Supply
from ems.horizon import Array
from gateway.state.alarms import Alarm, Cause, Health, as_message
from gateway.state.details import Details

_ARRAYS = ("p_kw", "q_kvar", "price_p", "price_q")


@dataclass(frozen=True)
class Schedule:
    """Power for each step, and the prices that it was agreed at."""

    start: float
    step_s: float
    p_kw: Array
    q_kvar: Array
    price_p: Array
    price_q: Array

    @property
    def end(self) -> float:
        return self.start + self.step_s * len(self.p_kw)

    def step_at(self, when: float) -> int | None:
        return int((when - self.start) // self.step_s) if self.start <= when < self.end else None

    def to_json(self) -> dict[str, object]:
        arrays = {key: np.round(getattr(self, key), 6).tolist() for key in _ARRAYS}
        return {"start": self.start, "step_s": self.step_s, **arrays}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError on anything but a whole schedule."""
        arrays = np.array([stored[key] for key in _ARRAYS], dtype=float)
        start, step_s = float(stored["start"]), float(stored["step_s"])
        if arrays.ndim != 2 or not np.isfinite([*arrays.flat, start, step_s]).all() or step_s <= 0:
            raise ValueError("the stored schedule is not whole")
        return cls(start, step_s, *arrays)


@dataclass(frozen=True)
class Electrical:
    """A device's valid voltages, currents, frequency and energy counters. None steers anything."""

    values: Mapping[str, float] = field(default_factory=dict)
    measured_at: float = 0.0


@dataclass(frozen=True)
class Status:
    """One party's measurements, health and schedule in force."""

    values: Mapping[str, float] = field(default_factory=dict)
    """The last good `p_kw`, `q_kvar` and `soc`. One never measured is absent."""
    measured_at: float | None = None
    valid: bool = False
    """Whether `values` are current. Stale ones are kept, and never shown as zero."""
    alarms: tuple[Alarm, ...] = ()
    schedule: Schedule | None = None
    offer: Offer | None = None
    """None while its power is not known."""
    has_field: bool = True
    """False for a device that is only planned, and so never has a reading."""
    electrical: Electrical = Electrical()
    is_only_read: bool = False
    """Its controller writes nothing to it."""
    details: Details | None = None
    """None if its owner shares none."""
    supply: Supply | None = None
    """None until its controller has said."""
    is_counted: bool = False
    """Its power is not measured, and is taken from its setpoint and the site file."""
    lacks_timer: bool = False
    """After a crash it would hold its last setpoint."""

    @property
    def is_battery(self) -> bool:
        """A stationary one."""
        return bool(self.details and self.details.battery) or bool(
            self.offer and self.offer.is_battery
        )

    @property
    def has_fault(self) -> bool:
        """The device itself reports one, and so has stopped."""
        return any(alarm.cause is Cause.DEVICE_FAULT for alarm in self.alarms)

    @property
    def health(self) -> Health:
        return max((alarm.health for alarm in self.alarms), default=Health.OK)

    @property
    def message(self) -> str:
        """What is wrong, in plain words."""
        return as_message(self.alarms)

    def troubled(self, *alarms: Alarm | None) -> Self:
        """This status with more that is wrong, if anything is."""
        more = tuple(filter(None, alarms))
        return replace(self, alarms=self.alarms + more) if more else self
