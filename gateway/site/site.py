"""A site as the services use it: what all may know, and what only a device's owner does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from device_adapters import FieldConfig, Limits, Role
from device_adapters.mms.channel import Address
from ems.balancing.safe_range import Rank, SafeRange, Supply, safe_ranges
from ems.balancing.settings import Balancing
from ems.commitment.terms import CommitmentTerms
from ems.devices.base import Device
from ems.devices.inputs import Moment
from ems.grid.connection import Grid
from ems.horizon import Horizon
from ems.network.groups import Group, SharedLimits
from ems.network.topology import Network
from ems.planning.weights import Weights
from ems.quantity import Quantity
from gateway.iec61850.security.access import Access
from gateway.series import Series
from gateway.state.caps import OperatorTerms

COORDINATOR = "coordinator"
LABORATORY = "laboratory"
ForecastMethod: TypeAlias = Literal["history", "persistence", "series"]


@dataclass(frozen=True)
class PublicDevice:
    """What every party may know of a device."""

    bus: str | None
    ied: Address
    size_kw: float
    """Zero on a box that runs neither this device's controller nor the coordinator."""
    grid_charging: bool = True
    grid_export: bool = True


@dataclass(frozen=True)
class OwnedDevice:
    """What only a device's own controller knows: its model, its series and its address."""

    name: str
    model: Device
    series: Mapping[str, Series]
    field: FieldConfig | None
    forecast: ForecastMethod | Series | None
    """A series is a forecast file or a feed. None leaves the choice to the command."""
    fallback_kw: float | None
    keys: Mapping[str, object]
    """As written, to tell whether the file changed them."""
    metered: bool = True
    """False keeps a study or a demo from giving it a meter."""
    is_only_read: bool = False
    """Its `field` offers no way to drive it."""
    shares_details: bool = True
    is_counted: bool = False
    """Its `field` drives it and gives no power, as a plain relay's does."""
    limits_current: bool = False
    """Its `field` is a charge point's, whose setpoint is a current on each phase."""
    fallback_a: float | None = None
    """The current that such a charge point offers once setpoints cease, if that is known."""

    @property
    def role(self) -> Role:
        return Role(self.model.role)

    @cached_property
    def quantities(self) -> Mapping[str, Quantity]:
        return self.model.series_keys(self.model.kind)

    @cached_property
    def flow_key(self) -> str | None:
        """The series that gives its power when nothing holds it back, if it has one."""
        return self.model.available_power_key

    @cached_property
    def range_kw(self) -> tuple[float, float]:
        return self.model.rated_range_kw({key: one.peak for key, one in self.series.items()})

    @cached_property
    def must_deliver(self) -> bool:
        """Whether it is a source that its owner does not let be curtailed."""
        moment = Moment(0.0, 1.0, ZoneInfo("UTC"), dict.fromkeys(self.series, 1.0))
        return self.role is Role.SOURCE and self.model.power_range({}, moment)[0] > 0

    @property
    def can_be_limited(self) -> bool:
        """Whether a setpoint can lower the power that it delivers."""
        return not (self.field is None or self.is_only_read or self.must_deliver)

    @property
    def supply(self) -> Supply:
        """What it can deliver, by the site file. A store that is left to itself exports nothing."""
        most_kw = max(self.limits.max_kw, 0.0)
        if self.role is Role.STORAGE:
            return Supply(Rank.STORE, 0.0, most_kw * self.can_be_limited)
        if self.role is Role.SOURCE and self.field and self.field.rating_kw:
            most_kw = self.field.rating_kw
        rank = Rank.GENERATOR if self.role is Role.GENERATOR else Rank.WEATHER
        return Supply(
            rank, max(self.limits.min_kw, 0.0) if self.can_be_limited else most_kw, most_kw
        )

    def all_series(self) -> dict[str, Series]:
        found = dict(self.series)
        if isinstance(self.forecast, Series) and self.forecast not in found.values():
            found["forecast"] = self.forecast
        return found

    @cached_property
    def limits(self) -> Limits:
        low, high = self.range_kw
        rating = self.model.rating_kva
        if self.flow_key and rating:
            # The sun or the demand may yet pass the peak of its series.
            low, high = (0.0, rating) if self.role is Role.SOURCE else (-rating, 0.0)
        limits = Limits(low, high, rating, *self.model.soc_limits or ())
        if self.model.soc_limits:
            limits = replace(limits, capacity_kwh=self.model.nameplate.capacity_kwh)
        return replace(limits, peak_is_typed=bool(self.flow_key and not rating))


