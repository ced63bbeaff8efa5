"""Reading and driving a device by its register map."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

from device_adapters.connections import Connections
from device_adapters.driver import MODBUS_KEYS, NO_TIMER, REFRESHES_PER_TIMER, FieldProtocol
from device_adapters.errors import RefusedError, SetupError
from device_adapters.interface import FieldError, Limits, Reading, Role, Setpoint
from device_adapters.modbus import codec
from device_adapters.modbus.codec import MOST_PER_READ, Table, Words
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.modbus.write_cache import RegisterWrite, WriteCache
from device_adapters.registers.loader import load_map
from device_adapters.registers.map import Power, Register, RegisterMap, Writable, Writes
from device_adapters.settings import FieldSettings

_BEAT_EVERY_S = 1.0
_ROUNDING = 1e-6


def rated_kw(limits: Limits) -> float:
    """What a percentage refers to."""
    return max((abs(kw) for kw in (limits.min_kw, limits.max_kw) if math.isfinite(kw)), default=0.0)


def check_fit(register_map: RegisterMap, config: FieldSettings, role: Role, limits: Limits) -> None:
    """Raise `SetupError` if the map cannot serve this device."""
    writes = register_map.write
    if role is Role.METER and "p_kw" not in register_map.read:
        raise SetupError(f"{config.map}: a meter needs [read.p_kw]; add it")
    if writes is None or role is Role.METER:
        return
    power = writes.p_kw
    if power.is_bit and len(config.levels_kw or ()) != 2:
        raise SetupError(
            f"{config.map}: write.p_kw switches a coil; give the power that it switches in the "
            "device's field table, as in levels_kw = [0, 3]"
        )
    if (power.percent or (writes.q_kvar and writes.q_kvar.percent)) and not rated_kw(limits):
        raise SetupError(
            f"{config.map}: percent needs the device's rating; give it in the site file"
        )
    if not power.is_bit and power.type.startswith("u") and writes.direction is None:
        sign = power.sign * config.setpoint_sign
        if role is Role.STORAGE and limits.min_kw < 0 < limits.max_kw:
            raise SetupError(
                f"{config.map}: write.p_kw is unsigned and storage flows both ways; "
                "give it a signed type, or add [write.direction]"
            )
        takes = role is Role.LOAD or (role is Role.STORAGE and limits.min_kw < 0)
        if takes != (sign < 0):
            raise SetupError(
                f"{config.map}: write.p_kw is unsigned, and a {role} has "
                f"{'negative' if takes else 'positive'} power; set sign = {-power.sign}"
            )
    if timer := writes.timer:
        counts = config.revert_after_s / timer.scale
        if not 1 <= counts <= codec.bounds(timer.type)[1]:
            raise SetupError(
                f"{config.map}: write.timer cannot hold {config.revert_after_s:g} s; "
                "change revert_after"
            )
    if register_map.watchdog_s and config.poll_interval_s > register_map.watchdog_s / 2:
        raise SetupError(
            f"{config.map}: poll_interval must be at most half of watchdog_s; lower it"
        )


@dataclass
class _Span:
    table: Table
    start: int
    stop: int
    registers: dict[str, Register]


def _plan_reads(registers: Mapping[str, Register], max_gap: int) -> list[_Span]:
    spans: list[_Span] = []
    for name, register in sorted(registers.items(), key=lambda r: (r[1].table, r[1].address)):
        start, stop = register.address, register.addresses.stop
        if not (
            spans
            and spans[-1].table == register.table
            and start <= spans[-1].stop + max_gap
            and stop <= spans[-1].start + MOST_PER_READ
        ):
            spans.append(_Span(register.table, start, stop, {}))
        spans[-1].stop = max(spans[-1].stop, stop)
        spans[-1].registers[name] = register
    return spans


class RegisterDriver:
    """The driver of one device with a register map."""

    def __init__(
        self,
        unit: ModbusUnit,
        register_map: RegisterMap,
        config: FieldSettings,
        role: Role,
        limits: Limits,
    ) -> None:
        self._unit = unit
        self._map = register_map
        self._config = config
        self._role = role
        self._rated_kw = rated_kw(limits)
        self._writes = None if role is Role.METER else register_map.write
        self._refresh_s = (register_map.watchdog_s or config.revert_after_s) / REFRESHES_PER_TIMER
        self._write_cache = WriteCache(
            unit, self._refresh_s, single_writes=register_map.single_writes
        )
        self._measured = _plan_reads(register_map.read, register_map.max_gap)
        written = self._writes.registers if self._writes else {}
        self._read_back = _plan_reads(
            {name: r for name, r in written.items() if isinstance(r, Writable) and r.readable},
            register_map.max_gap,
        )
        self._found: dict[str, Words] = {}
        self._beat, self._beat_at = 0, -math.inf
        self._direction: Words | None = None
        self._asleep = self._holds_reactive = self._lacks_reactive = self._lacks_run = False

    @property
    def warnings(self) -> tuple[str, ...]:
        writes = self._writes
        warnings = []
        if "p_kw" not in self._map.read:
            warnings.append("does not measure its power: its map has no [read.p_kw]")
        if self._role is Role.STORAGE and "soc" not in self._map.read:
            warnings.append("does not report its state of charge: its map has no [read.soc]")
        if writes is None and self._role is not Role.METER:
            warnings.append("can only be read: its map has no [write.p_kw]")
        if writes and not (writes.timer or self._map.watchdog_s):
            warnings.append(NO_TIMER)
        if writes and writes.p_kw.persistent:
            warnings.append("keeps its setpoint in flash, which each change of setpoint wears")
        if self._lacks_reactive:
            warnings.append("cannot set reactive power: its map has no [write.q_kvar]")
        if self._lacks_run:
            warnings.append("is stopped by a setpoint of zero alone: its map has no [write.run]")
        return (*warnings, *self._write_cache.warnings)

    async def describe(self) -> str:
        await self._fetch(self._read_back)
        name = " ".join(self._map.description.split()) or str(self._config.map)
        return f"{name}, driven at {self._writes.p_kw.address}" if self._writes else name

    async def ratings(self) -> Limits:
        return Limits()

    async def read(self) -> Reading:
        found = await self._fetch(self._measured)
        decoded = {name: self._map.read[name].value(words) for name, words in found.items()}
        values = {name: value for name, value in decoded.items() if value is not None}
        self._asleep = bool(values.pop("asleep", 0))
        code = values.pop("fault", 0)
        fault = f"the device reports fault {code:g}" if code else None
        if not -_ROUNDING <= (soc := values.get("soc", 0)) <= 1 + _ROUNDING:
            del values["soc"]
            fault = fault or f"soc reads {soc:g}, outside 0 to 1; check its scale in the map"
        elif "soc" in values:
            values["soc"] = min(max(soc, 0.0), 1.0)
        return Reading(values, self._asleep, fault)

    async def write(self, setpoint: Setpoint) -> None:
        if self._writes is None:
            raise FieldError(
                f"{self._config.map} has no [write.p_kw], so {self._unit} is not driven"
            )
        try:
            self._found = await self._fetch(self._read_back)
            await self._hold_active(self._writes, setpoint.p_kw, setpoint.run)
            await self._hold_reactive(self._writes, setpoint.q_kvar)
        except RefusedError:
            if not self._asleep:
                raise

    async def release(self) -> None:
        if (writes := self._writes) is None:
            return
        try:
            self._found = await self._fetch(self._read_back)
        except RefusedError:
            self._found = {}
        wanted = []
        if writes.p_kw.release is not None:
            wanted.append(self._wanted("p_kw", writes.p_kw, writes.p_kw.release))
        if writes.direction:
            wanted.append(self._wanted("direction", writes.direction, writes.direction.idle))
        if writes.run and writes.run.release is not None:
            wanted.append(self._wanted("run", writes.run, writes.run.release))
        if writes.enable:
            wanted.append(self._wanted("enable", writes.enable, writes.enable.off))
        self._direction = None
        await self._write_cache.let_go(wanted + self._reactive_release(writes))
        self._holds_reactive = False

    def retry_now(self) -> None:
        self._unit.retry_now()

    def disconnect(self) -> None:
        self._unit.disconnect()

    async def _hold_active(self, writes: Writes, kw: float, run: bool | None) -> None:
        """The timer goes first and the enable last, so no old value ever acts, and none untimed."""
        kw *= self._config.setpoint_sign
        if abs(kw) < writes.p_kw.least_kw:
            kw = 0.0
        first = []
        if timer := writes.timer:
            counts = math.floor(round(self._config.revert_after_s / timer.scale, 6))
            first.append(self._wanted("timer", timer, counts))
        if beat := writes.heartbeat:
            if time.monotonic() - self._beat_at >= min(_BEAT_EVERY_S, self._refresh_s):
                self._beat, self._beat_at = (self._beat + 1) % (beat.max + 1), time.monotonic()
            first.append(
                RegisterWrite(
                    "heartbeat", beat.address, beat.pack(self._beat), None, table=beat.table
                )
            )
        await self._write_cache.hold(first)
        wanted = []
        if writes.direction:
            direction = self._wanted("direction", writes.direction, writes.direction.code(kw))
            if direction.words != (direction.found or self._direction):
                # Through zero, so that the old power never flows in the new direction.
                await self._write_cache.let_go([self._power("p_kw", writes.p_kw, 0.0)])
                self._found.pop("p_kw", None)
            self._direction, kw = None, abs(kw) * writes.p_kw.sign
            wanted.append(direction)
        wanted.append(self._power("p_kw", writes.p_kw, kw))
        if writes.run and run is not None:
            wanted.append(self._wanted("run", writes.run, writes.run.on if run else writes.run.off))
        self._lacks_run |= run is not None and not writes.run and self._role is Role.GENERATOR
        if writes.enable:
            wanted.append(self._wanted("enable", writes.enable, writes.enable.on))
        await self._write_cache.hold(wanted)
        self._direction = wanted[0].words if writes.direction else None

    async def _hold_reactive(self, writes: Writes, kvar: float | None) -> None:
        if writes.q_kvar is None:
            self._lacks_reactive |= bool(kvar)
        elif kvar is None:
            await self._write_cache.let_go(self._reactive_release(writes))
            self._holds_reactive = False
        else:
            wanted = [self._power("q_kvar", writes.q_kvar, kvar * self._config.setpoint_sign)]
            if writes.q_enable:
                wanted.append(self._wanted("q_enable", writes.q_enable, writes.q_enable.on))
            self._holds_reactive = True
            await self._write_cache.hold(wanted)

    def _reactive_release(self, writes: Writes) -> list[RegisterWrite]:
        wanted = []
        if self._holds_reactive and writes.q_kvar and writes.q_kvar.release is not None:
            wanted.append(self._wanted("q_kvar", writes.q_kvar, writes.q_kvar.release))
        if self._holds_reactive and writes.q_enable:
            wanted.append(self._wanted("q_enable", writes.q_enable, writes.q_enable.off))
        return wanted

    def _power(self, name: str, register: Power, kw: float) -> RegisterWrite:
        step = register.kw_per_count(self._rated_kw)
        counts = kw / step + 0.0
        if not (register.is_bit or register.type.startswith("float")):
            # The nearest count, unless that lies beyond the rating.
            beyond = self._rated_kw and abs(round(counts) * step) > self._rated_kw * (1 + 1e-9)
            counts = math.trunc(counts) if beyond else counts
        return self._wanted(name, register, counts)

    def _wanted(self, name: str, register: Writable, raw: float) -> RegisterWrite:
        return RegisterWrite(
            name,
            register.address,
            register.pack(raw),
            self._found.get(name),
            persistent=register.persistent,
            is_setpoint=isinstance(register, Power),
            table=register.table,
        )

    async def _fetch(self, spans: list[_Span]) -> dict[str, Words]:
        found = {}
        for span in spans:
            try:
                words = await self._unit.read(span.start, span.stop - span.start, span.table)
            except RefusedError as error:
                if not error.no_such_register:
                    raise
                raise RefusedError(
                    f"{error}; check the address and table of {', '.join(span.registers)} in "
                    f"{self._config.map}, where addresses count from 0",
                    error.code,
                ) from None
            for name, register in span.registers.items():
                start = register.address - span.start
                found[name] = words[start : start + len(register.addresses)]
        return found


def _check_table(config: FieldSettings) -> None:
    if config.map is None:
        raise ValueError('protocol = "registers" needs a map, as in map = "generic"')


def _fitting_map(config: FieldSettings, role: Role, limits: Limits) -> RegisterMap:
    assert config.map is not None
    register_map = load_map(config.map)
    check_fit(register_map, config, role, limits)
    return register_map


def _open(
    config: FieldSettings,
    role: Role,
    limits: Limits,
    register_map: RegisterMap | None,
    shared: Connections,
) -> RegisterDriver:
    assert register_map is not None
    return RegisterDriver(shared.modbus_unit(config), register_map, config, role, limits)


REGISTERS = FieldProtocol(
    "registers",
    MODBUS_KEYS | {"map", "levels_kw"},
    _open,
    check_table=_check_table,
    check_setup=_fitting_map,
)
