"""The format of a register map, and the part of one that serves a device."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, PrivateAttr, field_validator, model_validator

from device_adapters.electrical import swap_counters
from device_adapters.interface import Role
from device_adapters.modbus import codec
from device_adapters.modbus.config import LONGEST_CONNECT_DELAY_S, LONGEST_REQUEST_GAP_S, UnitId
from device_adapters.registers.measured import Measured, Refusal
from device_adapters.registers.register import KeyProblem, MapTable, Register
from device_adapters.registers.writes import Writes
from device_adapters.toml_places import Key

FLAGS = ("asleep", "fault")
"""Readings that tell a state, and are not passed on as values."""
KINDS = {
    Role.STORAGE: "battery",
    Role.SOURCE: "pv",
    Role.GENERATOR: "generator",
    Role.LOAD: "load",
    Role.METER: "meter",
}
RATINGS = ("capacity_kwh", "max_charge_kw", "max_discharge_kw")
"""The readings under `[info]` that a site file is compared with."""
ALLOWANCES = ("allowed_charge_kw", "allowed_discharge_kw")
"""The readings under `[info]` that bound each setpoint, as a battery's management sets them."""
RATING = "rating_kw"
"""The reading under `[info]` that a percentage refers to."""
_USUAL_READINGS = (
    *("p_kw", "q_kvar", "soc", "available_kw", "demand_kw", "temperature_c", "ambient_c"),
    *("plugged_in", "breaker_closed", *FLAGS),
)
_Readings = Annotated[dict[str, Measured], Field(max_length=200)]
_Seconds = Annotated[float, Field(ge=1, le=86400)]
_Interval = Annotated[float, Field(ge=0, le=14400)]


def known_ratings(info: Mapping[str, float]) -> list[float | None]:
    """In the order of `RATINGS`. Devices also use zero for one that they do not know."""
    return [info[key] if info.get(key, 0) > 0 else None for key in RATINGS]


class Defaults(MapTable):
    """The `[defaults]` table: keys of a `field` table, for one that leaves them out."""

    port: int | None = Field(default=None, ge=1, le=0xFFFF)
    unit_id: UnitId | None = None
    unit_ids: dict[str, UnitId] = Field(default={}, max_length=16)
    timeout_s: float | None = Field(default=None, ge=0.01, le=60)
    connect_delay_s: float | None = Field(default=None, ge=0, le=LONGEST_CONNECT_DELAY_S)
    request_gap_s: float | None = Field(default=None, ge=0, le=LONGEST_REQUEST_GAP_S)
    poll_interval_s: _Interval | None = None
    min_write_interval_s: _Interval | None = None


class Pv(MapTable):
    """The `[pv]` table of a hybrid inverter. Each key but these is a reading."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Measured] = Field(init=False)

    info: _Readings = Field(default={})
    write: Writes | None = None
    min_write_interval_s: _Interval | None = None
    """The default for the PV, in place of the battery's under `[defaults]`."""

    @property
    def read(self) -> dict[str, Measured]:
        return self.__pydantic_extra__

    @model_validator(mode="after")
    def _has_readings(self) -> Self:
        if not self.read and self.model_fields_set:
            raise ValueError("it has no reading; add [pv.p_kw]")
        _check_names(self.read)
        _check_names(self.info, "info")
        return self


