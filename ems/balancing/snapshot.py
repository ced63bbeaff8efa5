"""All that the coordinator knows in one tick, frozen before anything is decided."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ems.balancing.grid_offer import GridTerms
from ems.balancing.offer import Offer
from ems.balancing.voltage_support import NetworkState
from ems.network.groups import GridRule


class Limits(NamedTuple):
    """The grid's limits in the current step, infinite where there is none. Import is positive."""

    step_end: float
    import_kw: float
    export_kw: float
    islanded: bool
    setpoint_kw: float | None = None
    """The import that the grid's operator asks for."""

    def excess_kw(self, import_kw: float) -> float:
        """How far this exchange is past a limit. It is negative within them."""
        return max(import_kw - self.import_kw, -import_kw - self.export_kw)


class SumLimit(NamedTuple):
    """The range of some devices' power together, as a group, a line or a fuse sets it."""

    name: str
    devices: Sequence[str]
    low_kw: float
    high_kw: float
    rating_kw: float
    weights: Mapping[str, float] = {}
    """The part of each device's power that counts, where that is not all of it."""

    def total_kw(self, kw_of: Callable[[str], float]) -> float:
        """What counts of the devices' powers, given each by its name."""
        return sum(self.weights.get(name, 1.0) * kw_of(name) for name in self.devices)

    def excess_kw(self, offers: Mapping[str, Offer]) -> float:
        """How far the devices' readings are past the range, negative where they take too much."""
        kw = self.total_kw(lambda name: offers[name].p_kw)
        return kw - min(max(kw, self.low_kw), self.high_kw)


class Metered(NamedTuple):
    """The reading that the site is steered by, with import positive."""

    key: str | None
    """The meter's key in the site file. None is the sum of an island's devices, or nothing."""
    kw: float | None
    """None while there is no reading that may steer."""
    plausible_kw: float | None = None
    """The same, even while the meter is distrusted."""
    age_s: float = 0.0
    """Zero only in the tick in which it was read."""
    was_lively: bool = False
    """It jittered in fine steps until it took its present value."""
    currents_a: Sequence[float] = ()
    """The magnitude on each phase, or NaN."""


@dataclass(frozen=True)
class Snapshot:
    """One tick's readings, offers, limits and prices."""

    now: float
    at: float
    """The same instant on a `RunningClock`."""
    seconds: float
    """The length of the tick that ends now."""
    metered: Metered
    offers: Mapping[str, Offer]
    sizes_kw: Mapping[str, float]
    """The size of every device, with or without an offer."""
    limits: Limits
    measured: Collection[str] = ()
    """The devices whose offer gives a measured power."""
    sums: Sequence[SumLimit] = ()
    grid_rules: Sequence[GridRule] = ()
    network: NetworkState | None = None
    terms: GridTerms = field(default_factory=lambda: GridTerms(0.0, 0.0))
    markups: Mapping[str, float] = field(default_factory=dict)
    """By device: how much more the plan values a kWh at its bus than at the grid's."""
    weather: Collection[str] = ()
    """The devices that deliver sun or wind."""
    planned_at: float | None = None
    """When the plan in force was made."""
