"""`dergate probe`: what a SunSpec device is, what it reads, and the lines for the site file."""

import asyncio
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import click
from pydantic import ValidationError

from device_adapters import FieldConfig, FieldError, Role
from device_adapters.driver import NO_TIMER
from device_adapters.fieldbus import summarise
from device_adapters.sunspec.chain import BASE_ADDRESSES
from device_adapters.sunspec.controls import ControlPoint
from device_adapters.sunspec.measurements import MIXED_POWER
from device_adapters.sunspec.models import label
from device_adapters.sunspec.probe import Chain, Finding, Use, probe
from gateway.cli.options import json_option, write_json
from gateway.errors import InputError, WorkError

_KINDS = {Role.SOURCE: "pv", Role.STORAGE: "battery", Role.METER: "meter"}
_RATINGS = {
    "max_kw": "{:g} kW",
    "kva": "{:g} kVA",
    "charge_kw": "charges at {:g} kW",
    "discharge_kw": "discharges at {:g} kW",
    "capacity_kwh": "{:g} kWh",
}


@click.command("probe")
@click.argument("url")
@click.option("--unit-id", type=click.IntRange(0, 255), default=1, show_default=True)
@click.option(
    "--base-address",
    type=click.IntRange(0, 65531),
    help="Where the SunSpec marker is, if not at a usual address.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0.01, 60),
    default=2.0,
    show_default=True,
    help="Seconds to wait for each reply.",
)
@json_option
def command(
    url: str, unit_id: int, base_address: int | None, timeout: float, json_file: Path | None
) -> None:
    """Identify a SunSpec device, read-only.

    URL is tcp://HOST:PORT, udp://HOST:PORT, rtu+tcp://HOST:PORT or serial:///dev/PORT?baud=9600.
    """
    if "://" not in url:
        url = ("serial://" if url.startswith("/") else "tcp://") + url
    table = {"url": url, "unit_id": unit_id, "base_address": base_address, "timeout": timeout}
    try:
        config = FieldConfig.model_validate({"protocol": "sunspec", **table})
    except ValidationError as error:
        problem = error.errors()[0]
        option = "--timeout: " if problem["loc"] == ("timeout",) else ""
        raise InputError(option + problem["msg"].removeprefix("Value error, ")) from None
    try:
        chain = asyncio.run(probe(config))
    except FieldError as error:
        raise WorkError(str(error)) from None
    site_lines = "\n".join(_site_lines(chain, config))
    for device in chain.devices:
        click.echo("\n".join(_describe(device, len(chain.devices))) + "\n")
    if site_lines:
        click.echo(f"For the site file:\n\n{site_lines}".rstrip())
    if json_file is not None:
        write_json(json_file, _as_json(chain) | {"site_lines": site_lines})


def _describe(device: Finding, chain_length: int) -> Iterator[str]:
    plate = device.nameplate
    place = f" (device {device.position} of {chain_length})" if chain_length > 1 else ""
    yield plate.title + place
    ratings = (form.format(n) for key, form in _RATINGS.items() if (n := getattr(plate, key)))
    rows = [("version", plate.version), ("serial", plate.serial_number)]
    rows.append(("rated", ", ".join(ratings)))
    rows += [("" if n else "models", f"{m} {label(m)}") for n, m in enumerate(device.models)]
    for use in device.uses:
        rows.append((_KINDS[use.role], summarise(use.reading)))
        if use.role is not Role.METER:
            rows.append(("control", _how(use.control) or "none in SunSpec; it can only be read"))
    rows.append(("reactive", _how(device.reactive)))
    rows += [("warning", warning) for warning in _warnings(device)]
    yield from (f"  {name:<9} {text}" for name, text in rows if text)


def _how(point: ControlPoint | None) -> str:
    if point is None:
        return ""
    timer = "with a revert timer" if point.has_timer else "with no revert timer"
    what = "limit" if point.control.purpose == "limit" else "setpoint"
    return f"{what} by {point.control}, {timer}"


