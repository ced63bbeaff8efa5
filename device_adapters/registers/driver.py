"""Reading and driving a device by its register map."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress

from device_adapters.driver import MODBUS_KEYS, FieldProtocol, Setup
from device_adapters.electrical import ELECTRICAL
from device_adapters.errors import RefusedError
from device_adapters.interface import FieldError, Limits, Reading, Setpoint
from device_adapters.registers.fit import fitting_map, map_warnings
from device_adapters.registers.map import RATINGS, known_ratings
from device_adapters.registers.reader import Found, OccasionalReader, Reader
from device_adapters.registers.register import Measured
from device_adapters.registers.writer import Writer
from device_adapters.settings import FieldSettings

_ROUNDING = 1e-6
_RATINGS_EVERY_S = 600.0


class RegisterDriver:
    """The driver of one device with a register map."""

    def __init__(self, setup: Setup) -> None:
        config, layout = setup.config, setup.register_map
        assert layout is not None and config.map is not None
        self._map, self._path = layout, config.map
        names = (None, *layout.defaults.unit_ids)
        self._units = units = {name: setup.connections.modbus_unit(config, name) for name in names}
        # A map with nothing else must still tell when its device is away.
        needed = {name: r for name, r in layout.read.items() if name not in ELECTRICAL}
        needed = needed or layout.read
        others = {name: r for name, r in layout.read.items() if name not in needed}
        self._measured = Reader(units, needed, layout, config.map)
        self._electrical = OccasionalReader(units, others, layout, config.map)
        self._writer = Writer(setup, layout.write, units) if layout.write else None
        self._map_warnings = tuple(map_warnings(layout, setup.role))
        self._ratings, self._rated_at = Limits(), -math.inf
        self._asleep = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._map_warnings, *(self._writer.warnings if self._writer else ()))

    async def describe(self) -> str:
        name = " ".join(self._map.description.split()) or str(self._path)
        if not (self._writer and self._map.write):
            return name
        await self._writer.read_back.fetch()
        addresses = (str(power.address) for power in self._map.write.powers.values())
        return f"{name}, driven at {' and '.join(addresses)}"

    async def info(self, *names: str) -> dict[str, float]:
        """These readings of `[info]`. A device may lack any of them."""
        values: dict[str, float] = {}
        for name in filter(self._map.info.__contains__, names):
            one = {name: self._map.info[name]}
            with suppress(RefusedError):
                values |= _values(
                    one, await Reader(self._units, one, self._map, self._path).fetch()
                )
        return values

    async def ratings(self) -> Limits:
        if time.monotonic() - self._rated_at >= _RATINGS_EVERY_S:
            kwh, take_kw, deliver_kw = known_ratings(await self.info(*RATINGS))
            self._ratings = Limits(-(take_kw or math.inf), deliver_kw or math.inf, capacity_kwh=kwh)
            self._rated_at = time.monotonic()
        return self._ratings

    async def read(self) -> Reading:
        found = await self._measured.fetch() | await self._electrical.fetch()
        values = _values(self._map.read, found)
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
        if self._writer is None:
            raise FieldError(
                f"{self._path} has no [write.p_kw] for it, so {self._units[None]} is not driven"
            )
        try:
            return await self._writer.hold(setpoint)
        except RefusedError:
            if not self._asleep:
                raise
            return False

    async def release(self) -> None:
        if self._writer:
            await self._writer.release()

    def retry_now(self) -> None:
        for unit in self._units.values():
            unit.retry_now()

    def disconnect(self) -> None:
        for unit in self._units.values():
            unit.disconnect()


def _values(readings: Mapping[str, Measured], found: Found) -> dict[str, float]:
    decoded = {name: readings[name].value(parts) for name, parts in found.items()}
    return {name: value for name, value in decoded.items() if value is not None}


def _check_table(config: FieldSettings) -> None:
    if config.map is None:
        raise ValueError(
            'protocol = "registers" needs a map; `dergate maps` lists the bundled ones'
        )


REGISTERS = FieldProtocol(
    "registers",
    MODBUS_KEYS | {"map", "levels_kw", "unit_ids"},
    RegisterDriver,
    check_table=_check_table,
    check_setup=fitting_map,
)
