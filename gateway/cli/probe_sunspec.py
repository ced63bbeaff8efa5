"""What `dergate probe` says of a SunSpec device."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import asdict

from device_adapters import Role
from device_adapters.driver import NO_TIMER
from device_adapters.registers.map import KINDS
from device_adapters.sunspec.chain import BASE_ADDRESSES
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.controls import ControlPoint
from device_adapters.sunspec.measurements import MIXED_POWER
from device_adapters.sunspec.models import label
from device_adapters.sunspec.probe import Chain, Finding, Use, probe
from gateway.cli import site_lines
from gateway.cli.probe_rows import reading_rows

_RATINGS = {
    "max_kw": "{:g} kW",
    "kva": "{:g} kVA",
    "charge_kw": "charges at {:g} kW",
    "discharge_kw": "discharges at {:g} kW",
    "capacity_kwh": "{:g} kWh",
}


def report_on_sunspec(
    config: SunSpecConfig, typed: Mapping[str, object]
) -> tuple[str, dict[str, object]]:
    """The text and the JSON. Raises `FieldError`."""
    chain = asyncio.run(probe(config))
    waits = {key: typed[key] for key in ("timeout", "connect_delay") if key in typed}
    lines = (line for one in chain.devices for line in (*_describe(one, len(chain.devices)), ""))
    found = _as_json(chain) | {"site_lines": "\n".join(_site_lines(chain, config, waits))}
    return "\n".join(lines), found


def _describe(device: Finding, chain_length: int) -> Iterator[str]:
    plate = device.nameplate
    place = f" (device {device.position} of {chain_length})" if chain_length > 1 else ""
    yield plate.title + place
    ratings = (form.format(n) for key, form in _RATINGS.items() if (n := getattr(plate, key)))
    rows = [("version", plate.version), ("serial", plate.serial_number)]
    rows.append(("rated", ", ".join(ratings)))
    rows += [("" if n else "models", f"{m} {label(m)}") for n, m in enumerate(device.models)]
    for use in device.uses:
        rows += reading_rows(KINDS[use.role], use.reading)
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


def _site_lines(chain: Chain, config: SunSpecConfig, waits: Mapping[str, object]) -> Iterator[str]:
    seen: list[Role] = []
    for device in chain.devices:
        for use in device.uses:
            seen.append(use.role)
            number = seen.count(use.role)
            field = site_lines.field_line({**_field(chain, device, use, config), **waits})
            lines = [*_table(device, use, number), field]
            if use.role is Role.METER and number > 1:
                lines = [f"# {line}" for line in lines]  # a site has one grid meter
            yield from (*lines, "")


def _table(device: Finding, use: Use, number: int) -> Iterator[str]:
    plate, kind = device.nameplate, KINDS[use.role]
    if use.role is Role.METER:
        yield from site_lines.METER_LINES
        return
    yield f"[devices.{kind}{number if number > 1 else ''}]"
    yield f'kind = "{kind}"'
    if use.role is Role.SOURCE:
        yield from site_lines.pv_lines(plate.max_kw, is_driven=use.control is not None)
    else:
        powers_kw = plate.charge_kw or plate.max_kw, plate.discharge_kw or plate.max_kw
        yield from site_lines.battery_lines(plate.capacity_kwh, *powers_kw)
    if device.reactive and plate.kva:
        yield "# " + site_lines.key_line(
            "rating_kva", plate.kva, "lets the plan set reactive power"
        )


def _field(chain: Chain, device: Finding, use: Use, config: SunSpecConfig) -> dict[str, object]:
    keys: dict[str, object] = {"protocol": "sunspec", "url": config.url, "unit_id": config.unit_id}
    if chain.base_address != BASE_ADDRESSES[0]:
        keys["base_address"] = chain.base_address
    if len(chain.devices) > 1:
        keys["chain_position"] = device.position
    if use.role is Role.METER and chain.devices[0].nameplate.is_made_by("SolarEdge"):
        keys["reading_sign"] = -1  # its meters count export as positive
    if use.control and use.control.has_timer:
        keys["revert_after"] = f"{config.revert_after_s:g}s"
    return keys


def _as_json(chain: Chain) -> dict[str, object]:
    """The top level tells of the first device that a site can use, and of every model."""
    main = next((device for device in chain.devices if device.uses), chain.devices[0])
    return {
        "manufacturer": main.nameplate.manufacturer,
        "model": main.nameplate.model,
        "models": [model for device in chain.devices for model in device.models],
        "p_kw": site_lines.rounded(main.uses[0].reading.values).get("p_kw") if main.uses else None,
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
        "kind": KINDS[use.role],
        **site_lines.reading_as_json(use.reading),
        "control": str(use.control.control) if use.control else None,
        "revert_timer": bool(use.control and use.control.has_timer),
    }
