"""One gateway to a device: what this process drives is claimed against others on the machine.

A claim is a name among Linux's abstract sockets. It needs no shared folder, holds between users
and in a service's private /tmp, and ends with the process however that ends.
"""

import errno
import socket
import sys
from hashlib import sha256

from gateway.errors import InputError
from gateway.site import Site


def refuse_twins(site: Site) -> None:
    """Raises `InputError` if two devices are one connector of an OCPP station."""
    seen: dict[tuple[object, ...], str] = {}
    for name, device in site.owned.items():
        field = device.field
        if field and field.protocol == "ocpp" and seen.setdefault(field.identity, name) != name:
            raise InputError(
                f"devices.{name}: {field.place} is devices.{seen[field.identity]} already; "
                "give each its own station or connector"
            )


class Claims:
    """The field devices, and the controllers on other boxes, that one host commands."""

    def __init__(self, coordinates: bool, drives: bool) -> None:
        self._coordinates, self._drives = coordinates, drives
        self._held: dict[str, socket.socket] = {}

    def take(self, site: Site) -> None:
        """Raises `InputError` if another process has one of them."""
        refuse_twins(site)
        for key, what in self._wanted(site).items():
            if key in self._held or sys.platform != "linux":
                continue
            claim = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
            try:
                claim.bind(f"\0dergate/{sha256(key.encode(errors='replace')).hexdigest()}")
            except OSError as error:
                claim.close()
                if error.errno != errno.EADDRINUSE:
                    raise
                raise InputError(
                    f"{what} is driven by another dergate on this machine; stop that one first"
                ) from None
            self._held[key] = claim

    def keep_only(self, site: Site | None) -> None:
        for key in self._held.keys() - (self._wanted(site) if site else ()):
            self._held.pop(key).close()

    def _wanted(self, site: Site) -> dict[str, str]:
        wanted = {}
        for name, public in site.devices.items():
            if (device := site.owned.get(name)) is None:
                if self._coordinates:
                    wanted[repr(public.ied)] = f"devices.{name}: its controller"
            elif self._drives and (field := device.field):
                # One unit may be several devices, as a hybrid inverter is.
                wanted[repr((device.role.value, *field.identity))] = (
                    f"devices.{name}: {field.place}"
                )
        return wanted
