"""The registry of field protocols. A new one is a package with a driver, and a line here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from device_adapters.driver import FieldProtocol

PROTOCOLS = {
    "sunspec": "device_adapters.sunspec.driver",
    "registers": "device_adapters.registers.driver",
    "datagram": "device_adapters.datagram.driver",
    "ocpp": "device_adapters.ocpp.protocol",
}
"""By a protocol's name in a site file, the module that holds its `PROTOCOL`."""


def load_protocol(name: str) -> "FieldProtocol[Any]":
    """The protocol of this name. It is imported only now, so a site loads only what it uses."""
    protocol: FieldProtocol[Any] = import_module(PROTOCOLS[name]).PROTOCOL
    return protocol
