"""The files that `dergate certs` makes, and a party's credentials from them."""

from pathlib import Path

from device_adapters.errors import SetupError
from device_adapters.mms.tls import Credentials
from gateway.errors import InputError

AUTHORITY, AUTHORITY_KEY, REVOKED = "ca.pem", "ca.key", "crl.pem"
COORDINATOR_STEM = "coordinator"
DEVICES, USERS = "devices", "users"
CONTROLLER = "controller"
"""The role in a controller's certificate, which serves and cannot connect."""


def read_credentials(
    authority: Path, certificate: Path, key: Path, revoked: Path | None
) -> Credentials:
    """The credentials in these files. Raises `InputError` if one cannot be used."""
    try:
        return Credentials(authority, certificate, key, revoked)
    except SetupError as error:
        raise InputError(str(error)) from None


def credentials_in(folder: Path, stem: str) -> Credentials:
    """The credentials of the party whose files in a site's folder have this stem."""
    own = folder / f"{stem}.pem", folder / f"{stem}.key"
    return read_credentials(folder / AUTHORITY, *own, folder / REVOKED)
