"""The keys of the `field` table of a device with a register map."""

import difflib
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationInfo, field_validator, model_validator

from device_adapters.charging import LEAST_A
from device_adapters.modbus.config import ModbusConfig, UnitId
from device_adapters.settings import Amps


class RegistersConfig(ModbusConfig):
    """A `field` table with `protocol = "registers"`."""

    map: Path
    unit_ids: dict[str, UnitId] = Field(default={}, max_length=16)
    """Further units of the device, by the names that its map gives them."""
    fallback_a: Amps = LEAST_A
    """The current in each phase that a charge point offers once setpoints cease."""

    @property
    def identity(self) -> tuple[object, ...]:
        return *super().identity, self.map.name

    @property
    def named_units(self) -> dict[str, int]:
        return self.unit_ids

    @model_validator(mode="before")
    @classmethod
    def _has_a_map(cls, table: Any) -> Any:
        # With an unknown key, the likely cause is a misspelt `map`, which has its own message.
        if (
            isinstance(table, dict)
            and "map" not in table
            and table.keys() <= cls.fields_by_key().keys()
        ):
            raise ValueError(
                'protocol = "registers" needs a map; `dergate maps` lists the bundled ones'
            )
        return table

    @field_validator("map", mode="before")
    @classmethod
    def _find_map(cls, name: object, info: ValidationInfo) -> object:
        if isinstance(name, Path):
            return name
        if not isinstance(name, str):
            raise ValueError('give a bundled map\'s name or a file, as in map = "genset.toml"')
        context = info.context or {}
        if "bundled_maps" not in context:
            return Path(name)
        bundled = {path.stem: path for path in context["bundled_maps"].glob("*.toml")}
        if name in bundled:
            return bundled[name]
        if not name.lower().endswith(".toml"):
            close = [stem for stem in sorted(bundled) if len(name) > 2 and name.lower() in stem]
            close = close or difflib.get_close_matches(name.lower(), bundled, n=1)
            guess = f"did you mean {' or '.join(close)}? " if close else ""
            raise ValueError(
                f"no bundled map is called {name!r}; {guess}`dergate maps` lists them, "
                "and a map of your own needs the path of its .toml file"
            )
        return context["site_folder"] / name
