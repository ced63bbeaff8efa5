"""What control and studies may ask of a device, so that none of them tests its class.

What every kind answers is on `Device`, with a default. What only some kinds can do is a protocol
here: a kind has that capability as soon as it has the protocol's members.
"""

import math
from enum import Enum, auto
from typing import NamedTuple, Protocol, runtime_checkable
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.devices.inputs import Charging, Moment, Outlook, State, Visit
from ems.horizon import Array
from ems.solving.statement import Figures

UNKNOWN_STAY_S = 8 * 3600
"""A car with no known departure is charged within this time, even if that raises the peak."""
LEAST_ON_SHARE = 0.01
"""Of its size: the least power of a device that switches, so a schedule shows when it is on."""
_SPARE_S = 1800.0
"""A load with less time than this to spare cannot count on catching up."""


class Priority(Enum):
    """How soon a device leaves its plan to balance the site. The first here move first."""

    RESTORE = auto()
    """Take back what the plan curtails or sheds."""
    STOP_DUMPING = auto()
    DISPATCH = auto()
    """What it is there for, as with storage and generators."""
    SHIFT = auto()
    """Costs a little, as with a load that catches up later or a surplus that is dumped."""
    CURTAIL = auto()
    """Loses energy or service for good."""
    LAST_RESORT = auto()
    """Misses a deadline."""

    @classmethod
    def of_pause(cls, spare_s: float) -> "Priority":
        """For a load that could pause for this long, and still get its energy in time."""
        return cls.SHIFT if spare_s > _SPARE_S else cls.LAST_RESORT


class Nameplate(NamedTuple):
    """What a device's IED and its emulator tell of it, beside its range of power."""

    capacity_kwh: float | None = None
    technology: str | None = None
    """"engine" and "photovoltaic" have a code of their own in IEC 61850."""


class OnOff(NamedTuple):
    """The rules of a device that is either off, or on at a least power or more.

    Its own model covers both, from zero up. Plans and control keep it out of the gap between.

    In its state, `running` is 1 or 0, and `held_s` is how much longer that must not change.
    `starting_s` is how long a genset that has been started still needs before it delivers.
    """

    way: int
    """1 if it delivers power while it is on, and -1 if it takes it."""
    least_kw: float
    min_run_s: float = 0.0
    min_off_s: float = 0.0
    start_cost: float = 0.0
    cost_per_h: float = 0.0
    start_delay_s: float = 0.0
    starts_on: bool = False

    def is_on(self, state: State) -> bool:
        return bool(state.get("running", self.starts_on))

    def ready_share(self, outlook: Outlook) -> Array:
        """The share of each step in which it could deliver, if it were started at once."""
        state, seconds = outlook.state, 3600 * outlook.hours
        wait_s = state.get("starting_s", 0.0)
        if self.start_delay_s and not self.is_on(state):
            wait_s = state.get("held_s", 0.0) + self.start_delay_s
        return np.asarray(((np.cumsum(seconds) - wait_s) / seconds).clip(0, 1))

    def can_run(self, low_kw: float, high_kw: float) -> bool:
        return max(self.way * low_kw, self.way * high_kw) >= self.least_kw * (1 - 1e-9)

    def narrowed(self, low_kw: float, high_kw: float, is_on: bool) -> tuple[float, float]:
        """The part of this range that it has while it is on, or while it is off."""
        least, most = sorted((self.way * low_kw, self.way * high_kw))
        if is_on and self.can_run(low_kw, high_kw):
            least = min(max(least, self.least_kw), most)
        else:
            least, most = min(least, 0.0), 0.0
        return (least, most) if self.way > 0 else (0.0 - most, 0.0 - least)

    def runs_at(self, p_kw: Array | float) -> NDArray[np.bool_]:
        return np.asarray(self.way * p_kw > self.least_kw / 2)

    def starts(self, p_kw: Array, state: State) -> NDArray[np.bool_]:
        """The steps of a schedule in which it is switched on."""
        return np.diff(1 * self.runs_at(p_kw), prepend=self.is_on(state)) > 0


class Need(NamedTuple):
    """The energy that a device has still to get. It is negative while the device is ahead."""

    kwh: float
    deadline: float = math.inf
    """When what is missing is lost for good."""
    cost_per_kwh: float = 0.0
    """What each kWh then costs its owner."""
    efficiency: float = 1.0
    """The kWh that it gets from each one that it takes."""


class EnergyValue(NamedTuple):
    """What a kWh held in a device is worth in each step. The dual of its balance lies between."""

    more: Array
    """What one more would earn. Minus infinity where there is no use for it."""
    less: Array
    """What one less would cost. Infinite where it cannot be made up."""


@runtime_checkable
class ValuesEnergy(Protocol):
    """A device that holds energy or owes it, so that power now is worth what it saves later."""

    def energy_value(self, p_kw: Array, price: Array, outlook: Outlook) -> EnergyValue:
        """Under a schedule that is its best at these prices."""
        ...

    def delivery_cost(self, value: float, discharging: bool) -> tuple[float, float]:
        """As `Device.marginal_cost_curve`, on one side of zero, with a held kWh at this value."""
        ...


@runtime_checkable
class PlugsIn(Protocol):
    """A charge point, whose store comes and goes. Its state has `plugged_in` and `soc`."""

    charge_efficiency: float
    max_discharge_kw: float
    min_charge_kw: float
    sun_min_kw: float
    from_battery: bool

    @property
    def mode(self) -> str:
        """One of "cheapest", "now" and "sun"."""
        ...

    @property
    def has_goal(self) -> bool:
        """Whether its owner has said what a car needs."""
        ...

    def short_kwh(self, state: State) -> float:
        """The energy that the car lacks of its goal."""
        ...

    def soc_after(self, kwh: float) -> float:
        """The charge of a car that has taken this much since it came."""
        ...

    def present_stay(self, outlook: Outlook) -> Charging | None:
        """The stay of the car that is plugged in."""
        ...

    def missing_kwh(self, p_kw: Array, outlook: Outlook) -> list[tuple[float, float]]:
        """Each known departure, and the energy that a schedule leaves a named goal short of."""
        ...

    def usual_visits(self, zone: ZoneInfo, start: float, end: float) -> list[Visit]:
        """The stays between these times that the site file describes."""
        ...


@runtime_checkable
class OffersFlexibility(Protocol):
    """A load that declares a baseline under a commitment, and changes it on request.

    Its figures include those of `Device.box`. Its offset is the part of its state, such as a
    temperature, that agreed changes have caused.
    """

    def baseline(self, outlook: Outlook, offset: float) -> tuple[Array, float]:
        """What its own control would take, leaving the offset alone; and the offset it shows."""
        ...

    def offset_after(self, offset: float, change_kw: float, moment: Moment) -> float:
        """The offset after holding this change from the baseline through this moment."""
        ...

    def admitting(self, figures: Figures, p_kw: Array, margin_kwh: float) -> Figures:
        """The figures to change so that its limits allow this schedule, with a margin."""
        ...
