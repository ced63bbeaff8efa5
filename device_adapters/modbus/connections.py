"""The Modbus connections that the devices of one `Fieldbus` share."""

from pathlib import Path

from device_adapters.address import Address, SerialAddress
from device_adapters.errors import SetupError
from device_adapters.modbus.config import ModbusConfig
from device_adapters.modbus.connection import Connection
from device_adapters.modbus.unit import ModbusUnit


class Connections:
    """One Modbus connection for each address. With `read_only`, no write may reach the wire."""

    def __init__(self, read_only: bool) -> None:
        self._read_only = read_only
        self._connections: dict[Address | Path, Connection] = {}

    def modbus_unit(self, config: ModbusConfig, name: str | None = None) -> ModbusUnit:
        """The device's own unit, or one of its `unit_ids` by name."""
        connection = self.connect(config.address)
        connection.pace(config.connect_delay_s, config.request_gap_s)
        if name is None:
            return ModbusUnit(connection, config.unit_id, config.timeout_s)
        return ModbusUnit(
            connection, config.named_units[name], config.timeout_s, f"unit_ids.{name}"
        )

    def connect(self, address: Address) -> Connection:
        """The connection to this address, which opens on first use."""
        key = Path(address.path).resolve() if isinstance(address, SerialAddress) else address
        if key not in self._connections or not self._connections[key].users:
            self._connections[key] = Connection(address, read_only=self._read_only)
        connection = self._connections[key]
        if connection.address != address:
            raise SetupError(
                f"{address} and {connection.address} are one serial line; give both the same url. "
                "The settings of a line in use change only with a restart"
            )
        return connection
