"""`dergate read`: an IED's schedules and measurements, and what an operator has in force."""

import textwrap
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from gateway.cli.ied_options import clock, connected, connection_options, safe
from gateway.cli.options import json_option, write_json
from gateway.errors import InputError
from gateway.iec61850.clients.control_reader import Control
from gateway.iec61850.clients.reader import Snapshot, read_device
from gateway.state.caps import LARGEST_KW

_ALWAYS_SHOWN = ("MMXU1.TotW", "MMXU1.TotVAr")


@click.command("read")
@click.option("--device", metavar="NAME", help="Read only this logical device.")
@connection_options
@json_option
def command(device: str | None, json_file: Path | None, **connection: Any) -> None:
    """Print an IED's schedules, measurements and caps. Times are in UTC."""
    with connected("read", **connection) as client:
        domains = sorted(client.names(), key=lambda name: not name.endswith("SITE"))
        if device is not None and device not in domains:
            raise InputError(
                f"{connection['target']} has no {device!r}; it has {safe(', '.join(domains))}"
            )
        found = {name: read_device(client, name) for name in ([device] if device else domains)}
    if json_file:
        write_json(json_file, {name: _as_json(snapshot) for name, snapshot in found.items()})
    click.echo("\n\n".join("\n".join(map(safe, _lines(*each))) for each in found.items()))


def control_lines(control: Control | None) -> list[str]:
    if control is None:
        return []
    is_capped = control.cap_kw is not None and control.cap_kw < LARGEST_KW
    safe_mode = f"{_kw(control.safe_cap_kw)} after {control.safe_after_s} s with no operator"
    safe_mode = "IN FORCE, " * control.safe_mode + (safe_mode if control.safe_after_s else "off")
    lines = [
        f"  cap: {_kw(control.cap_kw if is_capped else None)}",
        f"  safe mode: {safe_mode}",
    ]
    for name, one in control.schedules.items():
        state = one.state + ", active" * one.active + (f" ({one.error})" if one.error else "")
        start = f" from {clock(one.start)} UTC" if one.start else ""
        values = " ".join("-" if kw is None else f"{kw:zg}" for kw in one.values)
        lines.append(f"  {name}: {state}, priority {one.priority}, every {one.interval_s} s{start}")
        lines += textwrap.wrap(
            f"export in kW: {values}", 100, initial_indent="    ", subsequent_indent="      "
        )
    return lines


def _kw(value: float | None) -> str:
    return "none" if value is None else f"{value:g} kW"


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _as_json(snapshot: Snapshot) -> dict[str, object]:
    result = asdict(snapshot)
    for series in result["schedules"].values():
        series["times"] = [_iso(time) for time in series["times"]]
    for measurement in result["measurements"].values():
        measurement["time"] = measurement["time"] and _iso(measurement["time"])
    for schedule in (result["control"] or {}).get("schedules", {}).values():
        schedule["start"] = schedule["start"] and _iso(schedule["start"])
    return result


def _lines(domain: str, snapshot: Snapshot) -> list[str]:
    title = f"{domain} ({snapshot.name})" if snapshot.name else domain
    lines = [f"{title}: {snapshot.health}" + (f", {snapshot.message}" if snapshot.message else "")]
    for name, each in snapshot.measurements.items():
        if each.value is None and name not in _ALWAYS_SHOWN:
            continue
        value = "-" if each.value is None else f"{each.value:z.{1 + (each.unit == 'Hz')}f}"
        stamp = clock(each.time) if each.time else ""
        lines.append(f"  {name:16} {value:>12} {each.unit:4} {each.quality:8} {stamp}".rstrip())
    if control := snapshot.control:
        lines += [
            f"  export limit in force: {_kw(control.export_limit_kw)}",
            *control_lines(control),
        ]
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
        lines.append(f"  {clock(time)}{''.join(cells)}".rstrip())
    return lines
