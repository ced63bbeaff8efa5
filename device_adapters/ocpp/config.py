"""The `field` table of one connector of an OCPP station."""

import re
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote, unquote

from pydantic import Field, ValidationInfo, field_validator, model_validator

from device_adapters.address import NetworkAddress, network_address, split_url
from device_adapters.charging import LEAST_A
from device_adapters.config import FieldConfig
from device_adapters.settings import Amps, Seconds

MOST_CONNECTORS = 64
_USUAL_PORTS = {"ws": 80, "wss": 443}
_LONGEST_STATION, _LONGEST_TAG = 48, 20
_CURE = (
    'protocol = "ocpp" needs the address to listen on and the station\'s id, '
    'as in url = "ws://192.168.1.10:8887/garage"'
)


class OcppConfig(FieldConfig):
    """A `field` table with `protocol = "ocpp"`."""

    refused_keys = frozenset({"rating_kw", "reading_sign", "levels_kw", "min_dwell"})

    timeout_s: Seconds = Field(default=10.0, alias="timeout")
    """How long a station may take to answer a call."""
    connector: int = Field(default=1, ge=1, le=MOST_CONNECTORS)
    password_env: str | None = None
    """The environment variable that holds the station's password. None asks for no password."""
    certificate: Path | None = None
    """The PEM file of the certificate that a wss:// port shows, with its chain."""
    key: Path | None = None
    fallback_a: Amps = LEAST_A
    """The current in each phase that is offered once limits cease."""
    remote_start: bool = False
    id_tags: tuple[str, ...] | None = Field(default=None, strict=False)
    """Who may charge. None is anyone."""
    rate_unit: Literal["A", "W"] | None = None
    profile_kind: Literal["Absolute", "Relative"] | None = None
    measurands: tuple[str, ...] | None = Field(default=None, strict=False)
    """What the station is told to sample. With an empty list, its own choice is left alone."""

    @classmethod
    def parse_address(cls, url: str) -> NetworkAddress:
        parts = split_url(url)
        if "@" in url.partition("//")[2].partition("/")[0]:
            raise ValueError("leave the user and password out of the url, and give password_env")
        if parts.scheme not in _USUAL_PORTS or not parts.hostname or parts.query or parts.fragment:
            raise ValueError(_CURE)
        port = _USUAL_PORTS[parts.scheme]
        return network_address(f"{parts.scheme}://{parts.netloc}", port, _CURE)

    @property
    def address(self) -> NetworkAddress:
        """Where the gateway listens."""
        return self.parse_address(self.url)

    @property
    def station(self) -> str:
        """The id by which the station names itself."""
        return _station_in(self.url)

    @property
    def place(self) -> str:
        return f"{self.url} connector {self.connector}"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.url, self.connector

    @field_validator("url")
    @classmethod
    def _known_url(cls, url: str) -> str:
        address, station = cls.parse_address(url), _station_in(url)
        if not station or "/" in station:
            raise ValueError(f"the station's id must follow the port, alone; {_CURE}")
        if len(station) > _LONGEST_STATION or not station.isprintable():
            raise ValueError(f"a station's id has up to {_LONGEST_STATION} printable characters")
        return f"{address}/{quote(station, safe=':@+=*|')}"

    @field_validator("password_env")
    @classmethod
    def _names_a_variable(cls, name: str | None) -> str | None:
        # In capitals only, so that a password that is typed here is not shown in a later message.
        if name is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]*", name):
            raise ValueError(
                'name an environment variable in capitals, as in password_env = "GARAGE_PASSWORD", '
                "and put the password in that"
            )
        return name

    @field_validator("certificate", "key", mode="before")
    @classmethod
    def _beside_the_site(cls, name: object, info: ValidationInfo) -> object:
        if isinstance(name, str) and "\0" not in name:
            return (info.context or {}).get("site_folder", Path()) / name
        if name is None or isinstance(name, Path):
            return name
        raise ValueError('give the path of a PEM file, as in "certs/ocpp.pem"')

    @field_validator("id_tags")
    @classmethod
    def _tags_fit(cls, tags: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if tags is not None and not (tags and all(0 < len(tag) <= _LONGEST_TAG for tag in tags)):
            raise ValueError(
                f"list tags of 1 to {_LONGEST_TAG} characters, or remove it to let anyone charge"
            )
        return tags

    @field_validator("measurands")
    @classmethod
    def _measurands_are_names(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if not all(re.fullmatch(r"[A-Za-z][A-Za-z0-9.-]*", name) for name in names or ()):
            raise ValueError('list OCPP\'s names one by one, as in ["Power.Active.Import", "SoC"]')
        return names

    @model_validator(mode="after")
    def _tls_keys_fit(self) -> Self:
        files = self.certificate, self.key
        if self.address.scheme == "wss" and not all(files):
            raise ValueError("a wss:// url needs certificate and key, each the path of a PEM file")
        if self.address.scheme == "ws" and any(files):
            raise ValueError("certificate and key are for TLS; begin the url with wss://")
        return self


def _station_in(url: str) -> str:
    return unquote(split_url(url).path.strip("/"))
