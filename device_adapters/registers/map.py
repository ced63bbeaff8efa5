"""The format of a register map."""

import difflib
import math
import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from device_adapters.modbus import codec
from device_adapters.modbus.codec import NumberType, Table, Words

FLAGS = ("asleep", "fault")
"""Readings that tell a state, and are not passed on as values."""
_MOST_READINGS = 200
_USUAL_READINGS = (
    *("p_kw", "q_kvar", "soc", "available_kw", "demand_kw", "temperature_c", "ambient_c"),
    *("plugged_in", "breaker_closed", *FLAGS),
)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Register(_Table):
    """A number's place and type."""

    address: int = Field(ge=0, le=0xFFFF)
    table: Table = "holding"
    type: NumberType = "uint16"
    word_order: Literal["big", "little"] = "big"

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + codec.size(self.type))

    def pack(self, raw: float) -> Words:
        words = (int(bool(raw)),) if self.is_bit else codec.encode(raw, self.type)
        return words if self.word_order == "big" else words[::-1]

    def unpack(self, words: Words) -> float:
        return codec.decode(words if self.word_order == "big" else words[::-1], self.type)

    def _raw_values(self) -> Iterator[float | None]:
        """The numbers in the map that this register must be able to hold."""
        yield from ()

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.is_bit and self.type != "uint16":
            raise ValueError(f'table = "{self.table}" holds single bits; remove type')
        if self.addresses[-1] > 0xFFFF:
            raise ValueError(f"a {self.type} at {self.address} runs past address 65535")
        low, high = (0, 1) if self.is_bit else codec.bounds(self.type)
        for raw in self._raw_values():
            if raw is not None and not low <= raw <= high:
                raise ValueError(
                    f"{raw:.10g} does not fit the register, which holds {low:.10g} to "
                    f"{high:.10g}; correct it or the type"
                )
        return self


class _Scaled(Register):
    scale: float = Field(default=1.0, gt=0)
    sign: Literal[1, -1] = 1


class Measured(_Scaled):
    """A register under `[read]`."""

    offset: float = 0.0
    invalid: list[float] = []
    bit: int | None = Field(default=None, ge=0, le=63)
    true_when: list[int] | None = Field(default=None, min_length=1)

    def value(self, words: Words) -> float | None:
        raw = self.unpack(words)
        if raw in self.invalid or not math.isfinite(raw):
            return None
        if self.bit is not None:
            return float(int(raw) >> self.bit & 1)
        if self.true_when is not None:
            return float(raw in self.true_when)
        value = raw * self.scale * self.sign + self.offset
        return value if math.isfinite(value) else None

    def _raw_values(self) -> Iterator[float | None]:
        yield from (*self.invalid, *(self.true_when or ()))

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        scaled = bool({"scale", "sign", "offset"} & self.model_fields_set)
        if scaled + (self.bit is not None) + (self.true_when is not None) > 1:
            raise ValueError("give only one of bit, true_when, and scale with sign and offset")
        bits = 1 if self.is_bit else 16 * len(self.addresses)
        if self.bit is not None and (self.bit >= bits or self.type.startswith("float")):
            raise ValueError(
                f"this register has no bit {self.bit}; bits of an integer count from 0"
            )
        return self


class Writable(Register):
    """A register under `[write]`."""

    table: Literal["holding", "coil"] = "holding"
    persistent: bool = False
    readable: bool = True


class Power(Writable, _Scaled):
    """A register that takes a setpoint."""

    percent: bool = False
    least_kw: float = Field(default=0.0, ge=0)
    release: float | None = None

    def kw_per_count(self, rated_kw: float) -> float:
        return self.scale * self.sign * (rated_kw / 100 if self.percent else 1.0)

    def _raw_values(self) -> Iterator[float | None]:
        yield self.release


class Switch(Writable):
    """A register that turns remote control on and off."""

    on: int = 1
    off: int = 0

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.on, self.off)

    @model_validator(mode="after")
    def _two_states(self) -> Self:
        if self.on == self.off:
            raise ValueError("on and off must differ")
        return self


