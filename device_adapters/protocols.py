"""The registry of field protocols. A new one is a package with a driver, and a line here."""

from collections.abc import Mapping

from device_adapters.datagram.driver import DATAGRAM
from device_adapters.driver import FieldProtocol
from device_adapters.registers.driver import REGISTERS
from device_adapters.sunspec.driver import SUNSPEC

PROTOCOLS: Mapping[str, FieldProtocol] = {one.name: one for one in (SUNSPEC, REGISTERS, DATAGRAM)}