@dataclass(frozen=True)
class UnmeteredDevice:
    """What the coordinator knows of a load or a source that only the grid's meter sees."""

    series: Series
    sign: float
    """Of its power: 1 for a source, and -1 for a load."""
    kvar_per_kw: float


@dataclass(frozen=True)
class Laboratory:
    """Emulated buildings whose total consumption is played on one dump load."""

    buildings: tuple[str, ...]
    limits: Limits
    field: FieldConfig


@dataclass(frozen=True)
class Site:
    """A checked site file, as one box sees it."""

    path: Path
    name: str
    zone: ZoneInfo
    currency: str
    step_s: float
    steps: int
    origin: float
    """Steps start at whole multiples of `step_s` from this time."""
    default_start: float | None
    damping: float | None
    grid: Grid
    prices: Mapping[str, Series]
    """`buy_price`, and `sell_price` if it differs. Empty on a box without the coordinator."""
    meter: FieldConfig | None
    forming_meter: FieldConfig | None
    network: Network | None
    weights: Weights
    balancing: Balancing
    access: Access
    ied: Address
    http: Address
    state_dir: Path | None
    """None keeps nothing, as in a study or a demo."""
    deadline_s: float
    devices: Mapping[str, PublicDevice]
    owned: Mapping[str, OwnedDevice]
    """The devices whose controllers run on this box."""
    commitment: CommitmentTerms | None = None
    committed_kw: Series | None = None
    """A commitment from a file, on the box with the coordinator."""
    laboratory: Laboratory | None = None
    unmetered: Mapping[str, UnmeteredDevice] = field(default_factory=dict)
    """In the coordinator's site: those on its box with neither a `field` nor a `forecast`."""
    unmetered_forecast: ForecastMethod = "history"
    groups: Mapping[str, Group] = field(default_factory=dict)
    operator: OperatorTerms = field(default_factory=OperatorTerms)

    @cached_property
    def shared(self) -> SharedLimits:
        return SharedLimits(
            self.groups,
            tuple(name for name, device in self.devices.items() if not device.grid_charging),
            tuple(name for name, device in self.devices.items() if not device.grid_export),
        )

    @cached_property
    def safe_ranges(self) -> Mapping[str, SafeRange]:
        """Those of the devices on this box, by the site file's own limits."""
        limits_kw = (math.inf, math.inf) if self.grid.islanded else self.grid.limits_kw
        return safe_ranges({name: one.supply for name, one in self.owned.items()}, *limits_kw)

    @property
    def meters(self) -> dict[str, FieldConfig]:
        """Those that the site has, by their key in `[grid]`."""
        both = {"field": self.meter, "forming_field": self.forming_meter}
        return {key: meter for key, meter in both.items() if meter}

    def public(self) -> "Site":
        """The site as the coordinator gets it."""
        unmetered = {
            name: UnmeteredDevice(
                one.series[one.flow_key],
                1 if one.role is Role.SOURCE else -1,
                one.model.kvar_per_kw,
            )
            for name, one in self.owned.items()
            if one.flow_key and not (one.field or one.forecast)
        }
        return replace(self, owned={}, unmetered=unmetered or self.unmetered)

    def step_start(self, when: float) -> float:
        return self.origin + math.floor((when - self.origin) / self.step_s) * self.step_s

    def horizon(self, start: float, steps: int | None = None) -> Horizon:
        return Horizon(start, self.step_s, self.steps if steps is None else steps, self.zone)

    def all_series(self) -> dict[str, Series]:
        """Every series that this box reads, by its key in the site file."""
        found = {f"grid.{key}": series for key, series in self.prices.items()}
        found |= {"commitment.committed_kw": self.committed_kw} if self.committed_kw else {}
        for name, device in self.owned.items():
            found |= {f"devices.{name}.{key}": one for key, one in device.all_series().items()}
        return found

    def show(self, when: float) -> str:
        return f"{datetime.fromtimestamp(when, self.zone):%Y-%m-%d %H:%M %Z}"