def _warnings(device: Finding) -> Iterator[str]:
    if not device.uses:
        yield "has no inverter, battery or meter model, so a site cannot use it"
    if any(use.mixes_sun_and_battery for use in device.uses):
        yield MIXED_POWER
    for point in (use.control for use in device.uses if use.control):
        if not point.has_timer:
            yield NO_TIMER
        if (percent := point.standing_limit_percent) is not None:
            yield f"has a standing limit of {percent:g}%"


def _site_lines(chain: Chain, config: FieldConfig) -> Iterator[str]:
    seen: list[Role] = []
    for device in chain.devices:
        for use in device.uses:
            seen.append(use.role)
            number = seen.count(use.role)
            lines = [*_table(device, use, number), _field(chain, device, use, config)]
            if use.role is Role.METER and number > 1:
                lines = [f"# {line}" for line in lines]  # a site has one grid meter
            yield from (*lines, "")


def _table(device: Finding, use: Use, number: int) -> Iterator[str]:
    plate, kind = device.nameplate, _KINDS[use.role]
    if use.role is Role.METER:
        yield "[grid]"
        yield "# If this is the grid meter: import must read positive, or else flip reading_sign."
        return
    yield f"[devices.{kind}{number if number > 1 else ''}]"
    yield f'kind = "{kind}"'
    if use.role is Role.SOURCE:
        yield _key("available_kw", plate.max_kw, "its rating; replace it with a series")
        if use.control is None:
            yield "curtailable = false"
    else:
        yield _key("capacity_kwh", plate.capacity_kwh)
        yield _key("max_charge_kw", plate.charge_kw or plate.max_kw)
        yield _key("max_discharge_kw", plate.discharge_kw or plate.max_kw)
        yield _key("soc_initial", 0.5, "each plan ends at or above it")
    if device.reactive and plate.kva:
        yield "# " + _key("rating_kva", plate.kva, "lets the plan set reactive power")


def _key(name: str, value: float | None, comment: str = "") -> str:
    if value is None:
        return f"# {name} =  # add it: the device does not tell"
    return f"{name} = {value:g}" + (f"  # {comment}" if comment else "")


def _field(chain: Chain, device: Finding, use: Use, config: FieldConfig) -> str:
    keys: dict[str, object] = {"protocol": "sunspec", "url": config.url, "unit_id": config.unit_id}
    if chain.base_address != BASE_ADDRESSES[0]:
        keys["base_address"] = chain.base_address
    if len(chain.devices) > 1:
        keys["chain_position"] = device.position
    if use.role is Role.METER and chain.devices[0].nameplate.is_made_by("SolarEdge"):
        keys["reading_sign"] = -1  # its meters count export as positive
    if use.control and use.control.has_timer:
        keys["revert_after"] = f"{config.revert_after_s:g}s"
    if config.timeout_s != FieldConfig.model_fields["timeout_s"].default:
        keys["timeout"] = f"{round(config.timeout_s * 1000)}ms"
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return f"field = {{ {', '.join(pairs)} }}"


def _as_json(chain: Chain) -> dict[str, object]:
    """The top level tells of the first device that a site can use, and of every model."""
    main = next((device for device in chain.devices if device.uses), chain.devices[0])
    return {
        "manufacturer": main.nameplate.manufacturer,
        "model": main.nameplate.model,
        "models": [model for device in chain.devices for model in device.models],
        "p_kw": _values(main.uses[0]).get("p_kw") if main.uses else None,
        "base_address": chain.base_address,
        "devices": [
            {
                "chain_position": device.position,
                "models": device.models,
                **asdict(device.nameplate),
                "uses": [_use_as_json(use) for use in device.uses],
                "warnings": list(_warnings(device)),
            }
            for device in chain.devices
        ],
    }


def _use_as_json(use: Use) -> dict[str, object]:
    return {
        "kind": _KINDS[use.role],
        "reading": _values(use),
        "asleep": use.reading.asleep,
        "fault": use.reading.fault,
        "control": str(use.control.control) if use.control else None,
        "revert_timer": bool(use.control and use.control.has_timer),
    }


def _values(use: Use) -> dict[str, float]:
    return {key: round(value, 6) + 0.0 for key, value in use.reading.values.items()}
