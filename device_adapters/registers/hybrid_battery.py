"""The registers of a hybrid inverter's battery, as the driver of its PV reads them."""

import math

from device_adapters.battery_share import BatteryShare
from device_adapters.driver import Setup
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.map import RegisterMap
from device_adapters.registers.reader import Found, Reader, Units
from device_adapters.registers.register import Register
from device_adapters.registers.writes import Power


def battery_registers(battery: RegisterMap) -> dict[str, Register]:
    """The battery's power, and the registers that tell whether it is told to discharge."""
    registers: dict[str, Register] = {"battery": battery.read["p_kw"]}
    if (writes := battery.write) and (power := writes.deliver_kw or writes.p_kw):
        told = {"power": power, "direction": writes.direction}
        if not power.percent and all(one.readable for one in told.values() if one):
            registers |= {name: one for name, one in told.items() if one}
    return registers


class HybridBattery:
    """The battery behind one inverter, read for its share of the output."""

    def __init__(self, battery: RegisterMap, units: Units, setup: Setup[RegistersConfig]) -> None:
        config, self._clock = setup.config, setup.clock
        self._battery, self._interval_s = battery, config.min_write_interval_s
        self._registers = battery_registers(battery)
        self._reader = Reader(units, self._registers, battery, config.map)
        self._share, self._at = BatteryShare(), -math.inf

    @property
    def charge_kw(self) -> float:
        """What the battery last took, rounded up to whole kW."""
        return math.ceil(max(-self._share.kw, 0.0))

    async def share_kw(self, sun_kw: float, rated_kw: float) -> float:
        """The power to add to this limit on the sun. A battery that tells nothing adds none."""
        found = await self._reader.fetch(skip_refused=True)
        now_kw = self._battery.read["p_kw"].value(found["battery"]) or 0.0
        is_free = self._clock() - self._at >= self._interval_s
        if self._share.follow(sun_kw, now_kw, self._told_kw(found), rated_kw, is_free=is_free):
            self._at = self._clock()
        return self._share.kw

    def _told_kw(self, found: Found) -> float:
        """The discharge that it is told, or else zero or less."""
        power, writes = self._registers.get("power"), self._battery.write
        if not (writes and isinstance(power, Power) and all(map(all, found.values()))):
            return 0.0
        kw = sum(map(power.unpack, found["power"])) * power.kw_per_count(0.0)
        if (direction := writes.direction) is None:
            return kw
        return abs(kw) if direction.unpack(found["direction"][0]) == direction.deliver else 0.0
