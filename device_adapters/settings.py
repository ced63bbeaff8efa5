"""The keys of a `field` table that the code shared by all protocols reads."""

from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from device_adapters.address import Address
from device_adapters.charging import LEAST_A

_LONGEST_REVERT_S = 8 * 3600
_LONGEST_TIMEOUT_S = 60
_MOST_LEVELS = 256


def _seconds(value: object, info: ValidationInfo) -> object:
    parse = (info.context or {}).get("parse_duration")
    return parse(value) if parse else value


def _a_sign(sign: int) -> int:
    if sign not in (1, -1):
        raise ValueError("must be 1, or -1 for a device that counts the other way")
    return sign


def _can_be_offered(amps: float) -> float:
    if 0 < amps < LEAST_A:
        raise ValueError(f"no car takes less than {LEAST_A:g} A; give at least that, or 0")
    return amps


Amps = Annotated[float, Field(ge=0, le=1000), AfterValidator(_can_be_offered)]
Seconds = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]
Sign = Annotated[int, AfterValidator(_a_sign)]


class FieldSettings(BaseModel):
    """Where a field device is, and how it is read and driven."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    protocol: str
    url: str
    revert_after_s: Seconds = Field(default=60.0, alias="revert_after")
    timeout_s: Seconds = Field(default=2.0, alias="timeout")
    poll_interval_s: Seconds = Field(default=0.0, alias="poll_interval")
    """The least time between two readings, and between two writes of one setpoint."""
    min_write_interval_s: Seconds = Field(default=0.0, alias="min_write_interval")
    dead_band_kw: float = Field(default=0.0, ge=0)
    """A site file's default depends on the device's size."""
    rating_kw: float | None = Field(default=None, gt=0)
    """The power that the device calls 100%, for a setpoint in percent."""
    reading_sign: Sign = 1
    levels_kw: tuple[float, ...] | None = Field(default=None, strict=False)
    """The powers that a switched load can take, as magnitudes, rising from zero."""
    min_dwell_s: Seconds = Field(default=5.0, alias="min_dwell")
    phases: tuple[int, ...] = Field(default=(1, 2, 3), strict=False)
    """The grid's phases that it is wired to, in the order of its own terminals."""

    def __hash__(self) -> int:
        return hash((self.protocol, self.url))  # A protocol's own key may hold a dict.

    @classmethod
    def parse_address(cls, url: str) -> Address:
        """The address in one of this protocol's urls. Raises `ValueError`, with the cure."""
        raise NotImplementedError

    @property
    def address(self) -> Address:
        return self.parse_address(self.url)

    @property
    def place(self) -> str:
        """Where the device is, in words for a message."""
        return self.url

    @property
    def identity(self) -> tuple[object, ...]:
        """What two tables have in common if, in one role, they are the same device."""
        return (self.url,)

    @field_validator("revert_after_s")
    @classmethod
    def _revert_in_range(cls, seconds: float) -> float:
        if not 1 <= seconds <= _LONGEST_REVERT_S or seconds % 1:
            raise ValueError('must be whole seconds from "1s" to "8h", as devices count them')
        return seconds

    @field_validator("timeout_s")
    @classmethod
    def _timeout_in_range(cls, seconds: float) -> float:
        if not 0.01 <= seconds <= _LONGEST_TIMEOUT_S:
            raise ValueError('must be from "10ms" to "60s"')
        return seconds

    @field_validator("phases")
    @classmethod
    def _distinct_phases(cls, phases: tuple[int, ...]) -> tuple[int, ...]:
        if not phases or len(set(phases) & {1, 2, 3}) < len(phases):
            raise ValueError("list some of 1, 2 and 3, each once, as in phases = [2, 3, 1]")
        return phases

    @field_validator("levels_kw")
    @classmethod
    def _rising_from_zero(cls, levels: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if levels is None:
            return None
        rising = tuple(sorted({0.0, *levels}))
        if rising[0] < 0 or not 2 <= len(rising) <= _MOST_LEVELS:
            raise ValueError(
                f"list 2 to {_MOST_LEVELS} powers as magnitudes, as in levels_kw = [0, 5, 10]"
            )
        return rising
