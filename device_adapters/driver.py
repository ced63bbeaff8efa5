"""What a protocol must do. The rules that hold for all of them are in `guard`."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, runtime_checkable

from device_adapters.config import FieldConfig
from device_adapters.interface import Limits, Reading, Role, Setpoint
from device_adapters.originals import Originals
from device_adapters.settings import FieldSettings
from device_adapters.shared import Shared

NO_TIMER = (
    "has no revert timer: a crash or a lost link leaves its last setpoint in force; "
    "if that is unsafe, set a fallback on the device itself"
)
STANDING_LIMIT = "has a standing limit"
NO_RATING = "give its rating as rating_kw in its field, from the device's nameplate"
_REFRESHES_PER_TIMER = 3
"""So that one refresh can fail without the device letting go."""
_Config = TypeVar("_Config", bound=FieldConfig)


def size_kw(limits: Limits) -> float:
    """The most power within these limits, either way, or zero if they have no bound."""
    return max((abs(kw) for kw in (limits.min_kw, limits.max_kw) if math.isfinite(kw)), default=0.0)


def rated_kw(config: FieldSettings, limits: Limits) -> float:
    """The power that the site file calls 100%, or zero. The peak of a series is no rating."""
    return config.rating_kw or (0.0 if limits.peak_is_typed else size_kw(limits))


def refresh_s(timer_s: float, config: FieldSettings) -> float:
    """How often a setpoint that has not changed is written again."""
    return max(timer_s / _REFRESHES_PER_TIMER, min(config.min_write_interval_s, timer_s / 2))


def standing_limit_in(warnings: Iterable[str]) -> str | None:
    """What a source's warnings say of a limit that it was found under, without the advice."""
    return next((one.partition(",")[0] for one in warnings if one.startswith(STANDING_LIMIT)), None)


class Driver(Protocol):
    """One device's reads and writes in its own protocol."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    async def describe(self) -> str:
        """What the device is and how it would be driven, in a few words."""
        ...

    async def ratings(self) -> Limits:
        """What the device says of itself, in the site's sign."""
        ...

    async def read(self) -> Reading: ...

    async def write(self, setpoint: Setpoint) -> bool:
        """Hold a finite setpoint that is within every rating. True if it went on the wire."""
        ...

    async def release(self) -> None: ...

    def retry_now(self) -> None:
        """Let the next request go out, whatever the back-off."""
        ...

    def disconnect(self) -> None: ...


@runtime_checkable
class DialsIn(Protocol):
    """A driver whose device makes the connection, and so may not be there for a first read."""

    async def await_contact(self) -> None:
        """Listen, and give the device a bounded time to turn up. A read then says if it did."""
        ...


@dataclass(frozen=True)
class Setup(Generic[_Config]):
    """All that a driver is made from."""

    config: _Config
    role: Role
    limits: Limits
    shared: Shared
    originals: Originals
    clock: Callable[[], float] = time.monotonic
    """The seconds by which writes are refreshed and paced. A simulation gives its own."""


@dataclass(frozen=True)
class Fit(Generic[_Config]):
    """How a `field` table serves one device, as far as is known without asking the device."""

    config: _Config
    """The table, with the protocol's defaults for this device."""
    is_only_read: bool = False
    """There is no way to drive the device."""
    is_counted: bool = False
    """The device is driven and reports no power, like a plain relay."""
    reads_grid: bool = False
    """As a meter, it reads the grid's power and not the unit's own."""
    limits_current: bool = False
    """It is a charge point whose setpoint is a current, as `charging` describes."""
    fallback_a: float | None = None
    """The current that such a charge point offers once setpoints cease, if that is known."""


@dataclass(frozen=True)
class FieldProtocol(Generic[_Config]):
    """One protocol: the class of its `field` tables, and what makes its drivers."""

    config: type[_Config]
    open: Callable[[Setup[_Config]], Driver]
    roles: frozenset[Role] = frozenset(Role)
    fit: Callable[[_Config, Role, Limits, str], Fit[_Config]] = lambda config, *_: Fit(config)
    """Raises `SetupError` if it cannot serve a device. The last argument is the url as typed."""
