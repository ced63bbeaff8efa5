"""Driving a device through the `[write]` table of its map, and handing it back."""

import math
from collections.abc import Iterator
from dataclasses import replace

from device_adapters.driver import Setup, rated_kw, refresh_s
from device_adapters.errors import RefusedError
from device_adapters.interface import Role, Setpoint
from device_adapters.modbus.codec import Words
from device_adapters.modbus.write_cache import RegisterWrite, WriteCache
from device_adapters.originals import NO_LIMIT
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.fit import standing_limit, timer_counts
from device_adapters.registers.map import RegisterMap
from device_adapters.registers.reader import Found, Reader, Units
from device_adapters.registers.register import Register
from device_adapters.registers.writes import Power, Restorable, Setting, Writable, Writes

_BEAT_EVERY_S = 1.0
_NOMINAL = 0.9
"""The share of its greatest power that an inverter may be set to by its maker."""


class Writer:
    """The writes to one device with a register map."""

    def __init__(
        self, setup: Setup[RegistersConfig], layout: RegisterMap, writes: Writes, units: Units
    ) -> None:
        config = setup.config
        self._config, self._role, self._originals = config, setup.role, setup.originals
        self._writes, self._units, self._clock = writes, units, setup.clock
        self._has_timer = layout.has_timer
        self.rated_kw = rated_kw(config, setup.limits)
        """What a percentage refers to. Zero is unknown."""
        timer_s = layout.watchdog_s or config.revert_after_s
        if writes.timer:
            timer_s = timer_counts(writes.timer, config) * writes.timer.scale
        self._refresh_s = min(refresh_s(timer_s, config), layout.refresh_s or math.inf)
        self._cache = WriteCache(
            units[None], self._refresh_s, setup.clock, single_writes=layout.single_writes
        )
        readable = {
            name: r
            for name, r in writes.registers.items()
            if isinstance(r, Writable) and r.readable
        }
        self._read_back = Reader(units, readable, layout, config.map)
        self._inputs = Reader(units, writes.inputs, layout, config.map)
        self._split_count = 0
        self._standing_kw = math.inf
        self._found: Found = {}
        self._beat, self._beat_at = 0, -math.inf
        self._holds_reactive = self._lacks_reactive = self._lacks_run = False

    @property
    def warnings(self) -> Iterator[str]:
        if self._lacks_reactive:
            yield "cannot set reactive power: its map has no [write.q_kvar]"
        if self._lacks_run:
            yield "is stopped by a setpoint of zero alone: its map has no [write.run]"
        if self._standing_kw < _NOMINAL * self.rated_kw:
            yield standing_limit(self._standing_kw)
        yield from self._cache.warnings

    async def read_back(self) -> Found:
        """What the registers that can be read hold now."""
        in_standby = self._writes.unreadable_in_standby
        found = await self._read_back.fetch(skip_refused=in_standby)
        if not in_standby:
            return found
        return {name: parts for name, parts in found.items() if all(map(_is_told, parts))}

    async def hold(self, setpoint: Setpoint) -> bool:
        before = self._cache.setpoint_at
        inputs, self._found = await self._inputs.values(), await self.read_back()
        self._split_count = round(max(inputs.get("split_count", 0), 0))
        # Where no timer hands it back, the next run must know that a release is owed.
        lapses, owed = self._has_timer and setpoint.safe_kw is None, self._owed()
        await self._originals.keep(owed if lapses else owed | {"release": 1.0})
        self._standing_kw = self._standing_limit_kw(owed)
        kw = min(setpoint.p_kw + inputs.get("offset_kw", 0.0), self._standing_kw)
        kw *= self._config.setpoint_sign
        await self._hold_active(kw, setpoint.run, self._timing(setpoint, owed))
        await self._hold_reactive(setpoint.q_kvar)
        return self._cache.setpoint_at != before

    async def release(self) -> None:
        """The command ends first, so that no restored limit acts as a setpoint."""
        unread = None
        try:
            self._found = await self.read_back()
        except RefusedError as error:
            self._found, unread = {}, error
        writes, owed, wanted = self._writes, self._owed(), list[RegisterWrite]()
        self._standing_kw = self._standing_limit_kw(owed)
        if writes.direction:
            wanted += self._wanted("direction", writes.direction.released)
        for name in writes.setpoints:
            wanted += self._released(name, owed)
        if writes.run and writes.run.release is not None:
            wanted += self._wanted("run", writes.run.release)
        if writes.enable:
            wanted += self._wanted("enable", writes.enable.off)
        wanted += self._reactive_release()
        if writes.timer:
            wanted += self._released("timer", owed)
        if writes.fallback:
            wanted += self._released("fallback", owed)
        for name in reversed(writes.settings):
            wanted += self._released(f"settings.{name}", owed)
        await self._cache.let_go(wanted)
        self._holds_reactive = False
        if unread and any(setting.mask for setting in writes.settings.values()):
            raise unread
        await self._originals.keep({})

    async def _hold_active(self, kw: float, run: bool | None, timing: list[RegisterWrite]) -> None:
        """The timer goes before the setpoint and the enable last, so none acts old or untimed."""
        writes = self._writes
        way = writes.deliver_kw if kw > 0 else writes.take_kw
        if abs(kw) < (way or next(iter(writes.powers.values()))).least_kw:
            kw = 0.0
        direction = self._wanted("direction", writes.direction.code(kw)) if writes.direction else []
        turns = any(one.words != self._cache.believed(one) for one in direction)
        if writes.p_kw and turns and kw:
            # Through zero, so that the old power never flows in the new direction.
            await self._cache.let_go(self._power("p_kw", 0.0))
            self._found.pop("p_kw", None)
        await self._cache.hold(self._settings(kw) + timing)
        if writes.p_kw is None:
            wanted = self._magnitudes(kw) + [replace(one, applies=True) for one in direction]
        else:
            power = self._power("p_kw", abs(kw) * writes.p_kw.sign if direction else kw)
            wanted = direction + power if kw else power + direction
        if writes.run and run is not None:
            wanted += self._wanted("run", writes.run.on if run else writes.run.off)
        self._lacks_run |= run is not None and not writes.run and self._role is Role.GENERATOR
        if writes.enable:
            wanted += self._wanted("enable", writes.enable.on)
        await self._cache.hold(wanted)

    def _timing(self, setpoint: Setpoint, owed: dict[str, float]) -> list[RegisterWrite]:
        """The writes that decide what follows this setpoint, if no other does."""
        writes, safe_kw, wanted = self._writes, setpoint.safe_kw, []
        if writes.fallback and safe_kw is not None:
            safe_kw = min(safe_kw, self._standing_kw)
            wanted += self._power("fallback", safe_kw * self._config.setpoint_sign)
        elif writes.fallback:
            wanted += self._released("fallback", owed)
        if timer := writes.timer:
            stands = setpoint.is_final or (safe_kw is not None and not writes.fallback)
            counts = timer.off if stands else timer_counts(timer, self._config)
            wanted += self._wanted("timer", counts)
        if beat := writes.heartbeat:
            if self._clock() - self._beat_at >= min(_BEAT_EVERY_S, self._refresh_s):
                self._beat, self._beat_at = (self._beat + 1) % (beat.max + 1), self._clock()
            wanted += self._wanted("heartbeat", self._beat)
        return wanted

    def _settings(self, kw: float) -> list[RegisterWrite]:
        way = "deliver" if kw > 0 else "take" if kw < 0 else None
        return [
            write
            for name, setting in self._writes.settings.items()
            if setting.when in (None, way)
            for write in self._wanted(f"settings.{name}", setting.value)
        ]

    def _magnitudes(self, kw: float) -> list[RegisterWrite]:
        """For a device with a register for each way."""
        if (direction := self._writes.direction) is None:
            idle, used = ("take_kw", "deliver_kw") if kw > 0 else ("deliver_kw", "take_kw")
            return self._power(idle, 0.0) + self._power(used, abs(kw))
        # The other is left alone: it may be a limit that binds again when the timer runs out.
        names = {direction.deliver: "deliver_kw", direction.take: "take_kw"}
        name = names.get(direction.code(kw))
        return self._power(name, abs(kw)) if name else []

    async def _hold_reactive(self, kvar: float | None) -> None:
        writes = self._writes
        if writes.q_kvar is None:
            self._lacks_reactive |= bool(kvar)
        elif kvar is None:
            await self._cache.let_go(self._reactive_release())
            self._holds_reactive = False
        else:
            wanted = self._power("q_kvar", kvar * self._config.setpoint_sign)
            if writes.q_enable:
                wanted += self._wanted("q_enable", writes.q_enable.on)
            self._holds_reactive = True
            await self._cache.hold(wanted)

    def _reactive_release(self) -> list[RegisterWrite]:
        writes, wanted = self._writes, []
        if self._holds_reactive and writes.q_kvar:
            wanted += self._released("q_kvar", {})
        if self._holds_reactive and writes.q_enable:
            wanted += self._wanted("q_enable", writes.q_enable.off)
        return wanted

    def _owed(self) -> dict[str, float]:
        """What each register with `restore` is to get back."""
        kept, owed = self._originals.values, {}
        # With no record of it, a mode that is already ours is what a crashed run left behind.
        is_inherited = not kept and any(
            setting.release is not None and self._is_set(f"settings.{name}", setting)
            for name, setting in self._writes.settings.items()
            if not setting.when
        )
        for name, register in self._writes.registers.items():
            if not (isinstance(register, Restorable) and register.restore):
                continue
            for place, part in enumerate(register.parts):
                key, present = _key(name, part), self._present(name, place)
                is_theirs = isinstance(register, Setting) and not self._is_set(name, register)
                if NO_LIMIT in kept and name == "p_kw" and self._is_limit:
                    owed[key] = self._no_limit()
                elif key in kept and not (is_theirs and present is not None):
                    owed[key] = kept[key]
                elif is_inherited and register.release is not None and not is_theirs:
                    owed[key] = register.release
                elif present == 0 and name == "p_kw" and self._is_limit:
                    # A limit of zero is what a stop left, or how an inverter hides its limit.
                    owed[key] = self._no_limit()
                elif present is not None and math.isfinite(present):
                    owed[key] = present
                elif register.release is not None:
                    owed[key] = register.release
        return owed

    @property
    def _is_limit(self) -> bool:
        """Whether `p_kw` is a limit on a source that binds with no `enable`."""
        return self._role is Role.SOURCE and not self._writes.enable

    def _no_limit(self) -> float:
        """The raw value of `p_kw` that does not restrain a source."""
        power = self._writes.powers["p_kw"]
        if power.release is not None or not self.rated_kw:
            return power.release or 0.0
        return self.rated_kw / power.kw_per_count(self.rated_kw) / len(power.parts)

    def _standing_limit_kw(self, owed: dict[str, float]) -> float:
        """The limit that a source was found under, which may be the grid operator's."""
        power, settings = self._writes.p_kw, self._writes.settings
        if not (power and power.restore and self._is_limit):
            return math.inf
        for name, setting in settings.items():
            was = owed.get(_key(f"settings.{name}", setting))
            if was is None or not setting.is_set(was):
                return math.inf
        raw = sum(owed.get(_key("p_kw", part), 0.0) for part in power.parts)
        kw = raw * power.kw_per_count(self.rated_kw) * self._config.setpoint_sign
        return kw if kw > 0 and raw != power.release else math.inf

    def _released(self, name: str, owed: dict[str, float]) -> list[RegisterWrite]:
        register = self._writes.registers[name]
        assert isinstance(register, Restorable)
        if isinstance(register, Setting) and register.mask and name not in self._found:
            return []  # Its other bits are unknown.
        raws = (owed.get(_key(name, part), register.release) for part in register.parts)
        return [self._write(name, place, raw) for place, raw in enumerate(raws) if raw is not None]

    def _power(self, name: str, kw: float) -> list[RegisterWrite]:
        register = self._writes.registers[name]
        assert isinstance(register, Power)
        in_use = len(register.parts[: self._split_count or None])
        step = register.kw_per_count(self.rated_kw) * in_use
        counts = kw / step + 0.0
        if not (register.is_bit or register.is_float):
            # The nearest count, unless that lies beyond the rating.
            beyond = self.rated_kw and abs(round(counts) * step) > self.rated_kw * (1 + 1e-9)
            counts = math.trunc(counts) if beyond else counts
        return self._wanted(name, counts)[:in_use]

    def _wanted(self, name: str, raw: float) -> list[RegisterWrite]:
        places = range(len(self._writes.registers[name].parts))
        return [self._write(name, place, raw) for place in places]

    def _write(self, name: str, place: int, raw: float) -> RegisterWrite:
        register = self._writes.registers[name]
        if isinstance(register, Setting):
            raw = register.merged(raw, self._present(name, place))
        return RegisterWrite(
            name,
            register.parts[place].address,
            register.pack(raw),
            self._found[name][place] if name in self._found else None,
            persistent=isinstance(register, Writable) and not register.is_refreshed,
            is_setpoint=name in self._writes.setpoints or name == "q_kvar",
            dispensable=isinstance(register, Setting) and register.optional,
            table=register.table,
            unit=self._units[register.unit],
        )

    def _present(self, name: str, place: int) -> float | None:
        found = self._found.get(name)
        return None if found is None else self._writes.registers[name].unpack(found[place])

    def _is_set(self, name: str, setting: Setting) -> bool:
        present = self._present(name, 0)
        return present is not None and setting.is_set(present)


def _is_told(words: Words) -> bool:
    """Whether a device gave these words, and they are not all ones, its mark for no value."""
    return any(word != 0xFFFF for word in words)


def _key(name: str, part: Register) -> str:
    """With the address, so that what is kept never goes to another map's register."""
    return f"{name}@{part.address}"