class Run(Switch):
    """A register that starts and stops the device. With no `release`, a release leaves it be."""

    release: int | None = None

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.on, self.off, self.release)


class Direction(Writable):
    """A register that chooses between delivering and taking power."""

    deliver: int
    take: int
    idle: int

    def code(self, kw: float) -> int:
        return self.idle if kw == 0 else self.deliver if kw > 0 else self.take

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.deliver, self.take, self.idle)

    @model_validator(mode="after")
    def _two_ways(self) -> Self:
        if self.deliver == self.take:
            raise ValueError("deliver and take must differ")
        return self


class Timer(Writable):
    """A register that takes the revert time."""

    table: Literal["holding"] = "holding"
    scale: float = Field(default=1.0, gt=0)


class Heartbeat(Register):
    """A register that must keep changing while the device is driven."""

    table: Literal["holding", "coil"] = "holding"
    max: int = Field(default=1, ge=1)

    def _raw_values(self) -> Iterator[float | None]:
        yield self.max


class Writes(_Table):
    """The `[write]` table."""

    p_kw: Power
    q_kvar: Power | None = None
    direction: Direction | None = None
    enable: Switch | None = None
    q_enable: Switch | None = None
    run: Run | None = None
    timer: Timer | None = None
    heartbeat: Heartbeat | None = None

    @property
    def registers(self) -> dict[str, Register]:
        return {name: register for name, register in self if register is not None}

    @model_validator(mode="after")
    def _can_let_go(self) -> Self:
        if self.enable is None and self.p_kw.release is None:
            raise ValueError(
                "nothing hands the device back to its own control; add [write.enable], "
                "or give p_kw a release value"
            )
        if self.q_kvar and self.q_enable is None and self.q_kvar.release is None:
            raise ValueError("add [write.q_enable], or give q_kvar a release value")
        if self.q_enable and self.q_kvar is None:
            raise ValueError("q_enable needs [write.q_kvar]; add that, or remove it")
        if self.q_kvar and self.q_kvar.is_bit:
            raise ValueError('q_kvar cannot be a coil; use table = "holding"')
        owners: dict[tuple[Table, int], str] = {}
        for name, register in self.registers.items():
            for address in register.addresses:
                if (other := owners.setdefault((register.table, address), name)) != name:
                    raise ValueError(f"{other} and {name} share address {address}; correct one")
        return self


class RegisterMap(_Table):
    """A whole map file."""

    description: str = ""
    watchdog_s: Annotated[float, Field(ge=1, le=86400)] | None = None
    single_writes: bool = False
    max_gap: int = Field(default=0, ge=0, le=codec.MOST_PER_READ)
    read: dict[str, Measured] = Field(min_length=1, max_length=_MOST_READINGS)
    write: Writes | None = None

    @field_validator("read")
    @classmethod
    def _plain_names(cls, readings: dict[str, Measured]) -> dict[str, Measured]:
        for name in readings:
            if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name):
                raise ValueError(
                    f"name {name!r} in lower case, digits and underscores, as in p_kw or soc"
                )
            # Any name is allowed, so a slip would silently lose the reading that was meant.
            absent = [usual for usual in _USUAL_READINGS if usual not in readings]
            if close := difflib.get_close_matches(name, absent, n=1, cutoff=0.85):
                raise ValueError(
                    f"{name} is not a known reading; did you mean {close[0]}? "
                    "If not, give it a name less like that"
                )
        return readings

    @model_validator(mode="after")
    def _one_timer(self) -> Self:
        if self.write is None:
            return self
        if self.write.timer and self.watchdog_s:
            raise ValueError("give [write.timer] or a fixed watchdog_s, not both")
        timed = self.write.timer or self.watchdog_s
        if timed and self.write.p_kw.persistent and self.write.heartbeat is None:
            raise ValueError(
                "a persistent p_kw is never refreshed, so the timer would run out; "
                "add [write.heartbeat], or remove persistent"
            )
        return self
