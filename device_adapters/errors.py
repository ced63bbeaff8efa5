"""The ways in which a field device fails, for code that must tell them apart."""

import errno
import os
import socket

from device_adapters.address import Address, SerialAddress
from device_adapters.interface import FieldError


class UnreachableError(FieldError):
    """There is no connection."""


class NoAnswerError(FieldError):
    """The request went out, and the unit did not answer."""


class RefusedError(FieldError):
    """The device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

    @property
    def no_such_register(self) -> bool:
        """Devices say this with any of the first four codes. The others pass, as "busy" does."""
        return self.code <= 4


class ReadOnlyError(FieldError):
    """A write was stopped before it reached the wire."""


class SetupError(FieldError):
    """A `field` table, a register map or a certificate is wrong. No device was asked."""


def unreachable(address: Address, error: BaseException | None) -> UnreachableError:
    """Why there is no connection, and what to try."""
    code = getattr(error, "errno", None)
    reason = os.strerror(code).lower() if code and code > 0 else str(error)
    if isinstance(address, SerialAddress):
        cure = {
            errno.EACCES: "add this user to the port's group, usually dialout",
            errno.EAGAIN: "another program holds the port; stop it",
        }.get(code or 0, "check the path, the adapter and the line's settings")
        return UnreachableError(f"cannot use the serial port {address.path}: {reason}; {cure}")
    if isinstance(error, socket.gaierror):
        why = f"the host name {address.host} is unknown; check it, or give the IP address"
    elif isinstance(error, ConnectionRefusedError) or "Connect call failed" in reason:
        why = (
            "connection refused: nothing listens on that port; check the port, and that "
            "remote control is switched on in the device"
        )
    elif isinstance(error, TimeoutError):
        why = "the host does not answer; check the address, the cable and any firewall"
    elif error is None or isinstance(error, ConnectionError):
        why = (
            "the device closed the connection; it may be restarting, or take only one "
            "connection and have another client"
        )
    else:
        why = f"{reason}; check the address and the network"
    return UnreachableError(f"{address}: {why}")
