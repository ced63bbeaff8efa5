"""An operator's schedule from a file of times and powers. Nothing in it is filled or dropped."""

import math
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.duration import show_length
from ems.quantity import Quantity
from gateway.errors import InputError
from gateway.series.curve import Curve, show_time
from gateway.series.parsing.load import load_curve
from gateway.series.spec import Purpose, SeriesSpec
from gateway.state.caps import LARGEST_KW
from gateway.state.schedules import LONGEST_INTERVAL_S, MOST_ENTRIES, Family, PowerSchedule

_UTC, _ELSEWHERE = ZoneInfo("UTC"), ZoneInfo("Asia/Kolkata")
_HARMLESS = ("unit", "zone", "copies", "negative values")


def read_schedule(
    path: Path,
    family: Family,
    priority: int,
    column: str | None,
    zone: ZoneInfo | None,
) -> tuple[PowerSchedule, str]:
    """The schedule, and how the file was understood."""
    curve = _load(path, column, zone or _UTC)
    if not zone and _load(path, column, _ELSEWHERE).edges[0] != curve.edges[0]:
        raise InputError(f"{path}: its times name no zone; give --timezone, as in Europe/Berlin")
    if missing := curve.first_blank or next(curve.gaps.flat, None):
        raise InputError(
            f"{path}: it has no number for {show_time(missing, zone or _UTC)}; "
            "write one, and space the rows evenly"
        )
    for note in curve.notes:
        if note.kind not in _HARMLESS:
            raise InputError(f"{path}: {note.text}. A schedule must be whole; mend that row")
    if "import" in curve.description.lower():
        raise InputError(f"{path}: its header says import, and a schedule's values are export")
    for when, kw in zip(curve.edges, curve.values, strict=False):
        if not family.least_kw <= kw <= LARGEST_KW:
            raise InputError(
                f"{path}: {kw:g} kW at {show_time(when, zone or _UTC)} is out of range; "
                f"write the export, from {family.least_kw:g} to {LARGEST_KW:g} kW"
            )
    lengths_s = np.maximum(np.rint(np.diff(curve.edges)).astype(int), 1)
    if (interval_s := math.gcd(*lengths_s.tolist())) > LONGEST_INTERVAL_S:
        interval_s = math.gcd(interval_s, LONGEST_INTERVAL_S)
    if (count := int(lengths_s.sum()) // interval_s) > MOST_ENTRIES:
        raise InputError(
            f"{path}: it needs {count} entries of {show_length(interval_s)}, and a schedule holds "
            f"{MOST_ENTRIES}; split it, or space its rows evenly"
        )
    values_kw = tuple(np.repeat(curve.values, lengths_s // interval_s).tolist())
    starts = (float(curve.edges[0]),)
    return PowerSchedule(values_kw, interval_s, priority, starts), curve.description


def _load(path: Path, column: str | None, zone: ZoneInfo) -> Curve:
    spec = SeriesSpec(
        file=str(path), column=column, stamps="start", cumulative=False, valid_range=[-1e12, 1e12]
    ).model_copy(update={"max_gap": 0.0})
    return load_curve(path, spec, Purpose(Quantity.NET_DEMAND, zone))
