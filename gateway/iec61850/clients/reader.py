"""Reads the schedules and measurements of any IED, found by browsing it."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.iec61850.mms import ber
from gateway.iec61850.mms.client import Client
from gateway.iec61850.model.elements import ENUMS

_SCHEDULE = re.compile(r"(\w+)\$SP\$SchdAbsTm\$val")
_MEASUREMENT = re.compile(r"(\w+)\$MX\$(\w+)\$mag\$f")
_TRIAL = "Neg"
_VALIDITY = ("good", "invalid", "invalid", "questionable")
_PREFIXES = {-3: "m", 0: "", 3: "k", 6: "M"}


@dataclass(frozen=True)
class Series:
    """One schedule, as it was read."""

    unit: str
    times: list[float]
    values: list[float]


@dataclass(frozen=True)
class Measurement:
    """One measured value, with its quality and its time."""

    value: float | None
    """None if it was never measured."""
    unit: str
    quality: str
    time: float | None


@dataclass(frozen=True)
class Snapshot:
    """One logical device. Empty schedules, and those of a round in progress, are left out."""

    name: str
    health: str
    message: str
    schedules: dict[str, Series]
    measurements: dict[str, Measurement]


def read_device(client: Client, domain: str) -> Snapshot:
    names = client.names(domain)
    known = set(names)

    def read(name: str, kind: Any) -> Any:
        value = client.read(domain, name) if name in known else None
        return value if isinstance(value, kind) else None

    def unit(name: str) -> str:
        symbol = ENUMS["SIUnit"].get(read(f"{name}$SIUnit", int))
        power = read(f"{name}$multiplier", int) or 0
        if symbol is None:
            return ""
        return "%" if (symbol, power) == ("", -2) else _PREFIXES.get(power, f"1e{power} ") + symbol

    schedules, measurements = {}, {}
    for name in names:
        if (match := _SCHEDULE.fullmatch(name)) and not name.startswith(_TRIAL):
            whole = f"{match[1]}$SP$SchdAbsTm"
            times, values = _entries(read(whole, list) or [])
            if values:
                details = f"{match[1]}$CF$SchdAbsTm"
                text = unit(f"{details}$valUnits")
                if read(f"{details}$valEq", int) == 2:
                    text = f"{read(f'{details}$cur', str) or 'price'}/{text}"
                schedules[match[1]] = Series(text, times, values)
        elif match := _MEASUREMENT.fullmatch(name):
            whole = f"{match[1]}$MX${match[2]}"
            quality, stamp = read(f"{whole}$q", bytes), read(f"{whole}$t", float) or None
            validity = _VALIDITY[quality[0] >> 6] if quality else "unknown"
            value = read(name, float)
            measured = (
                value is not None and math.isfinite(value) and (stamp or validity != "invalid")
            )
            measurements[f"{match[1]}.{match[2]}"] = Measurement(
                _short(value) if measured else None,
                unit(f"{match[1]}$CF${match[2]}$units"),
                validity,
                stamp,
            )
    return Snapshot(
        read("LLN0$DC$NamPlt$dU", str) or "",
        ENUMS["Health"].get(read("LLN0$ST$Health$stVal", int), "unknown").lower(),
        ber.unescape(read("LLN0$ST$HealthMsg$stVal", str) or ""),
        schedules,
        measurements,
    )


def _entries(members: list[Any]) -> tuple[list[float], list[float]]:
    """From one read of `SchdAbsTm`, so that its parts belong together.

    Where `numPts` is zero, as some clients leave it, the entries with a time count.
    """
    arrays = [member for member in members if isinstance(member, np.ndarray)]
    if len(arrays) < 2:
        return [], []
    count = members[0] if isinstance(members[0], int) and members[0] > 0 else None
    pairs = zip(arrays[-1][:count].tolist(), arrays[0][:count].tolist(), strict=False)
    used = [(time, value) for time, value in pairs if 0 < time < 2**32 and math.isfinite(value)]
    return [time for time, _ in used], [_short(value) for _, value in used]


def _short(value: float) -> float:
    """0.1, and not the 0.10000000149 that a 32-bit float holds."""
    return float(f"{value:.7g}")
