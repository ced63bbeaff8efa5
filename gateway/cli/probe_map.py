"""What `dergate probe --map` says of a device."""

import asyncio
from collections.abc import Iterator, Mapping

from device_adapters import Reading, Role
from device_adapters.electrical import CONSUMED, DELIVERED, FREQUENCY
from device_adapters.fieldbus import summarise
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.fit import check_unit_names, completed
from device_adapters.registers.loader import load_map
from device_adapters.registers.map import RATING, known_ratings
from device_adapters.registers.probe import MappedUse, probe_map
from gateway.cli import site_lines
from gateway.cli.probe_rows import reading_rows

_METER_INFO = {FREQUENCY: FREQUENCY, DELIVERED: "import_kwh", CONSUMED: "export_kwh"}
"""The readings that the JSON also gives under a meter's `info`, with their names there."""


def report_on_map(
    config: RegistersConfig, typed: Mapping[str, object]
) -> tuple[str, dict[str, object]]:
    """The text and the JSON. Raises `SetupError` and `FieldError`."""
    whole = load_map(config.map)
    check_unit_names(config, whole)
    config = completed(config, whole, str(typed["url"]))
    uses = asyncio.run(probe_map(config, whole))
    keys = {**typed, "url": config.url, "unit_id": config.unit_id}
    field = site_lines.field_line(keys | ({"unit_ids": config.unit_ids} if config.unit_ids else {}))
    lines = (line for use in uses if use.reading for line in (*_table(use), field, ""))
    rows = [row for use in uses for row in _rows(use)] + [("note", note) for note in whole.notes]
    title = whole.description or str(typed["map"])
    found: dict[str, object] = {
        "map": typed["map"],
        "model": whole.description,
        "p_kw": site_lines.rounded((uses[0].reading or Reading()).values).get("p_kw"),
        "uses": [_as_json(use) for use in uses],
        "notes": whole.notes,
        "site_lines": "\n".join(lines),
    }
    return "\n".join([title, *(f"  {name:<9} {text}" for name, text in rows), ""]), found


def _rows(use: MappedUse) -> Iterator[tuple[str, str]]:
    if use.reading:
        yield from reading_rows(use.layout.kind_in(use.role), use.reading)
    else:
        yield use.layout.kind_in(use.role), "none: the device refuses those registers"
    if use.info:
        yield "also", summarise(Reading(use.info))
    if use.layout.write:
        what = "setpoint" if use.layout.write.setpoints else "feed-in limit"
        yield "control", f"{what}, with {'a' if use.layout.has_timer else 'no'} revert timer"
    yield from (("warning", warning) for warning in use.warnings)


def _table(use: MappedUse) -> Iterator[str]:
    kind = use.layout.kind_in(use.role)
    if use.role is Role.METER:
        yield from site_lines.METER_LINES
        return
    yield from (f"[devices.{kind}]", f'kind = "{kind}"')
    if use.role is Role.SOURCE:
        yield from site_lines.pv_lines(
            use.info.get(RATING) or None, is_driven=use.layout.write is not None
        )
    elif kind == "ev":
        yield "max_charge_kw = 11.04  # 16 A on three phases; correct it"
    elif use.role is Role.STORAGE:
        yield from site_lines.battery_lines(*known_ratings(use.info))
    else:
        yield "# Correct the kind if it is another, and add the keys that it needs."


def _as_json(use: MappedUse) -> dict[str, object]:
    values = use.reading.values if use.reading and use.role is Role.METER else {}
    metered = {name: values[key] for key, name in _METER_INFO.items() if key in values}
    return {
        "kind": use.layout.kind_in(use.role),
        **site_lines.reading_as_json(use.reading or Reading()),
        "info": site_lines.rounded(metered | use.info),
        "control": "setpoint" if use.layout.write else None,
        "revert_timer": bool(use.layout.write and use.layout.has_timer),
        "warnings": use.warnings,
    }
