"""What a protocol must do. The rules that hold for all of them are in `guard`."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from device_adapters.connections import Connections
from device_adapters.interface import Limits, Reading, Role, Setpoint
from device_adapters.originals import Originals
from device_adapters.registers.map import RegisterMap
from device_adapters.settings import FieldSettings

MODBUS_KEYS = frozenset(
    {"unit_id", "reading_sign", "setpoint_sign", "connect_delay_s", "request_gap_s", "rating_kw"}
)
NO_TIMER = (
    "has no revert timer: a crash or a lost link leaves its last setpoint in force; "
    "if that is unsafe, set a fallback on the device itself"
)
STANDING_LIMIT = "has a standing limit"
NO_RATING = "give its rating as rating_kw in its field, from the device's nameplate"
_REFRESHES_PER_TIMER = 3
"""So that one refresh can fail without the device letting go."""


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
        """The setpoint is finite and within every rating. Says whether it went on the wire."""
        ...

    async def release(self) -> None: ...

    def retry_now(self) -> None:
        """Let the next request go out, whatever the back-off."""
        ...

    def disconnect(self) -> None: ...


@dataclass(frozen=True)
class Setup:
    """All that a driver is made from."""

    config: FieldSettings
    role: Role
    limits: Limits
    register_map: RegisterMap | None
    """As `check_setup` gave it."""
    connections: Connections
    originals: Originals
    clock: Callable[[], float] = time.monotonic
    """The seconds by which writes are refreshed and paced. A simulation gives its own."""


@dataclass(frozen=True)
class FieldProtocol:
    """One protocol's entry in the registry."""

    name: str
    keys: frozenset[str]
    """Of the `field` keys that only some protocols take, those that this one does."""
    open: Callable[[Setup], Driver]
    roles: frozenset[Role] = frozenset(Role)
    check_table: Callable[[FieldSettings], None] = lambda config: None
    """Raises ValueError, with the cure, if the table lacks something."""
    check_setup: Callable[[FieldSettings, Role, Limits], RegisterMap | None] = lambda *_: None
    """Raises `SetupError` if it cannot serve this device. Gives the map, if there is one."""
