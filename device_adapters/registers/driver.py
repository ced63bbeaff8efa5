"""Reading and driving a device by its register map."""

import math
from contextlib import suppress
from dataclasses import replace

from device_adapters.driver import NO_RATING, FieldProtocol, Setup, rated_kw
from device_adapters.electrical import CURRENTS, ELECTRICAL
from device_adapters.errors import RefusedError
from device_adapters.interface import HELD_BACK, FieldError, Limits, Reading, Setpoint
from device_adapters.modbus.connections import Connections
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.current_writer import CurrentWriter
from device_adapters.registers.feed_in import FeedInLimit
from device_adapters.registers.fit import fit, fitting_map, map_warnings, needs_rating
from device_adapters.registers.hybrid_battery import HybridBattery
from device_adapters.registers.map import ALLOWANCES, RATING, RATINGS, RegisterMap, known_ratings
from device_adapters.registers.reader import OccasionalReader, Reader
from device_adapters.registers.writer import Writer

_ROUNDING = 1e-6
_RATINGS_EVERY_S, _RATING_AGAIN_S, _REFUSALS_EVERY_S = 600.0, 10.0, 60.0


class RegisterDriver:
    """The driver of one device with a register map."""

    def __init__(self, setup: Setup[RegistersConfig], layout: RegisterMap) -> None:
        config, connections = setup.config, setup.shared.get(Connections)
        self._map, self._path, self._config = layout, config.map, config
        self._limits, self._clock = setup.limits, setup.clock
        names = (None, *layout.defaults.unit_ids)
        self._units = units = {name: connections.modbus_unit(config, name) for name in names}
        # A charge point's currents tell the car's phases, and must be as new as its power.
        occasional = set(ELECTRICAL) - set(CURRENTS if layout.limits_current else ())
        needed = {name: r for name, r in layout.read.items() if name not in occasional}
        # A map with nothing else must still tell when its device is away.
        needed = needed or layout.read
        others = {name: r for name, r in layout.read.items() if name not in needed}
        allowances = {name: r for name, r in layout.info.items() if name in ALLOWANCES}
        self._measured = Reader(units, needed, layout, config.map)
        self._electrical = OccasionalReader(units, others, layout, config.map, setup.clock)
        self._refusals = Reader(units, layout.refuse, layout, config.map)
        self._allowances = Reader(units, allowances, layout, config.map, optional=True)
        writes, writer = layout.write, CurrentWriter if layout.limits_current else Writer
        self._writer = writer(setup, layout, writes, units) if writes and writes.setpoints else None
        self._feed_in = (
            FeedInLimit(setup, layout, writes.feed_in, units) if writes and writes.feed_in else None
        )
        self._battery = HybridBattery(layout.battery, units, setup) if layout.battery else None
        self._map_warnings = tuple(map_warnings(layout, setup.role))
        self._ratings, self._own_rating_kw = Limits(), 0.0
        self._rate_at = self._vet_at = -math.inf
        self._asleep = False

    @property
    def warnings(self) -> tuple[str, ...]:
        parts = [part.warnings for part in (self._writer, self._feed_in) if part]
        return (*self._map_warnings, *(warning for part in parts for warning in part))

    async def describe(self) -> str:
        writes = self._map.write
        parts = [" ".join(self._map.description.split()) or str(self._path)]
        if self._writer and writes:
            await self._writer.read_back()
            addresses = (str(power.address) for power in writes.setpoints.values())
            parts.append(f"driven at {' and '.join(addresses)}")
        if self._feed_in and writes and writes.feed_in:
            await self._feed_in.read_back.fetch()
            parts.append(f"curtailed by its feed-in limit at {writes.feed_in.limit.address}")
        if self._map.info.keys() & ALLOWANCES:
            is_told = await self._allowances.values()
            parts.append("within its BMS's limits" if is_told else "with no limits from a BMS")
        return ", ".join(parts)

    async def info(self, *names: str) -> dict[str, float]:
        """These readings of `[info]`. A device may lack any of them."""
        values: dict[str, float] = {}
        for name in filter(self._map.info.__contains__, names):
            one, optional = {name: self._map.info[name]}, name in ALLOWANCES
            reader = Reader(self._units, one, self._map, self._path, optional=optional)
            with suppress(RefusedError):
                values |= await reader.values()
        return values

    async def ratings(self) -> Limits:
        await self._rate()
        allowed, rated = await self._allowances.values(), self._ratings
        take_kw, deliver_kw = (max(allowed.get(name, math.inf), 0.0) for name in ALLOWANCES)
        least_kw = self._feed_in.control.least_kw if self._feed_in else max(rated.min_kw, -take_kw)
        # A hybrid's sun can charge its battery on top of the inverter's rating.
        most_kw = rated.max_kw + (self._battery.charge_kw if self._battery else 0.0)
        return replace(rated, min_kw=least_kw, max_kw=min(most_kw, deliver_kw))

    async def read(self) -> Reading:
        values = await self._measured.values()
        await self._vet()
        values |= await self._electrical.values()
        if self._feed_in and self._feed_in.is_in_use:
            await self._feed_in.observe(values.get("p_kw"))
            values[HELD_BACK] = float(self._feed_in.control.holds_back)
        # Meters may sign a current or a counter by its direction.
        values |= {name: abs(values[name]) for name in ELECTRICAL if name in values}
        self._asleep = bool(values.pop("asleep", 0))
        code = values.pop("fault", 0)
        fault = f"the device reports fault {code:g}" if code else None
        if not -_ROUNDING <= (soc := values.get("soc", 0)) <= 1 + _ROUNDING:
            del values["soc"]
            fault = fault or f"soc reads {soc:g}, outside 0 to 1; check its scale in the map"
        elif "soc" in values:
            values["soc"] = min(max(soc, 0.0), 1.0)
        return Reading(values, self._asleep, fault)

    async def write(self, setpoint: Setpoint) -> bool:
        try:
            if self._feed_in:
                return await self._feed_in.hold(setpoint)
            if writer := self._writer:
                return await writer.hold(await self._on_the_wire(setpoint, writer.rated_kw))
        except RefusedError:
            if not self._asleep:
                raise
            return False
        raise FieldError(
            f"{self._path} has no [write.p_kw] for it, so {self._units[None]} is not driven"
        )

    async def release(self) -> None:
        if self._writer:
            if RATING in self._map.info:
                await self._rate()
            await self._writer.release()
        if self._feed_in:
            await self._feed_in.release()

    def retry_now(self) -> None:
        for unit in self._units.values():
            unit.retry_now()

    def disconnect(self) -> None:
        for unit in self._units.values():
            unit.disconnect()

    async def _on_the_wire(self, setpoint: Setpoint, rating_kw: float) -> Setpoint:
        """The setpoint as the register takes it: for a hybrid, a limit on its whole output."""
        assert self._map.write is not None
        if not rating_kw and needs_rating(self._map.write):
            raise FieldError(
                f"{self._units[None]} takes a percentage, and does not say of what; {NO_RATING}"
            )
        if self._battery is None:
            return setpoint
        kw, most_kw = setpoint.p_kw, self._config.rating_kw or self._own_rating_kw or math.inf
        if not setpoint.is_final:
            kw += await self._battery.share_kw(kw, rating_kw or self._limits.max_kw)
        safe_kw = setpoint.safe_kw and min(setpoint.safe_kw, most_kw)
        return replace(setpoint, p_kw=min(max(kw, 0.0), most_kw), safe_kw=safe_kw)

    async def _rate(self) -> None:
        """Read the device's ratings, if they are due."""
        if self._clock() < self._rate_at:
            return
        info = await self.info(*RATINGS, RATING)
        kwh, take_kw, deliver_kw = known_ratings(info)
        self._own_rating_kw = max(info.get(RATING, 0.0), 0.0) or self._own_rating_kw
        deliver_kw = deliver_kw or self._own_rating_kw
        self._ratings = Limits(-(take_kw or math.inf), deliver_kw or math.inf, capacity_kwh=kwh)
        if self._writer:
            own_kw = self._config.rating_kw or self._own_rating_kw
            self._writer.rated_kw = own_kw or rated_kw(self._config, self._limits)
        is_unrated = RATING in self._map.info and not self._own_rating_kw
        self._rate_at = self._clock() + (_RATING_AGAIN_S if is_unrated else _RATINGS_EVERY_S)

    async def _vet(self) -> None:
        """Raise `FieldError` while the device is one that its map would read wrongly."""
        if self._clock() < self._vet_at:
            return
        for name, holds in (await self._refusals.values()).items():
            if holds:
                raise FieldError(f"{self._units[None]} {self._map.refuse[name].because}")
        self._vet_at = self._clock() + _REFUSALS_EVERY_S


def _open(setup: Setup[RegistersConfig]) -> RegisterDriver:
    return RegisterDriver(setup, fitting_map(setup.config, setup.role, setup.limits))


PROTOCOL = FieldProtocol(RegistersConfig, _open, fit=fit)
