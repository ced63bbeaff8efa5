"""An emulated device that behaves as its register map says."""

import math
from itertools import count

from pymodbus.constants import ExcCodes

from device_adapters.config import FieldConfig
from device_adapters.interface import Limits, Role, Setpoint
from device_adapters.modbus.codec import Table, Words
from device_adapters.registers.driver import rated_kw
from device_adapters.registers.map import FLAGS, Measured, Register, RegisterMap, Switch, Writes
from sim_ieds.field.device import ModbusDevice
from sim_ieds.field.unit import Unit


class MappedDevice(ModbusDevice):
    """The device's side of a register map."""

    def __init__(self, unit: Unit, config: FieldConfig, register_map: RegisterMap | None) -> None:
        super().__init__(unit)
        assert register_map is not None
        self._config = config
        self._map = register_map
        self._rated_kw = rated_kw(Limits(unit.nameplate.min_kw, unit.nameplate.max_kw))
        written = register_map.write.registers if register_map.write else {}
        self._writable = {(r.table, at): name for name, r in written.items() for at in r.addresses}
        self._cells: dict[tuple[Table, int], int] = {}
        for register in (*register_map.read.values(), *written.values()):
            for at in range(register.address, register.addresses.stop + register_map.max_gap):
                self._cells[register.table, at] = 0
        self._timer = self.countdown(self._let_go)
        self._let_go()

    def read(self, table: Table, address: int, count: int) -> Words | ExcCodes:
        places = [(table, at) for at in range(address, address + count)]
        if any(place not in self._cells for place in places):
            return ExcCodes.ILLEGAL_ADDRESS
        if any(place not in self._writable for place in places):
            self._refresh()
        return tuple(self._cells[place] for place in places)

    def write(self, table: Table, address: int, words: Words) -> ExcCodes | None:
        new = {(table, at): word for at, word in enumerate(words, address)}
        writes = self._map.write
        if writes is None or any(place not in self._writable for place in new):
            return ExcCodes.ILLEGAL_ADDRESS
        before = {place: self._cells[place] for place in new}
        self._cells |= new
        if not all(math.isfinite(self._get(register)) for register in writes.registers.values()):
            self._cells |= before
            return ExcCodes.ILLEGAL_VALUE
        names = {self._writable[place] for place in new}
        alive = ("heartbeat" in names and new != before) if writes.heartbeat else "p_kw" in names
        if alive or "timer" in names or not self._timer.remaining_s:
            seconds = self._get(writes.timer) * writes.timer.scale if writes.timer else None
            self._timer.start(seconds or self._map.watchdog_s or 0)
        self.follow(self._asked(writes))
        return None

    def forget(self) -> None:
        self._cells |= dict.fromkeys(self._writable, 0)
        self._timer.start(0)
        self._let_go()

    def _let_go(self) -> None:
        if writes := self._map.write:
            for switch in filter(None, (writes.enable, writes.q_enable)):
                self._set(switch, switch.off)
            for power in filter(None, (writes.p_kw, writes.q_kvar)):
                self._set(power, power.release or 0)
            if writes.direction:
                self._set(writes.direction, writes.direction.idle)
        self.follow(None)

    def _asked(self, writes: Writes) -> Setpoint | None:
        raw = self._get(writes.p_kw)
        if not (self._is_on(writes.enable) if writes.enable else raw != writes.p_kw.release):
            return None
        sign = self._config.setpoint_sign
        if writes.p_kw.is_bit:
            level = raw * max(self._config.levels_kw or (self._rated_kw,))
            p_kw = -level if self.unit.nameplate.role is Role.LOAD else level
        else:
            p_kw = raw * writes.p_kw.kw_per_count(self._rated_kw) * sign
        if direction := writes.direction:
            ways = {direction.deliver: 1, direction.take: -1}
            p_kw = abs(p_kw) * ways.get(int(self._get(direction)), 0) * sign
        q_kvar = None
        if power := writes.q_kvar:
            raw = self._get(power)
            if self._is_on(writes.q_enable) if writes.q_enable else raw != power.release:
                q_kvar = raw * power.kw_per_count(self._rated_kw) * sign
        return Setpoint(p_kw, q_kvar, self._is_on(writes.run) if writes.run else None)

    def _refresh(self) -> None:
        asleep = self.faults.asleep
        measured = {} if asleep else dict(self.unit.measure())
        for key in measured.keys() & {"p_kw", "q_kvar"}:
            measured[key] *= self._config.reading_sign
        measured |= dict(zip(FLAGS, (asleep, measured.get("fault", 0)), strict=True))
        # Several states may share one status register, so those that hold go last.
        for name, register in sorted(
            self._map.read.items(), key=lambda r: bool(measured.get(r[0]))
        ):
            if (register.table, register.address) not in self._writable:
                self._set(register, self._raw(register, measured.get(name, math.nan)))

    def _raw(self, register: Measured, value: float) -> float:
        if not math.isfinite(value):
            if register.invalid:
                return register.invalid[0]
            if register.type.startswith("float"):
                return math.nan
            value = 0.0
        if register.bit is not None:
            others = int(self._get(register)) & ~(1 << register.bit)
            return others | bool(value) << register.bit
        if register.true_when is not None:
            if value:
                return register.true_when[0]
            sharing = (r for r in self._map.read.values() if r.address == register.address)
            taken = {code for r in sharing for code in (*(r.true_when or ()), *r.invalid)}
            return next(code for code in count() if code not in taken)
        return (value - register.offset) / (register.scale * register.sign)

    def _is_on(self, switch: Switch) -> bool:
        return self._get(switch) == switch.on

    def _get(self, register: Register) -> float:
        return register.unpack(tuple(self._cells[register.table, at] for at in register.addresses))

    def _set(self, register: Register, raw: float) -> None:
        for at, word in zip(register.addresses, register.pack(raw), strict=True):
            self._cells[register.table, at] = word
