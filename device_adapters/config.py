"""The `field = {...}` table of a site file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import (
    ModelWrapValidatorHandler,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import PydanticKnownError

from device_adapters.protocols import PROTOCOLS, load_protocol
from device_adapters.settings import FieldSettings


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
    """A `field` table whose keys suit its protocol and each other.

    Making or validating one gives its protocol's subclass, which adds that protocol's own keys.
    """

    refused_keys: ClassVar[frozenset[str]] = frozenset()
    """The shared keys that mean nothing to this protocol."""

    def __new__(cls, /, **table: Any) -> Self:
        return object.__new__(config_class(table) if cls is FieldConfig else cls)  # type: ignore[return-value]

    @classmethod
    def fields_by_key(cls) -> dict[str, FieldInfo]:
        """The fields that this protocol takes, by their keys in a site file."""
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        return {key: field for key, field in fields.items() if key not in cls.refused_keys}

    @model_validator(mode="wrap")
    @classmethod
    def _by_protocol(
        cls, table: Any, handler: ModelWrapValidatorHandler[Self], info: ValidationInfo
    ) -> Any:
        if cls is FieldConfig and (own := config_class(table)) is not cls:
            return own.model_validate(table, context=info.context)
        return handler(cls._without_foreign_keys(table, info) if isinstance(table, dict) else table)

    @classmethod
    def _without_foreign_keys(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """The table without other protocols' keys, which may only state their defaults."""
        if not (strange := table.keys() - cls.fields_by_key().keys()):
            return table
        foreign = all_fields()
        strange &= foreign.keys()
        for key in sorted(strange):
            # With no known protocol, that is the mistake to report.
            if cls is not FieldConfig and not _is_default(foreign[key], table[key], info):
                raise ValueError(
                    f'{key} does not apply to protocol = "{table.get("protocol")}"; remove it'
                )
        return {key: value for key, value in table.items() if key not in strange}

    @field_validator("protocol", mode="before")
    @classmethod
    def _known_protocol(cls, name: object) -> object:
        if not (isinstance(name, str) and name in PROTOCOLS):
            *others, last = map(repr, PROTOCOLS)
            raise PydanticKnownError(
                "literal_error", {"expected": f"{', '.join(others)} or {last}"}
            )
        return name

    @field_validator("url")
    @classmethod
    def _known_url(cls, url: str) -> str:
        return url if cls is FieldConfig else str(cls.parse_address(url))

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if "min_dwell_s" in self.model_fields_set and not self.levels_kw:
            raise ValueError("min_dwell applies to a load with levels_kw; add that, or remove it")
        if self.poll_interval_s > self.revert_after_s / 2:
            raise ValueError("poll_interval must be at most half of revert_after; raise the latter")
        if self.min_write_interval_s > self.revert_after_s / 2:
            raise ValueError(
                "min_write_interval must be at most half of revert_after; raise the latter"
            )
        return self


def config_class(table: object) -> type[FieldConfig]:
    """The class of the protocol that a table names, or `FieldConfig` if it names no known one."""
    name = table.get("protocol") if isinstance(table, dict) else None
    return (
        load_protocol(name).config if isinstance(name, str) and name in PROTOCOLS else FieldConfig
    )


def all_fields() -> dict[str, FieldInfo]:
    """The fields of every protocol, by key. This imports them all."""
    classes = (load_protocol(name).config for name in PROTOCOLS)
    return {key: field for one in classes for key, field in one.fields_by_key().items()}


def _is_default(field: FieldInfo, value: object, info: ValidationInfo) -> bool:
    kind: Any = field.rebuild_annotation()
    try:
        given = TypeAdapter(kind).validate_python(value, strict=True, context=info.context)
    except ValidationError:
        return False
    return bool(given == field.default)
