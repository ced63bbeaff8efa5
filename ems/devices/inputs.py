"""What a device's model is given: its state, and its series over a horizon or for one tick."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias
from zoneinfo import ZoneInfo

from ems.foresight.worth import Worth
from ems.horizon import Array, Horizon

State: TypeAlias = Mapping[str, float]
"""What a device carries from one moment to the next, by the keys of its readings.

`p_kw` is the last measured power, and is absent before the first measurement. Kinds add `soc`,
`temperature_c`, `plugged_in` and the like.
"""


@dataclass(frozen=True)
class Visit:
    """One stay of a vehicle at its charger."""

    arrival: float
    departure: float
    soc: float
    """On arrival."""


@dataclass(frozen=True)
class Outlook:
    """The state and the forecasts from which one device's plan is made."""

    horizon: Horizon
    state: State
    series: Mapping[str, Array]
    """The step means of each series that the kind names."""
    elapsed_s: float = 0.0
    """How much of the first step is over when `state` is measured."""
    visits: Sequence[Visit] | None = None
    """A vehicle's expected stays, in place of those that its clock times give."""
    is_loop: bool = False
    """The plan is one of closed loop, and not a single one."""
    islanded: bool = False
    worth: Worth | None = None
    """What a battery's charge is worth over many futures. A single plan knows only one."""

    @property
    def hours(self) -> Array:
        """How long each step's power is held."""
        return self.horizon.hours_left(self.elapsed_s)

    @property
    def now(self) -> float:
        return self.horizon.start + self.elapsed_s

    def moments(self) -> list["Moment"]:
        """What is left of each step, with its series' values."""
        seconds, zone = self.hours * 3600, self.horizon.zone
        spans = zip((self.horizon.edges[1:] - seconds).tolist(), seconds.tolist(), strict=True)
        return [
            Moment(*span, zone, {key: float(means[step]) for key, means in self.series.items()})
            for step, span in enumerate(spans)
        ]


@dataclass(frozen=True)
class Moment:
    """A short span of time, and the value of each of the kind's series during it."""

    start: float
    seconds: float
    zone: ZoneInfo
    series: Mapping[str, float]
    on_grid: bool = False
    """Control knows the site to be connected. A device's physics takes no notice of it."""

    @property
    def hours(self) -> float:
        return self.seconds / 3600

    @property
    def end(self) -> float:
        return self.start + self.seconds
