"""Opening devices, on connections that they share."""

import asyncio
from pathlib import Path

from device_adapters.address import Address, SerialAddress
from device_adapters.config import FieldConfig
from device_adapters.datagram.driver import DatagramDriver
from device_adapters.driver import Driver
from device_adapters.errors import SetupError
from device_adapters.guard import GuardedDevice
from device_adapters.interface import FieldDevice, Limits, Reading, Role
from device_adapters.modbus.connection import Connection
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.registers.driver import RegisterDriver, check_fit
from device_adapters.registers.loader import load_map
from device_adapters.registers.map import RegisterMap
from device_adapters.sunspec.driver import SunSpecDriver

_UNRATED = Limits()


def check_setup(config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> RegisterMap | None:
    """Raise `SetupError` if the table or its map cannot serve this device. Asks no device."""
    if config.protocol == "datagram" and role is not Role.LOAD:
        raise SetupError(f'protocol = "datagram" drives a load, not a {role}; choose another')
    if config.levels_kw and role not in (Role.LOAD, Role.GENERATOR):
        raise SetupError(f"levels_kw is for a load or a generator, not a {role}; remove it")
    if config.map is None:
        return None
    register_map = load_map(config.map)
    check_fit(register_map, config, role, limits)
    return register_map


class Fieldbus:
    def __init__(self, read_only: bool = False) -> None:
        self._read_only = read_only
        self._connections: dict[Address | Path, Connection] = {}
        self._devices: list[GuardedDevice] = []

    def open(self, config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> FieldDevice:
        """Reads the map, if there is one, and raises `SetupError`. Connects on first use."""
        return self._open(config, role, limits)

    async def check(self, config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> str:
        """One line on what answers at this address, or a `FieldError`. Writes nothing."""
        device = self._open(config, role, limits)
        try:
            reading = await device.read()
            parts = [f"{await device.describe()}: {summarise(reading)}"]
        finally:
            await device.close()
        return "; warning: ".join([*parts, *device.warnings])

    async def close(self) -> None:
        """Release every device that was driven, all at once, and disconnect."""
        devices, self._devices = self._devices, []
        await asyncio.gather(*(device.close() for device in devices))

    def _open(self, config: FieldConfig, role: Role, limits: Limits) -> GuardedDevice:
        register_map = check_setup(config, role, limits)
        driver: Driver
        if config.protocol == "datagram":
            driver = DatagramDriver(config, read_only=self._read_only)
        else:
            unit = ModbusUnit(self._connection(config.address), config.unit_id, config.timeout_s)
            if register_map is None:
                driver = SunSpecDriver(unit, config, role, limits)
            else:
                driver = RegisterDriver(unit, register_map, config, role, limits)
        device = GuardedDevice(driver, config, role, limits, read_only=self._read_only)
        self._devices.append(device)
        return device

    def _connection(self, address: Address) -> Connection:
        key = Path(address.path).resolve() if isinstance(address, SerialAddress) else address
        if key not in self._connections:
            self._connections[key] = Connection(address, read_only=self._read_only)
        connection = self._connections[key]
        if connection.address != address:
            raise SetupError(
                f"{address} and {connection.address} are one serial line; give both the same url"
            )
        return connection


async def check_device(config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> str:
    """`Fieldbus.check` on a connection of its own. Devices that share one need one `Fieldbus`."""
    return await Fieldbus(read_only=True).check(config, role, limits)


def summarise(reading: Reading) -> str:
    parts = [f"{key} = {value:.6g}" for key, value in reading.values.items()]
    if reading.asleep:
        parts.append("asleep")
    if reading.fault:
        parts.append(reading.fault)
    return ", ".join(parts) or "no valid reading"
