"""Curtailing a hybrid's PV by the inverter's own limit on the site's export."""

import math
from collections.abc import Iterator

from device_adapters.driver import Setup
from device_adapters.interface import Setpoint
from device_adapters.modbus.write_cache import RegisterWrite, WriteCache
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.feed_in_control import FeedInControl
from device_adapters.registers.map import RegisterMap
from device_adapters.registers.reader import Found, Reader, Units
from device_adapters.registers.writes import FeedIn

_LIMIT, _SWITCH, _WRITTEN = "feed_in.limit", "feed_in.switch", "feed_in.written"
_SAME_KW = 0.1


class FeedInLimit:
    """The feed-in limit of one inverter. It is never raised above one that was found in force."""

    def __init__(
        self, setup: Setup[RegistersConfig], layout: RegisterMap, table: FeedIn, units: Units
    ) -> None:
        path = setup.config.map
        self._table, self._units, self._originals = table, units, setup.originals
        self._cache = WriteCache(
            units[None], math.inf, setup.clock, single_writes=layout.single_writes
        )
        self._clock = setup.clock
        self._grid = Reader(units, {"p_kw": layout.grid["p_kw"]}, layout, path, optional=True)
        self.read_back = Reader(units, table.registers, layout, path)
        self.control = FeedInControl()
        self._is_foreign, self._standing_kw = False, math.inf
        self.is_in_use = False
        """It has been given a setpoint. Until then, the inverter's meter is not read for it."""

    @property
    def warnings(self) -> Iterator[str]:
        if self._is_foreign:
            yield "has a feed-in limit of another kind, which is left alone; it is not curtailed"
        if math.isfinite(self._standing_kw):
            yield f"has a feed-in limit of {self._standing_kw:g} kW, which is kept to and put back"
        yield from self._cache.warnings

    async def observe(self, sun_kw: float | None) -> None:
        """Take in this reading of the PV, with that of the inverter's meter."""
        self.control.observe(self._clock(), sun_kw, (await self._grid.values()).get("p_kw"))

    async def hold(self, setpoint: Setpoint) -> bool:
        """Says whether a new limit went on the wire."""
        self.is_in_use = True
        owed = self._owed(found := await self.read_back.fetch())
        switch, limit = self._table.switch, self._table.limit
        self._note(owed)
        kw = self.control.choose(self._clock(), setpoint, self._standing_kw)
        if self._is_foreign or kw >= self._standing_kw:
            await self._put_back(found, owed)
            return False
        counts = limit.unpack(limit.pack(math.floor(round(kw / limit.scale, 6))))
        if is_new := self._originals.values.get(_WRITTEN) != counts:
            await self._originals.keep(owed)
        # The limit goes first, so that the switch never puts an old one in force.
        await self._cache.hold(self._writes(found, {_LIMIT: counts, _SWITCH: switch.on}))
        await self._originals.keep(owed | {_WRITTEN: counts})
        return is_new

    async def release(self) -> None:
        self.control.let_go()
        owed = self._owed(found := await self.read_back.fetch())
        self._note(owed)
        await self._put_back(found, owed)

    def _note(self, owed: dict[str, float]) -> None:
        """Take in which limit the inverter was found under."""
        switch, is_on = self._table.switch, owed[_SWITCH] == self._table.switch.on
        self._is_foreign = not is_on and owed[_SWITCH] != switch.off
        self._standing_kw = owed[_LIMIT] * self._table.limit.scale if is_on else math.inf

    def _owed(self, found: Found) -> dict[str, float]:
        """What its two registers are to get back."""
        registers, kept = self._table.registers, self._originals.values
        present = {name: register.unpack(found[name][0]) for name, register in registers.items()}
        if not registers.keys() <= kept.keys():
            return present
        # Whatever was set on the inverter since our last write is what it is owed now.
        change = present[_LIMIT] - kept.get(_WRITTEN, present[_LIMIT])
        is_theirs = present[_SWITCH] not in (self._table.switch.on, kept[_SWITCH])
        is_theirs |= abs(change) * self._table.limit.scale > _SAME_KW
        return present if is_theirs else {name: kept[name] for name in registers}

    async def _put_back(self, found: Found, owed: dict[str, float]) -> None:
        await self._cache.let_go(self._writes(found, owed)[::-1])
        await self._originals.keep({})

    def _writes(self, found: Found, raws: dict[str, float]) -> list[RegisterWrite]:
        return [
            RegisterWrite(
                name,
                register.address,
                register.pack(raws[name]),
                found[name][0],
                persistent=True,
                table=register.table,
                unit=self._units[register.unit],
            )
            for name, register in self._table.registers.items()
        ]