class RegisterMap(MapTable):
    """A whole map file."""

    description: str = ""
    notes: list[str] = Field(default=[], max_length=32)
    kind: Literal["battery", "pv", "generator", "load", "meter", "ev"] | None = None
    watchdog_s: _Seconds | None = None
    refresh_s: _Seconds | None = None
    single_writes: bool = False
    max_gap: int = Field(default=0, ge=0, le=codec.MOST_PER_READ)
    max_read: int = Field(default=codec.MOST_PER_READ, ge=2, le=codec.MOST_PER_READ)
    defaults: Defaults = Defaults()
    read: _Readings = Field(min_length=1)
    info: _Readings = Field(default={})
    refuse: dict[str, Refusal] = Field(default={}, max_length=16)
    pv: Pv | None = None
    grid: _Readings = Field(default={})
    write: Writes | None = None
    _battery: "RegisterMap | None" = PrivateAttr(default=None)

    @property
    def battery(self) -> "RegisterMap | None":
        """The map of the battery that this one's limit includes, if it does."""
        return self._battery

    @property
    def has_timer(self) -> bool:
        return bool(self.watchdog_s or (self.write and self.write.timer))

    @property
    def limits_current(self) -> bool:
        return bool(self.write and self.write.current_a)

    @property
    def is_released_by_silence(self) -> bool:
        """Whether a release writes nothing, and leaves the last setpoint until a timer ends."""
        return bool(self.write and self.write.release_by_silence)

    def kind_in(self, role: Role) -> str:
        """The kind of device that it serves in this role."""
        is_charge_point = self.kind == "ev" or self.limits_current
        return "ev" if is_charge_point and role is Role.STORAGE else KINDS[role]

    @property
    def roles(self) -> list[Role]:
        """What it was written for. One with no `kind` is guessed from its registers."""
        guess = "battery" if "soc" in self.read else "generator" if self.write else "meter"
        kind = self.kind or ("ev" if self.limits_current else guess)
        own = [role for role in KINDS if self.kind_in(role) == kind]
        others = [Role.SOURCE] * bool(self.pv and self.pv.read) + [Role.METER] * bool(self.grid)
        return list(dict.fromkeys(own + others))

    def serving(self, role: Role) -> Self | None:
        """The map as a device in this role uses it. None if it has nothing for one."""
        if role is Role.SOURCE and self.pv and self.pv.read:
            return self._for_sun(self.pv)
        if role is Role.METER and self.grid:
            return self.model_copy(update={"read": self.grid, "info": {}, "write": None})
        if self.kind == "meter" and role not in (Role.METER, Role.STORAGE):
            # It counts what flows to its device as positive, and a device delivers the opposite.
            flipped = {
                name: one.model_validate(one.model_dump(exclude_unset=True) | {"sign": -one.sign})
                for name, one in self.read.items()
                if name in ("p_kw", "q_kvar") and one.bit is None and one.true_when is None
            }
            # Such power flows one way, so even a meter that is blind to direction will do.
            readings = swap_counters(self.read | flipped)
            return self.model_copy(update={"read": readings, "refuse": {}})
        if self.kind not in (None, self.kind_in(role)) and (self.kind, role) != ("ev", Role.LOAD):
            return None
        return self.model_copy(update={"write": None}) if role is Role.METER else self

    def _for_sun(self, pv: Pv) -> Self:
        defaults = self.defaults.model_copy(
            update={"min_write_interval_s": pv.min_write_interval_s}
        )
        tables = {"read": pv.read, "info": pv.info, "write": pv.write, "defaults": defaults}
        layout = self.model_copy(update=tables | {"watchdog_s": None, "refresh_s": None})
        layout._battery = self if pv.write and pv.write.includes_battery else None
        return layout

    def _tables(self) -> Iterator[tuple[Key, Mapping[str, Register]]]:
        """Each table of registers, with its key."""
        yield from (((name,), getattr(self, name)) for name in ("read", "info", "refuse", "grid"))
        if self.write:
            yield ("write",), self.write.all_written | self.write.inputs
        if pv := self.pv:
            yield from ((("pv",), pv.read), (("pv", "info"), pv.info))
            if pv.write:
                yield ("pv", "write"), pv.write.all_written | pv.write.inputs

    @field_validator("read", "info", "grid")
    @classmethod
    def _plain_names(cls, readings: dict[str, Measured]) -> dict[str, Measured]:
        _check_names(readings)
        return readings

    @model_validator(mode="after")
    def _units_are_known(self) -> Self:
        for table, registers in self._tables():
            for name, register in registers.items():
                for unit in (part.unit for part in register.parts):
                    if unit is not None and unit not in self.defaults.unit_ids:
                        raise KeyProblem(
                            (*table, *name.split(".", 1)),
                            f"there is no unit {unit!r:.70}; give its usual id under "
                            "[defaults], as in unit_ids = { inverter = 227 }",
                        )
        return self

    @model_validator(mode="after")
    def _each_fits_a_read(self) -> Self:
        for table, registers in self._tables():
            for name, register in registers.items():
                if (size := max(len(part.addresses) for part in register.parts)) > self.max_read:
                    text = f"it spans {size} registers, and max_read is {self.max_read}; raise that"
                    raise KeyProblem((*table, *name.split(".", 1)), text)
        return self

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.write and self.write.includes_battery:
            raise KeyProblem(("write", "includes_battery"), "it is a key of [pv.write]; move it")
        self._check_writes(("write",))
        if self.pv and self.pv.write:
            if self.pv.write.includes_battery and "p_kw" not in self.read:
                text = "it needs the battery's power; add [read.p_kw]"
                raise KeyProblem(("pv", "write", "includes_battery"), text)
            self._for_sun(self.pv)._check_writes(("pv", "write"))
        return self

    def _check_writes(self, key: Key) -> None:
        if (writes := self.write) is None:
            return
        if writes.timer and self.watchdog_s:
            raise KeyProblem(("watchdog_s",), "give [write.timer] or a fixed watchdog_s, not both")
        if self.watchdog_s and (self.refresh_s or 0) > self.watchdog_s / 2:
            raise KeyProblem(("refresh_s",), "must be at most half of watchdog_s; lower it")
        if (writes.fallback or writes.fallback_a) and not self.has_timer:
            text = "it acts only when a timer runs out; add [write.timer] or watchdog_s"
            raise KeyProblem((*key, "fallback" if writes.fallback else "fallback_a"), text)
        if writes.release_by_silence and not self.has_timer:
            text = "silence hands back only a device with a timer; add watchdog_s"
            raise KeyProblem((*key, "release_by_silence"), text)
        if writes.feed_in and not ("p_kw" in self.read and "p_kw" in self.grid):
            text = "it needs the power of the PV and of the grid; add p_kw for each"
            raise KeyProblem((*key, "feed_in"), text)
        by_command = writes.direction and writes.direction.is_refreshed
        # In a pause, a charge point's `run` is written in place of its current.
        pause = {"run": writes.run} if writes.current_a and writes.run else {}
        for name, power in (*writes.setpoints.items(), *pause.items()):
            if self.has_timer and not (power.is_refreshed or by_command or writes.heartbeat):
                raise KeyProblem(
                    (*key, name),
                    "it is never refreshed, so the timer would run out; add [write.heartbeat], "
                    "or remove persistent and refresh",
                )


def _check_names(readings: Mapping[str, Measured], *table: str) -> None:
    for name in readings:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name):
            cure = "name it in lower case, digits and underscores, as in p_kw or soc"
            raise KeyProblem((*table, name), f"{name!r:.70} cannot be a reading; {cure}")
        # Any name is allowed, so a slip would silently lose the reading that was meant.
        absent = [usual for usual in _USUAL_READINGS if usual not in readings]
        if close := difflib.get_close_matches(name, absent, n=1, cutoff=0.85):
            raise KeyProblem(
                (*table, name),
                f"{name} is not a known reading; did you mean {close[0]}? "
                "If not, give it a name less like that",
            )
