"""How the commands that talk to an IED connect to it, and show what it says."""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import click

from device_adapters.mms.client import Client
from device_adapters.mms.tls import Credentials
from gateway.errors import InputError, WorkError
from gateway.iec61850.security.access import parse_address
from gateway.iec61850.security.tls import AUTHORITY, REVOKED, read_credentials

FILE = click.Path(dir_okay=False, path_type=Path)
_PLAIN_PORT, _TLS_PORT = 102, 3782
_Command = TypeVar("_Command", bound=Callable[..., Any])
_OPTIONS = (
    click.argument("target", metavar="HOST:PORT"),
    click.option("--cert", type=FILE, help="Your certificate, for TLS."),
    click.option("--key", type=FILE, help="Its key. The default is the .key file beside it."),
    click.option("--ca", type=FILE, help="The authority. The default is the ca.pem near --cert."),
    click.option(
        "--timeout",
        type=click.FloatRange(0.1, 600),
        default=5.0,
        show_default=True,
        help="Seconds to wait for each reply.",
    ),
)


def connection_options(command: _Command) -> _Command:
    """Adds the arguments of `connected`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@contextmanager
def connected(
    doing: str, target: str, cert: Path | None, key: Path | None, ca: Path | None, timeout: float
) -> Iterator[Client]:
    """`doing` is a verb for the message if the connection fails."""
    if not timeout > 0:
        raise InputError("--timeout must be a number of seconds")
    credentials = _credentials(cert, key, ca)
    try:
        host, port = parse_address(target, _TLS_PORT if credentials else _PLAIN_PORT)
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        with Client((host, port), credentials, timeout) as client:
            yield client
    except OSError as error:
        raise WorkError(
            f"cannot {doing} {host}:{port}: {_explain(error, bool(credentials))}"
        ) from None


def safe(text: str) -> str:
    """An IED's text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def clock(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"


def _credentials(cert: Path | None, key: Path | None, ca: Path | None) -> Credentials | None:
    if cert is None:
        if key or ca:
            raise InputError("--key and --ca go with --cert")
        return None
    if ca is None:
        near = [folder / AUTHORITY for folder in cert.absolute().parents[:2]]
        if not (ca := next(filter(Path.exists, near), None)):
            raise InputError(f"there is no {AUTHORITY} near {cert}; give the authority with --ca")
    revoked = ca.with_name(REVOKED)
    return read_credentials(
        ca, cert, key or cert.with_suffix(".key"), revoked if revoked.exists() else None
    )


def _explain(error: OSError, secured: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check --ca"
    if isinstance(error, ssl.SSLError) and "ALERT" in str(error.reason):
        return f"it refused your certificate ({str(error.reason).lower().replace('_', ' ')})"
    reason = error.strerror or str(error)
    if isinstance(error, ConnectionRefusedError) or not isinstance(
        error, ConnectionError | ssl.SSLError
    ):
        return f"{reason}; check the address, and that the IED is running"
    if secured:
        return f"{reason}; check that it uses TLS and that your certificate is valid there"
    return f"{reason}; if it uses TLS, give --cert"
