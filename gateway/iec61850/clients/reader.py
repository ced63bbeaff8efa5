"""Reads the schedules and measurements of any IED, found by browsing it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from device_adapters.mms import ber
from device_adapters.mms.client import Client
from gateway.iec61850.clients.control_reader import Control, read_control
from gateway.iec61850.clients.variables import Variables
from gateway.iec61850.model.elements import ENUMS

_SCHEDULE = r"(?!Neg)(\w+)\$SP\$SchdAbsTm\$val"
_MEASUREMENT = (
    r"(?!\w*(?:FSCH|FSCC|DWMX))(\w+)\$(MX|ST)\$(\w+(?:\$phs\w+)?)\$(?:(?:cVal\$)?mag\$f|actVal)"
)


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
    control: Control | None


def read_device(client: Client, domain: str) -> Snapshot:
    variables = Variables(client, domain)
    read = variables.read
    return Snapshot(
        read("LLN0$DC$NamPlt$dU", str) or "",
        ENUMS["Health"].get(read("LLN0$ST$Health$stVal", int), "unknown").lower(),
        ber.unescape(read("LLN0$ST$HealthMsg$stVal", str) or ""),
        dict(_schedules(variables)),
        dict(_measurements(variables)),
        read_control(variables),
    )


def _schedules(variables: Variables) -> Iterator[tuple[str, Series]]:
    for match in variables.matching(_SCHEDULE):
        times, values = _entries(variables.read(f"{match[1]}$SP$SchdAbsTm", list) or [])
        if values:
            details = f"{match[1]}$CF$SchdAbsTm"
            text = variables.unit(f"{details}$valUnits")
            if variables.read(f"{details}$valEq", int) == 2:
                text = f"{variables.read(f'{details}$cur', str) or 'price'}/{text}"
            yield match[1], Series(text, times, values)


def _measurements(variables: Variables) -> Iterator[tuple[str, Measurement]]:
    for match in variables.matching(_MEASUREMENT):
        node, fc, name = match.groups()
        whole, details = f"{node}${fc}${name}", f"{node}$CF${name}"
        validity, stamp = variables.validity(whole), variables.read(f"{whole}$t", float) or None
        value = variables.read(match[0], int | float)
        if value is None or not math.isfinite(value) or (validity == "invalid" and not stamp):
            value = None
        elif isinstance(value, int):
            value *= ber.shortest(variables.read(f"{details}$pulsQty", float) or 1.0)
        else:
            value = ber.shortest(value)
        unit = variables.unit(f"{details}$units")
        yield f"{node}.{name.replace('$', '.')}", Measurement(value, unit, validity, stamp)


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
    return [time for time, _ in used], [ber.shortest(value) for _, value in used]
