"""The keys of a SunSpec device's `field` table."""

from pydantic import Field

from device_adapters.modbus.config import ModbusConfig


class SunSpecConfig(ModbusConfig):
    """A `field` table with `protocol = "sunspec"`."""

    refused_keys = frozenset({"levels_kw"})

    chain_position: int | None = Field(default=None, ge=1, le=100)
    """Which device of a SunSpec chain; the default is the first that fits the role."""
    base_address: int | None = Field(default=None, ge=0, le=65531)
    least_limit_percent: float | None = Field(default=None, ge=0, le=50)
    """No SunSpec limit goes below this. The default depends on the maker."""

    @property
    def identity(self) -> tuple[object, ...]:
        return *super().identity, self.chain_position or 1
