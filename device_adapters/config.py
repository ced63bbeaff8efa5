"""The `field = {...}` table of a site file."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from device_adapters.address import NetworkAddress
from device_adapters.protocols import PROTOCOLS
from device_adapters.settings import FieldSettings

_PROTOCOL_KEYS = sorted(set[str]().union(*(protocol.keys for protocol in PROTOCOLS.values())))


def field_context(
    parse_duration: Callable[[object], float], site_folder: Path, bundled_maps: Path
) -> dict[str, object]:
    """The validation context for a table from a site file.

    Without it, durations are numbers of seconds and `map` is a path as it stands.
    """
    return {
        "parse_duration": parse_duration,
        "site_folder": site_folder,
        "bundled_maps": bundled_maps,
    }


class FieldConfig(FieldSettings):
    """A `field` table whose keys suit its protocol and each other."""

    protocol: Literal[tuple(PROTOCOLS)]  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        protocol = PROTOCOLS[self.protocol]
        for name in _PROTOCOL_KEYS:
            field = FieldSettings.model_fields[name]
            if name not in protocol.keys and getattr(self, name) != field.default:
                key = field.alias or name
                raise ValueError(f'{key} does not apply to protocol = "{self.protocol}"; remove it')
        protocol.check_table(self)
        if "min_dwell_s" in self.model_fields_set and not self.levels_kw:
            raise ValueError("min_dwell applies to a load with levels_kw; add that, or remove it")
        address = self.address
        is_serial = not isinstance(address, NetworkAddress) or address.scheme == "rtu+tcp"
        if is_serial and not all(
            1 <= one <= 247 for one in (self.unit_id, *self.unit_ids.values())
        ):
            raise ValueError(
                "unit_id must be from 1 to 247 on a serial line; 0 reaches every device"
            )
        if self.poll_interval_s > self.revert_after_s / 2:
            raise ValueError("poll_interval must be at most half of revert_after; raise the latter")
        if self.min_write_interval_s > self.revert_after_s / 2:
            raise ValueError(
                "min_write_interval must be at most half of revert_after; raise the latter"
            )
        return self
