"""The keys of a `field` table that every Modbus protocol takes."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from device_adapters.address import Address, NetworkAddress
from device_adapters.config import FieldConfig
from device_adapters.modbus.address import parse_address
from device_adapters.settings import Seconds, Sign

LONGEST_CONNECT_DELAY_S, LONGEST_REQUEST_GAP_S = 30, 1
UnitId = Annotated[int, Field(ge=0, le=255)]


class ModbusConfig(FieldConfig):
    """The `field` table of a device on Modbus."""

    unit_id: UnitId = 1
    connect_delay_s: Seconds = Field(default=0.0, alias="connect_delay")
    request_gap_s: Seconds = Field(default=0.0, alias="request_gap")
    setpoint_sign: Sign = 1

    @classmethod
    def parse_address(cls, url: str) -> Address:
        return parse_address(url)

    @property
    def place(self) -> str:
        return f"{self.url} unit {self.unit_id}"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.url.partition("?")[0], self.unit_id

    @property
    def named_units(self) -> dict[str, int]:
        """The ids of the device's further units, by name."""
        return {}

    @field_validator("connect_delay_s")
    @classmethod
    def _delay_in_range(cls, seconds: float) -> float:
        if seconds > LONGEST_CONNECT_DELAY_S:
            raise ValueError(f'must be at most "{LONGEST_CONNECT_DELAY_S}s"')
        return seconds

    @field_validator("request_gap_s")
    @classmethod
    def _gap_in_range(cls, seconds: float) -> float:
        if seconds > LONGEST_REQUEST_GAP_S:
            raise ValueError(f'must be at most "{LONGEST_REQUEST_GAP_S}s"; "50ms" is usual')
        return seconds

    @model_validator(mode="after")
    def _units_suit_the_line(self) -> Self:
        address = self.address
        is_serial = not isinstance(address, NetworkAddress) or address.scheme == "rtu+tcp"
        ids = self.unit_id, *self.named_units.values()
        if is_serial and not all(1 <= one <= 247 for one in ids):
            raise ValueError(
                "unit_id must be from 1 to 247 on a serial line; 0 reaches every device"
            )
        return self
