"""`dergate probe`: what a device is, what it reads, and the lines for the site file."""

import math
from pathlib import Path
from typing import TypeVar

import click
from pydantic import ValidationError

from device_adapters import FieldConfig, FieldError, SetupError, field_context
from device_adapters.registers.config import RegistersConfig
from device_adapters.sunspec.config import SunSpecConfig
from ems.duration import parse_delay
from gateway.bundled import MAPS
from gateway.cli.options import json_option, write_json
from gateway.cli.probe_map import report_on_map
from gateway.cli.probe_sunspec import report_on_sunspec
from gateway.cli.site_lines import duration
from gateway.errors import InputError, WorkError

_Config = TypeVar("_Config", bound=FieldConfig)


@click.command("probe")
@click.argument("url")
@click.option("--map", "map_name", metavar="NAME", help="Read through this map, or map file.")
@click.option("--unit-id", type=click.IntRange(0, 255), help="The default is the map's, or 1.")
@click.option("--unit", "units", multiple=True, metavar="NAME=ID", help="Another unit of the map.")
@click.option(
    "--base-address",
    type=click.IntRange(0, 65531),
    help="Where the SunSpec marker is, if not at a usual address.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0.01, 60),
    help="Seconds to wait for each reply. The default is the map's, or 2.",
)
@click.option("--connect-delay", type=click.FloatRange(0), help="Seconds to wait after a connect.")
@json_option
def command(
    url: str,
    map_name: str | None,
    unit_id: int | None,
    units: tuple[str, ...],
    base_address: int | None,
    timeout: float | None,
    connect_delay: float | None,
    json_file: Path | None,
) -> None:
    """Identify a SunSpec device, or read one through a map. Writes nothing.

    URL is tcp://HOST:PORT, udp://HOST:PORT, rtu+tcp://HOST:PORT or serial:///dev/PORT?baud=9600.
    """
    if url.lower().startswith(("ws://", "wss://")):
        raise InputError(
            "an OCPP station dials in, so it cannot be probed; give it a field in a site file, "
            "and run `dergate check SITE --devices`"
        )
    if "://" not in url:
        url = ("serial://" if url.startswith("/") else "tcp://") + url
    table: dict[str, object] = {"protocol": "sunspec" if map_name is None else "registers"}
    table |= {"url": url, "map": map_name, "unit_id": unit_id, "unit_ids": _unit_ids(units)}
    table["base_address"] = base_address
    for key, seconds in (("timeout", timeout), ("connect_delay", connect_delay)):
        is_time = seconds is not None and math.isfinite(seconds * 1000)
        table[key] = duration(seconds or 0.0) if is_time else seconds
    typed = {key: value for key, value in table.items() if value is not None}
    try:
        if map_name is None:
            text, found = report_on_sunspec(_config(SunSpecConfig, typed), typed)
        else:
            text, found = report_on_map(_config(RegistersConfig, typed), typed)
    except SetupError as error:
        raise InputError(str(error)) from None
    except FieldError as error:
        raise WorkError(str(error)) from None
    click.echo(text)
    if found["site_lines"]:
        click.echo(f"For the site file:\n\n{found['site_lines']}".rstrip())
    if json_file is not None:
        write_json(json_file, found)


def _unit_ids(units: tuple[str, ...]) -> dict[str, int] | None:
    pairs = [unit.partition("=")[::2] for unit in units]
    if not all(id_.isdecimal() and len(id_) <= 3 and int(id_) <= 255 for _, id_ in pairs):
        raise InputError("--unit: give a name and an id from 0 to 255, as in inverter=228")
    return {name: int(id_) for name, id_ in pairs} or None


def _config(kind: type[_Config], table: dict[str, object]) -> _Config:
    try:
        return kind.model_validate(table, context=field_context(parse_delay, Path(), MAPS))
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0]) if problem["loc"] else "url"
        option = "" if key == "url" else f"--{key.removesuffix('_ids').replace('_', '-')}: "
        raise InputError(option + problem["msg"].removeprefix("Value error, ")) from None
