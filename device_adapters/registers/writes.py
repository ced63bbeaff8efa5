"""The `[write]` table of a map: the registers that drive a device, and hand it back."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from device_adapters.charging import LEAST_A
from device_adapters.registers.measured import Measured
from device_adapters.registers.register import Addresses, KeyProblem, MapTable, Register, Scaled

_SETPOINTS = ["p_kw"], ["deliver_kw", "take_kw"], ["current_a"]
_CHARGE_POINT_KEYS = {
    *("settings", "current_a", "fallback_a", "run", "enable", "timer", "heartbeat"),
    *("release_by_silence", "unreadable_in_standby"),
}


class Writable(Register):
    """A register that is written."""

    table: Literal["holding", "coil"] = "holding"
    persistent: bool = False
    refresh: bool = True
    readable: bool = True

    @property
    def is_refreshed(self) -> bool:
        return self.refresh and not self.persistent


class Restorable(Writable):
    """A register that a release gives a set value, or the one that was found in it."""

    release: float | None = None
    restore: bool = False

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if self.restore and not self.readable:
            raise ValueError("what cannot be read cannot be restored; remove restore or readable")
        return self


class Power(Restorable, Scaled):
    """A register that takes a setpoint."""

    percent: bool = False
    least_kw: float = Field(default=0.0, ge=0)
    split: Addresses = Field(default=[])
    """More registers like it. Each gets an equal share."""

    @cached_property
    def other_parts(self) -> tuple[Register, ...]:
        return self._like(self.split)

    def kw_per_count(self, rated_kw: float) -> float:
        return self.scale * self.sign * (rated_kw / 100 if self.percent else 1.0)

    def _raw_values(self) -> Iterator[float | None]:
        yield self.release


class Fallback(Power):
    """A register with the limit that the device keeps to once its timer has run out."""

    persistent: bool = True

    @model_validator(mode="after")
    def _can_be_put_back(self) -> Self:
        if not self.restore and self.release is None:
            raise ValueError("nothing puts it back; add restore = true, or a release value")
        return self


class Current(Restorable):
    """A register that takes the current that a charge point offers in each phase."""

    table: Literal["holding"] = "holding"
    scale: float = Field(default=1.0, ge=1e-12, le=1.0)
    """Amps a count."""
    most_a: float = Field(default=80.0, ge=LEAST_A)
    """The most that it accepts. No car is offered more than 80 A on AC."""

    def counts(self, amps: float) -> float:
        """The raw value of a current: rounded down, but never from 6 A to less."""
        counts = min(amps, self.most_a) / self.scale
        if self.is_float or not amps:
            return counts
        return max(math.floor(counts + 1e-6), math.ceil(LEAST_A / self.scale - 1e-6))

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.release, self.counts(LEAST_A))


class FallbackCurrent(Current):
    """A register with the current that a charge point offers once its timer has run out."""

    persistent: bool = True


class Setting(Restorable):
    """A register that must hold one value while the device is driven."""

    value: float
    persistent: bool = True
    when: Literal["deliver", "take"] | None = None
    mask: int | None = Field(default=None, ge=1, le=0xFFFF)
    optional: bool = False

    def merged(self, raw: float, present: float | None) -> float:
        """With the bits outside its mask as they are."""
        if self.mask is None or present is None:
            return raw
        return int(present) & ~self.mask | int(raw) & self.mask

    def is_set(self, present: float) -> bool:
        return self.pack(self.merged(self.value, present)) == self.pack(present)

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.value, self.release)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.release == self.value:
            raise ValueError("value and release must differ; correct one")
        if self.mask is not None:
            if self.type != "uint16" or self.is_bit or not self.readable:
                raise ValueError("mask needs a uint16 that can be read; remove it")
            if (int(self.value) | int(self.release or 0)) & ~self.mask:
                raise ValueError("value or release has bits outside mask; give them in place")
        return self


class Switch(Writable):
    """A register that turns remote control on and off."""

    on: int = 1
    off: int = 0

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.on, self.off)

    @model_validator(mode="after")
    def _two_states(self) -> Self:
        if self.on == self.off:
            raise ValueError("on and off must differ; correct one")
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
    release: int | None = None
    """A code that also ends remote control. Without one, a release writes `idle`."""

    @property
    def released(self) -> int:
        return self.idle if self.release is None else self.release

    def code(self, kw: float) -> int:
        return self.idle if kw == 0 else self.deliver if kw > 0 else self.take

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.deliver, self.take, self.idle, self.release)

    @model_validator(mode="after")
    def _two_ways(self) -> Self:
        if self.deliver == self.take:
            raise ValueError("deliver and take must differ; correct one")
        if self.release in (self.deliver, self.take, self.idle):
            raise ValueError("release must differ from deliver, take and idle; correct it")
        return self


class Timer(Restorable):
    """A register that takes the revert time."""

    table: Literal["holding"] = "holding"
    scale: float = Field(default=1.0, ge=1e-12, le=1e12)
    off: int = 0
    """The value with which a setpoint never lapses."""
    least_s: float = Field(default=0.0, ge=0)
    most_s: float | None = Field(default=None, ge=1)

    def _raw_values(self) -> Iterator[float | None]:
        yield from (self.off, self.release)


class Heartbeat(Register):
    """A register that must keep changing while the device is driven."""

    table: Literal["holding", "coil"] = "holding"
    max: int = Field(default=1, ge=1)

    def _raw_values(self) -> Iterator[float | None]:
        yield self.max


class FeedInPower(Scaled):
    """A register with the most that an inverter lets the site export."""

    table: Literal["holding"] = "holding"
    sign: Literal[1] = 1


class FeedIn(MapTable):
    """An inverter's stored limit on the site's export, which it keeps by a meter of its own."""

    limit: FeedInPower
    switch: Switch

    @cached_property
    def registers(self) -> dict[str, Register]:
        """Its two registers, by their keys within `[write]`."""
        return {"feed_in.limit": self.limit, "feed_in.switch": self.switch}


class Writes(MapTable):
    """The `[write]` table."""

    settings: dict[str, Setting] = Field(default={}, max_length=32)
    p_kw: Power | None = None
    deliver_kw: Power | None = None
    take_kw: Power | None = None
    current_a: Current | None = None
    q_kvar: Power | None = None
    direction: Direction | None = None
    enable: Switch | None = None
    q_enable: Switch | None = None
    run: Run | None = None
    timer: Timer | None = None
    fallback: Fallback | None = None
    fallback_a: FallbackCurrent | None = None
    heartbeat: Heartbeat | None = None
    feed_in: FeedIn | None = None
    offset_kw: Measured | None = None
    """A power that the setpoint's register covers beside the device's own."""
    split_count: Measured | None = None
    """How many of a split setpoint's registers are in use. Zero stands for all."""
    includes_battery: bool = False
    """A hybrid's limit caps the sum of the sun's power and the battery's."""
    release_by_silence: bool = False
    unreadable_in_standby: bool = False

    @cached_property
    def registers(self) -> dict[str, Register]:
        """The registers that are written with a setpoint, by their keys within the table."""
        settings = {f"settings.{name}": setting for name, setting in self.settings.items()}
        values = ((name, getattr(self, name)) for name in Writes.model_fields)
        return settings | {name: r for name, r in values if isinstance(r, Writable | Heartbeat)}

    @cached_property
    def all_written(self) -> dict[str, Register]:
        """Its `registers`, or else those of its feed-in limit."""
        return self.feed_in.registers if self.feed_in else self.registers

    @cached_property
    def inputs(self) -> dict[str, Measured]:
        """The readings that each setpoint is worked out from."""
        return {name: r for name in ("offset_kw", "split_count") if (r := getattr(self, name))}

    @cached_property
    def powers(self) -> dict[str, Power]:
        """The one register of active power, or the two."""
        names = ("p_kw", "deliver_kw", "take_kw")
        return {name: power for name in names if (power := getattr(self, name))}

    @cached_property
    def setpoints(self) -> dict[str, Power | Current]:
        """Its `powers`, or a charge point's current."""
        return {"current_a": self.current_a} if self.current_a else {**self.powers}

    @property
    def has_switch(self) -> bool:
        """Something beside the setpoint hands the device back."""
        modes = (s for s in self.settings.values() if s.release is not None and not s.when)
        is_direction = self.direction is not None and self.direction.release is not None
        return bool(self.enable or is_direction or any(modes) or self.release_by_silence)

    @model_validator(mode="after")
    def _suits_a_charge_point(self) -> Self:
        if not self.current_a:
            if self.fallback_a:
                raise KeyProblem(("fallback_a",), "it needs [write.current_a]; for kW use fallback")
            return self
        if strange := sorted(self.model_fields_set - _CHARGE_POINT_KEYS):
            raise KeyProblem((strange[0],), "it does not go with current_a; remove one of them")
        for name, register in self.registers.items():
            is_put_back = getattr(register, "release", None) is not None
            if self.fallback_a and (is_put_back or getattr(register, "restore", False)):
                raise KeyProblem(
                    tuple(name.split(".", 1)),
                    "a release leaves fallback_a and puts nothing back; remove release and restore",
                )
        if self.run and self.run.release is None and not (self.fallback_a or self.has_switch):
            raise KeyProblem(("run",), "a release could leave it paused; give it a release value")
        return self

    @model_validator(mode="after")
    def _can_be_driven(self) -> Self:
        if self.feed_in and self.model_fields_set != {"feed_in"}:
            raise KeyProblem(("feed_in",), "it stands in for a setpoint; remove the other keys")
        if not (self.feed_in or list(self.setpoints) in _SETPOINTS):
            raise ValueError(
                "the setpoint is unclear; give p_kw, or else both deliver_kw and take_kw, "
                "or for a charge point current_a"
            )
        for name, power in self.powers.items():
            if name != "p_kw" and (power.sign < 0 or power.is_bit):
                raise KeyProblem((name,), "it takes a magnitude; remove its sign, or its table")
            if power.is_bit and power.split:
                raise KeyProblem((name,), "a coil cannot take a share; remove split")
        stays = (one.release is None and not one.restore for one in self.setpoints.values())
        if not (self.has_switch or self.fallback_a) and any(stays):
            raise ValueError(
                "nothing hands the device back to its own control; add [write.enable], or give "
                f"{' and '.join(self.setpoints)}, direction or a setting a release value"
            )
        owners: dict[object, str] = {}
        for name, register in self.all_written.items():
            for at in (at for part in register.parts for at in part.addresses):
                if (place := (register.unit, register.table, at)) in owners:
                    text = f"{owners[place]} and {name} share address {at}; correct one"
                    raise KeyProblem(tuple(name.split(".", 1)), text)
                owners[place] = name
        return self

    @model_validator(mode="after")
    def _can_let_go_of_reactive(self) -> Self:
        if self.q_kvar and self.q_enable is None and self.q_kvar.release is None:
            raise KeyProblem(("q_kvar",), "add [write.q_enable], or give q_kvar a release value")
        if self.q_enable and self.q_kvar is None:
            raise KeyProblem(("q_enable",), "it needs [write.q_kvar]; add that, or remove it")
        if self.q_kvar and (self.q_kvar.is_bit or self.q_kvar.restore):
            raise KeyProblem(("q_kvar",), "it cannot be a coil, or be restored; remove that key")
        return self
