"""What every kind of probe prints alike: the lines for a site file, and a reading as JSON."""

import json
from collections.abc import Iterator, Mapping

from device_adapters import Reading

METER_LINES = (
    "[grid]",
    "# If this is the grid meter: import must read positive, or else flip reading_sign.",
)


def key_line(name: str, value: float | None, comment: str = "") -> str:
    if value is None:
        return f"# {name} =  # add it: the device does not tell"
    return f"{name} = {value:g}" + (f"  # {comment}" if comment else "")


def pv_lines(rated_kw: float | None, is_driven: bool) -> Iterator[str]:
    yield key_line("available_kw", rated_kw, "its rating; replace it with a series")
    if not is_driven:
        yield "curtailable = false"


def battery_lines(
    capacity_kwh: float | None, charge_kw: float | None, discharge_kw: float | None
) -> Iterator[str]:
    yield key_line("capacity_kwh", capacity_kwh)
    yield key_line("max_charge_kw", charge_kw)
    yield key_line("max_discharge_kw", discharge_kw)
    yield key_line("soc_initial", 0.5, "where a study starts; run reads the real charge")


def field_line(keys: Mapping[str, object]) -> str:
    return f"field = {_inline(keys)}"


def duration(seconds: float) -> str:
    milliseconds = round(seconds * 1000)
    return f"{milliseconds}ms" if milliseconds % 1000 else f"{milliseconds // 1000}s"


def rounded(values: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value, 6) + 0.0 for key, value in values.items()}


def reading_as_json(reading: Reading) -> dict[str, object]:
    return {"reading": rounded(reading.values), "asleep": reading.asleep, "fault": reading.fault}


def _inline(value: object) -> str:
    if not isinstance(value, Mapping):
        return json.dumps(value, ensure_ascii=False)
    pairs = (
        f"{key if key.isascii() and key.isidentifier() else _inline(key)} = {_inline(item)}"
        for key, item in value.items()
    )
    return f"{{ {', '.join(pairs)} }}"
