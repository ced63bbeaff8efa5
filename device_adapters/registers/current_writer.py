"""Driving a charge point whose map takes a current, and leaving it safe."""

from device_adapters.charging import limit_a
from device_adapters.errors import RefusedError
from device_adapters.interface import Setpoint
from device_adapters.modbus.write_cache import RegisterWrite
from device_adapters.registers.writer import Writer
from device_adapters.registers.writes import Current


class CurrentWriter(Writer):
    """The writes to a charge point with `[write.current_a]`."""

    _offered_a: float | None = None

    async def hold(self, setpoint: Setpoint) -> bool:
        before = self._cache.setpoint_at, self._offered_a
        self._found = await self.read_back()
        owed = self._owed()
        await self._originals.keep(owed if self._has_timer else owed | {"release": 1.0})
        amps = limit_a(setpoint.p_kw, len(self._config.phases))
        await self._cache.hold(self._settings(-amps) + self._failsafe(owed))
        await self._cache.hold(self._offer(amps))
        self._offered_a = amps
        self._lacks_reactive |= bool(setpoint.q_kvar)
        return (self._cache.setpoint_at, self._offered_a) != before

    async def release(self) -> None:
        self._offered_a = None
        if not self._writes.fallback_a:
            await super().release()
            return
        # Its timer may never run out while it is still being read.
        amps = self._config.fallback_a
        try:
            self._found = await self.read_back()
        except RefusedError:
            self._found = {}
        await self._cache.let_go(self._settings(-amps) + self._failsafe({}) + self._offer(amps))

    def _failsafe(self, owed: dict[str, float]) -> list[RegisterWrite]:
        """The fallback goes before the timer, so that no old one is armed."""
        has_one = self._writes.fallback_a is not None
        fallback = self._current("fallback_a", self._config.fallback_a) if has_one else []
        return fallback + self._timing(Setpoint(0.0), owed)

    def _offer(self, amps: float) -> list[RegisterWrite]:
        """The current goes first, so that a car never starts on an old one."""
        run, enable = self._writes.run, self._writes.enable
        wanted = self._current("current_a", amps) if amps or not run else []
        wanted += self._wanted("run", run.on if amps else run.off) if run else []
        return wanted + (self._wanted("enable", enable.on) if enable else [])

    def _current(self, name: str, amps: float) -> list[RegisterWrite]:
        register = self._writes.registers[name]
        assert isinstance(register, Current)
        return self._wanted(name, register.counts(amps))
