"""What a protocol must do. The rules that hold for all of them are in `guard`."""

from typing import Protocol

from device_adapters.interface import Limits, Reading, Setpoint

REFRESHES_PER_TIMER = 3
"""So that one refresh can fail without the device letting go."""
NO_TIMER = (
    "has no revert timer: if the gateway or the link fails, it keeps its last setpoint; "
    "set a fallback on the device itself"
)


class Driver(Protocol):
    @property
    def warnings(self) -> tuple[str, ...]: ...

    async def describe(self) -> str:
        """What the device is and how it would be driven, in a few words."""
        ...

    async def ratings(self) -> Limits:
        """What the device says of itself, in the site's sign."""
        ...

    async def read(self) -> Reading: ...

    async def write(self, setpoint: Setpoint) -> None:
        """The setpoint is finite and within every rating."""
        ...

    async def release(self) -> None: ...

    def retry_now(self) -> None:
        """Let the next request go out, whatever the back-off."""
        ...

    def disconnect(self) -> None: ...
