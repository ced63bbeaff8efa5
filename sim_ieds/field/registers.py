"""An emulated device that behaves as its register map says."""

import math
import time
from dataclasses import replace

from pymodbus.constants import ExcCodes

from device_adapters.charging import LEAST_A, SESSION_KWH, kw_of
from device_adapters.driver import rated_kw
from device_adapters.electrical import CURRENTS, ELECTRICAL
from device_adapters.interface import Limits, Role, Setpoint
from device_adapters.modbus.codec import Table, Words
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.fit import fitting_map
from device_adapters.registers.hybrid_battery import battery_registers
from device_adapters.registers.map import ALLOWANCES, FLAGS, RATING, RegisterMap
from device_adapters.registers.measured import Measured
from device_adapters.registers.register import Register
from device_adapters.registers.writes import Current, Power, Switch, Writes
from sim_ieds.field.cells import Cells, Place
from sim_ieds.field.device import ModbusDevice
from sim_ieds.field.metering import Metering
from sim_ieds.field.unit import Unit

_FRESH_S = 1.0
_NEARLY = 0.999


class MappedDevice(ModbusDevice):
    """The device's side of a register map."""

    def __init__(self, unit: Unit, config: RegistersConfig) -> None:
        super().__init__(unit)
        limits = Limits(unit.nameplate.min_kw, unit.nameplate.max_kw)
        register_map = fitting_map(config, unit.nameplate.role, limits)
        self._config, self._map = config, register_map
        self._rated_kw = rated_kw(config, limits)
        self._cells = cells = Cells(
            config, (*register_map.read.values(), *register_map.refuse.values())
        )
        written = register_map.write.all_written if register_map.write else {}
        self._writable = {at: name for name, r in written.items() for at in cells.places(*r.parts)}
        readings = *register_map.read.values(), *register_map.info.values()
        self._places = {*self._writable, *cells.places(*(p for r in readings for p in r.own_parts))}
        self._borrowed = set(cells.places(*_also_read(register_map))) - self.places
        occasional = set(ELECTRICAL) - set(CURRENTS if register_map.limits_current else ())
        electrical = (r for name, r in register_map.read.items() if name in occasional)
        self._electrical = set(cells.places(*(part for r in electrical for part in r.parts)))
        served, gaps = self.places | self._borrowed, range(register_map.max_gap + 1)
        self.unit_ids = {place[0] for place in served}
        cells.words = {(id_, table, at + n): 0 for id_, table, at in served for n in gaps}
        self._metering = Metering(unit, config.reading_sign)
        self._timer = self.countdown(self._time_out)
        self._is_alive = False
        self.battery: MappedDevice | None = None
        """For a hybrid's PV, the battery behind the same inverter."""
        self._order: Setpoint | None = None
        """What its registers ask for, before the limits of its inverter."""
        self._output_limit_kw = self._balance_kw = math.inf
        self._grid_kw = 0.0
        self._failsafe: Setpoint | None = None
        """A charge point's fallback, from when its timer runs out until it is driven again."""
        self._session_kwh = self._session_kw = self._session_at = 0.0
        self.forget()

    @property
    def places(self) -> set[Place]:
        return self._places

    def stands_in(self, unit_id: int, table: Table, address: int) -> bool:
        return (unit_id, table, address) in self._borrowed

    def settle(self, grid_kw: float) -> None:
        if (writes := self._map.write) and writes.feed_in:
            self._grid_kw, self._balance_kw = grid_kw, self.unit.measure()["p_kw"] + grid_kw
        self._obey(self._order)

    def read(self, unit_id: int, table: Table, address: int, count: int) -> Words | ExcCodes:
        places = [(unit_id, table, at) for at in range(address, address + count)]
        words = self._cells.words
        if count > self._map.max_read or any(place not in words for place in places):
            return ExcCodes.ILLEGAL_ADDRESS
        # These are asked for by the wall clock, and must not draw on a study's seeded noise.
        is_electrical = self.places.intersection(places) <= self._electrical
        is_fresh = is_electrical and self._metering.age_s < _FRESH_S
        is_fresh &= self._borrowed.isdisjoint(places)
        if not is_fresh and any(place not in self._writable for place in places):
            self._refresh()
        return tuple(words[place] for place in places)

    def write(self, unit_id: int, table: Table, address: int, words: Words) -> ExcCodes | None:
        new = {(unit_id, table, at): word for at, word in enumerate(words, address)}
        writes = self._map.write
        if writes is None or any(place not in self._writable for place in new):
            return ExcCodes.ILLEGAL_ADDRESS
        before = {place: self._cells.words[place] for place in new}
        self._cells.words |= new
        if not all(
            math.isfinite(self._cells.total(register)) for register in writes.registers.values()
        ):
            self._cells.words |= before
            return ExcCodes.ILLEGAL_VALUE
        names = {self._writable[place] for place in new}
        pause = {"run"} if writes.current_a else set()
        refreshed = {name for name, one in writes.setpoints.items() if one.is_refreshed} | pause
        alive = bool(names & (refreshed or {"direction"}))
        self._is_alive |= bool(names & {*writes.setpoints, *pause, "direction", "enable"})
        if writes.heartbeat:
            alive = "heartbeat" in names and new != before
        if alive or "timer" in names or not self._timer.remaining_s:
            seconds = self._map.watchdog_s or 0
            if (timer := writes.timer) and self._cells.get(timer) != timer.off:
                seconds = self._cells.get(timer) * timer.scale
            self._timer.start(seconds)
        if asked := self._asked(writes) if self._is_alive else None:
            self._failsafe = None
        self._obey(asked or self._failsafe)
        return None

    def forget(self) -> None:
        self._cells.words |= dict.fromkeys(self._writable, 0)
        if writes := self._map.write:
            for setting in writes.settings.values():
                other = 0 if setting.value else setting.mask or 1
                self._cells.set(setting, other if setting.release is None else setting.release)
            for power in writes.powers.values():
                self._cells.share(power.parts, self._unrestrained(power))
            if feed_in := writes.feed_in:
                self._cells.set(feed_in.switch, feed_in.switch.off)
            if fallback := writes.fallback:
                per_count = fallback.kw_per_count(self._rated_kw) or 1.0
                self._cells.share(fallback.parts, self._rated_kw / per_count)
            if current := writes.current_a:
                full = current.counts(self._rated_kw / kw_of(1, len(self._config.phases)))
                self._cells.set(current, full if current.release is None else current.release)
                if run := writes.run:
                    self._cells.set(run, run.on if run.release is None else run.release)
        self._timer.start(0)
        self._failsafe = None
        self._let_go()

    def _time_out(self) -> None:
        writes, was_driven = self._map.write, self._order is not None
        if writes and writes.fallback_a:
            self._failsafe = self._offer(writes.fallback_a)
        self._let_go()
        if writes and writes.fallback and was_driven:
            self._obey(Setpoint(self._kw(writes.fallback) * self._config.setpoint_sign))

    def _let_go(self) -> None:
        """Return to its own control. Settings stay as they are."""
        if writes := self._map.write:
            for switch in filter(None, (writes.enable, writes.q_enable)):
                self._cells.set(switch, switch.off)
            for power in filter(None, (*writes.powers.values(), writes.q_kvar)):
                if not power.restore:
                    self._cells.share(power.parts, self._unrestrained(power))
            if writes.direction:
                self._cells.set(writes.direction, writes.direction.released)
        self._is_alive = False
        self._obey(self._failsafe)

    def _asked(self, writes: Writes) -> Setpoint | None:
        if not self._is_driven(writes):
            return None
        if current := writes.current_a:
            is_paused = writes.run and self._cells.get(writes.run) == writes.run.off
            return Setpoint(0.0) if is_paused else self._offer(current)
        sign = self._config.setpoint_sign
        if writes.p_kw and writes.p_kw.is_bit:
            level = self._cells.get(writes.p_kw) * max(self._config.levels_kw or (self._rated_kw,))
            p_kw = -level if self.unit.nameplate.role is Role.LOAD else level
        else:
            p_kw = self._active_kw(writes) * sign + 0.0
        q_kvar = None
        if power := writes.q_kvar:
            raw = self._cells.get(power)
            if self._is_on(writes.q_enable) if writes.q_enable else raw != power.release:
                q_kvar = self._kw(power) * sign
        return Setpoint(p_kw, q_kvar, self._is_on(writes.run) if writes.run else None)

    def _is_driven(self, writes: Writes) -> bool:
        if not all(s.when or s.is_set(self._cells.get(s)) for s in writes.settings.values()):
            return False
        if writes.direction and self._cells.get(writes.direction) == writes.direction.release:
            return False
        if writes.has_switch:
            return not writes.enable or self._is_on(writes.enable)
        if writes.current_a and (run := writes.run) and run.release not in (None, run.on, run.off):
            return self._cells.get(run) != run.release
        if (power := writes.p_kw) and power.restore and self.unit.nameplate.role is Role.SOURCE:
            return self._kw(power) < _NEARLY * self._rated_kw
        return any(self._cells.get(power) != power.release for power in writes.setpoints.values())

    def _offer(self, register: Current) -> Setpoint:
        """The power of the current in this register, on all wired phases."""
        amps = round(self._cells.get(register) * register.scale, 3)
        return Setpoint(-kw_of(amps, len(self._config.phases)) if amps >= LEAST_A else 0.0)

    def _active_kw(self, writes: Writes) -> float:
        deliver, take = writes.deliver_kw or writes.p_kw, writes.take_kw or writes.p_kw
        assert deliver and take
        kw = self._kw(deliver) - (0.0 if writes.p_kw else self._kw(take))
        if direction := writes.direction:
            ways = {direction.deliver: abs(self._kw(deliver)), direction.take: -abs(self._kw(take))}
            kw = ways.get(int(self._cells.get(direction)), 0.0)
        way = "deliver" if kw > 0 else "take"
        needed = (setting for setting in writes.settings.values() if setting.when == way)
        return kw if all(setting.is_set(self._cells.get(setting)) for setting in needed) else 0.0

    def _obey(self, order: Setpoint | None) -> None:
        """Follow what the registers ask, as far as the limits of the whole inverter allow."""
        self._order, most_kw = order, min(self._output_limit_kw, self._feed_in_room_kw())
        if (battery := self.battery) and self._map.battery:
            battery._output_limit_kw = order.p_kw if order else math.inf
            battery._obey(battery._order)
            if order:
                order = replace(order, p_kw=max(order.p_kw - battery.unit.measure()["p_kw"], 0.0))
        if order:
            order = replace(order, p_kw=min(order.p_kw, most_kw))
        elif math.isfinite(most_kw) and self.unit.nameplate.role is Role.SOURCE:
            order = Setpoint(most_kw)
        self.follow(order)

    def _feed_in_room_kw(self) -> float:
        """The most that the sun may give under the feed-in limit."""
        feed_in = self._map.write.feed_in if self._map.write else None
        if not (feed_in and self._is_on(feed_in.switch)):
            return math.inf
        return max(self._balance_kw + self._cells.get(feed_in.limit) * feed_in.limit.scale, 0.0)

    def _refresh(self) -> None:
        asleep, plate, layout = self.faults.asleep, self.unit.nameplate, self._map
        measured = {} if asleep else self._metering.measure()
        measured |= dict(zip(FLAGS, (asleep, measured.get("fault", 0)), strict=True))
        ratings = -plate.min_kw, plate.max_kw
        measured |= zip(("max_charge_kw", "max_discharge_kw"), ratings, strict=True)
        measured |= zip(ALLOWANCES, ratings, strict=True)
        measured |= {"capacity_kwh": plate.capacity_kwh or math.nan, RATING: self._rated_kw}
        if layout.limits_current and not asleep:
            self._add_charging(measured)
        self._refresh_borrowed()
        # Several states may share one status register, so those that hold go last.
        readings = [*layout.info.items(), *layout.read.items()]
        for name, register in sorted(readings, key=lambda r: bool(measured.get(r[0]))):
            if self._cells.places(register)[0] not in self._writable:
                self._cells.show(register, measured.get(name, math.nan))

    def _add_charging(self, measured: dict[str, float]) -> None:
        """What a charge point measures, where its unit does not say."""
        wired, amps = len(self._config.phases), [measured[key] for key in CURRENTS]
        if all(amps):
            on_wired = [sum(amps) / wired] * wired + [0.0] * (3 - wired)
            measured |= zip(CURRENTS, amps if wired == 3 else on_wired, strict=True)
        now = (self._timer.clock or time.monotonic)()
        self._session_kwh += self._session_kw * (now - self._session_at) / 3600
        self._session_kw, self._session_at = abs(measured.get("p_kw", 0.0)), now
        if not measured.setdefault("plugged_in", 1.0):
            self._session_kwh = 0.0
        measured.setdefault(SESSION_KWH, self._session_kwh)

    def _refresh_borrowed(self) -> None:
        shown: list[tuple[Measured, float]] = [(r, 0.0) for r in self._map.refuse.values()]
        shown += [(r, self._grid_kw) for name, r in self._map.grid.items() if name == "p_kw"]
        for register, value in shown:
            if self._borrowed.issuperset(self._cells.places(*register.parts)):
                self._cells.show(register, value)
        if (battery := self.battery) and any(r.terms for r in self._map.read.values()):
            battery._refresh()
            theirs = self._borrowed & battery.places
            self._cells.words |= {place: battery._cells.words[place] for place in theirs}

    def _is_on(self, switch: Switch) -> bool:
        return self._cells.get(switch) == switch.on

    def _kw(self, power: Power) -> float:
        return self._cells.total(power) * power.kw_per_count(self._rated_kw)

    def _unrestrained(self, power: Power) -> float:
        """The raw value that a setpoint's registers come with, in sum."""
        if power.release is None and power.restore and self.unit.nameplate.role is Role.SOURCE:
            return self._rated_kw / (power.kw_per_count(self._rated_kw) or 1.0)
        return (power.release or 0) * len(power.parts)


def _also_read(layout: RegisterMap) -> list[Register]:
    """The registers that a driver reads beside its device's own. A hybrid's others may own them."""
    writes = layout.write
    wholes: list[Register] = [*layout.read.values(), *layout.info.values(), *layout.refuse.values()]
    wholes += writes.inputs.values() if writes else ()
    wholes += battery_registers(layout.battery).values() if layout.battery else ()
    wholes += [layout.grid["p_kw"]] if writes and writes.feed_in else ()
    return [part for whole in wholes for part in whole.parts]
