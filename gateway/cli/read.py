"""`dergate read`: an IED's schedules and measurements."""

import ssl
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import click

from gateway.cli.options import json_option, write_json
from gateway.errors import InputError, WorkError
from gateway.iec61850.clients.reader import Snapshot, read_device
from gateway.iec61850.mms.client import Client
from gateway.iec61850.security.access import parse_address
from gateway.iec61850.security.tls import AUTHORITY, REVOKED, Credentials

_FILE = click.Path(dir_okay=False, path_type=Path)
_PLAIN_PORT, _TLS_PORT = 102, 3782


@click.command("read")
@click.argument("target", metavar="HOST:PORT")
@click.option("--device", metavar="NAME", help="Read only this logical device.")
@click.option("--cert", type=_FILE, help="Your certificate, for TLS.")
@click.option("--key", type=_FILE, help="Its key. The default is the .key file beside it.")
@click.option("--ca", type=_FILE, help="The authority. The default is the ca.pem near --cert.")
@click.option(
    "--timeout",
    type=click.FloatRange(0.1, 600),
    default=5.0,
    show_default=True,
    help="Seconds to wait for each reply.",
)
@json_option
def command(
    target: str,
    device: str | None,
    cert: Path | None,
    key: Path | None,
    ca: Path | None,
    timeout: float,
    json_file: Path | None,
) -> None:
    """Print an IED's schedules and measurements. Times are in UTC."""
    if not timeout > 0:
        raise InputError("--timeout must be a number of seconds")
    credentials = _credentials(cert, key, ca)
    try:
        host, port = parse_address(target, _TLS_PORT if credentials else _PLAIN_PORT)
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        with Client((host, port), credentials, timeout) as client:
            domains = sorted(client.names(), key=lambda name: not name.endswith("SITE"))
            if device is not None and device not in domains:
                raise InputError(f"{target} has no {device!r}; it has {_safe(', '.join(domains))}")
            found = {name: read_device(client, name) for name in ([device] if device else domains)}
    except OSError as error:
        raise WorkError(
            f"cannot read {host}:{port}: {_explain(error, bool(credentials))}"
        ) from None
    if json_file:
        write_json(json_file, {name: _as_json(snapshot) for name, snapshot in found.items()})
    click.echo("\n\n".join("\n".join(map(_safe, _lines(*each))) for each in found.items()))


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
    return Credentials(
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


def _safe(text: str) -> str:
    """An IED's text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _clock(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"


def _as_json(snapshot: Snapshot) -> dict[str, object]:
    result = asdict(snapshot)
    for series in result["schedules"].values():
        series["times"] = [_iso(time) for time in series["times"]]
    for measurement in result["measurements"].values():
        measurement["time"] = measurement["time"] and _iso(measurement["time"])
    return result


def _lines(domain: str, snapshot: Snapshot) -> list[str]:
    title = f"{domain} ({snapshot.name})" if snapshot.name else domain
    lines = [f"{title}: {snapshot.health}" + (f", {snapshot.message}" if snapshot.message else "")]
    for name, each in snapshot.measurements.items():
        value = "-" if each.value is None else f"{each.value:z.1f}"
        stamp = _clock(each.time) if each.time else ""
        lines.append(f"  {name:16} {value:>12} {each.unit:4} {each.quality:8} {stamp}".rstrip())
    if not snapshot.schedules:
        return [*lines, "  no schedule"]
    columns = [
        (f"{name} {series.unit}".strip(), dict(zip(series.times, series.values, strict=True)))
        for name, series in snapshot.schedules.items()
    ]
    lines.append(f"  {'from (UTC)':19}" + "".join(f"  {head:>10}" for head, _ in columns))
    for time in sorted({time for _, values in columns for time in values}):
        cells = (
            f"{values[time]:z.{4 if '/' in head else 2}f}".rjust(max(len(head), 10) + 2)
            if time in values
            else " " * (max(len(head), 10) + 2)
            for head, values in columns
        )
        lines.append(f"  {_clock(time)}{''.join(cells)}".rstrip())
    return lines
