"""The site file's `[access]` table: who may connect over MMS, and what each may do."""

import re
from enum import StrEnum
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from device_adapters.mms.channel import Address
from ems.strict import STRICT
from gateway.errors import InputError

MOST_CONNECTIONS = 20
CONNECTIONS_PER_ROLE = 8
"""For viewers, and again for operators. The rest are always the coordinator's."""

_ADDRESS = re.compile(r"(?P<host>[._-]*[A-Za-z0-9][\w.-]*)(?::(?P<port>\d{1,5}))?", re.ASCII)


class AccessRole(StrEnum):
    """What an MMS client may do."""

    VIEWER = "viewer"
    """Reads and subscribes."""
    OPERATOR = "operator"
    """Also sets prices, limits and mode on the coordinator."""
    COORDINATOR = "coordinator"
    """Also negotiates with the controllers and commits."""


def _network(text: object) -> IPv4Network:
    try:
        if isinstance(text, str | IPv4Network):
            return IPv4Network(text)
    except ValueError:
        pass
    raise ValueError(f'{text!r} is not an IPv4 address or network, as "10.0.0.5" or "10.0.0.0/24"')


def parse_address(text: object, default_port: int | None = None) -> Address:
    """From `host:port`. Raises ValueError, with the cure, on anything else."""
    found = _ADDRESS.fullmatch(text.strip()) if isinstance(text, str) else None
    port = found and (int(found["port"]) if found["port"] else default_port)
    if not found or port is None or port >= 2**16:
        raise ValueError(f'{text!r} is not an address; write "host:port", as in "127.0.0.1:10102"')
    return found["host"], port


HostPort = Annotated[Address, BeforeValidator(lambda text: parse_address(text))]
_Networks = Annotated[
    tuple[Annotated[IPv4Network, BeforeValidator(_network)], ...], Field(strict=False)
]


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or IPv4Address(host).is_loopback
    except ValueError:
        return False


class Access(BaseModel):
    """The site file's `[access]` table.

    With no table, MMS is plain and on loopback, where a client may do everything.
    """

    model_config = STRICT

    certificates: Annotated[Path, Field(strict=False)] | None = None
    """The folder that `dergate certs` made. With it, every `ied` address needs mutual TLS."""
    allow_plain_mms: bool = False
    """Allow MMS without TLS off loopback. It is read-only but for the addresses listed."""
    operator_addresses: _Networks = ()
    coordinator_addresses: _Networks = ()
    plain_ied: HostPort | None = None
    """A second address for the coordinator's IED, without TLS, for tools that have none."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.plain_ied and not self.certificates:
            raise ValueError(
                "plain_ied is a port beside the TLS one; set certificates too, or remove it "
                "and use the coordinator's ied"
            )
        if self.certificates and self.coordinator_addresses:
            raise ValueError(
                "with certificates the coordinator is known by its certificate; "
                "remove coordinator_addresses"
            )
        if self.certificates and self.operator_addresses and not self.plain_ied:
            raise ValueError("operator_addresses apply to plain MMS; set plain_ied or remove them")
        if self.plain_ied:
            self._check_plain(self.plain_ied, "plain_ied", ValueError)
        return self

    def check_listening(self, address: Address, place: str = "ied") -> None:
        """Refuse an IED's address that this table does not allow. `place` names it to the user."""
        if not self.certificates:
            self._check_plain(address, place, InputError)

    def _check_plain(self, address: Address, place: str, error: type[Exception]) -> None:
        if not (self.allow_plain_mms or is_loopback(address[0])):
            raise error(
                f"{place}: {address[0]}:{address[1]} would serve MMS to the network without TLS; "
                "under [access], set certificates (see `dergate certs`) or allow_plain_mms = true"
            )

    def plain_roles(self, host: str) -> frozenset[AccessRole]:
        """The roles of a client that connects from this IP address without TLS."""
        client = IPv4Address(host)
        if client.is_loopback and not (self.certificates or self.allow_plain_mms):
            return frozenset(AccessRole)
        listed = {
            AccessRole.OPERATOR: self.operator_addresses,
            AccessRole.COORDINATOR: self.coordinator_addresses,
        }
        granted = {role for role, nets in listed.items() if any(client in net for net in nets)}
        return frozenset({AccessRole.VIEWER, *granted})
