"""Reads what an operator has in force at a coordinator: its cap, safe mode and FSCH schedules."""

import math
from dataclasses import dataclass

from device_adapters.mms import ber
from gateway.iec61850.clients.variables import Variables
from gateway.iec61850.model.control_nodes import CAP_NODE, VALUES
from gateway.iec61850.model.elements import ENUMS
from gateway.state.caps import is_limit
from gateway.state.schedules import Family, ScheduleState


@dataclass(frozen=True)
class ScheduleNode:
    """One FSCH, as it was read. Its values are in kW, or None if unset or no limit."""

    state: str
    error: str | None
    active: bool
    priority: int | None
    interval_s: int | None
    start: float | None
    """Of the run under way, or else of the next."""
    values: list[float | None]


@dataclass(frozen=True)
class Control:
    """None stands for no cap or limit. A schedule that is idle and has no error is left out."""

    cap_kw: float | None
    export_limit_kw: float | None
    """The lowest of all that are in force."""
    safe_mode: bool
    safe_cap_kw: float | None
    safe_after_s: int
    """Zero is off."""
    schedules: dict[str, ScheduleNode]


def read_control(variables: Variables) -> Control | None:
    """None for a logical device with no such nodes."""
    if not any(variables.matching(rf"{CAP_NODE}|\w*FSCH\d+")):
        return None

    def kw(fc: str, name: str, attribute: str) -> float | None:
        value = variables.valid(f"{CAP_NODE}${fc}${name}", attribute, float)
        power = variables.multiplier(f"{CAP_NODE}$CF${name}$units") - 3
        return None if value is None or abs(power) > 12 else _limit(value * 10.0**power)

    controllers = variables.matching(r"\w+\$ST\$ActSchdRef")
    active = {(variables.valid(c[0], "stVal", str) or "").partition("/")[2] for c in controllers}
    nodes = (match[1] for match in variables.matching(r"(\w+)\$ST\$SchdEnaErr"))
    return Control(
        kw("MX", "WMaxSpt", "mxVal$f"),
        kw("MX", "ReqWMax", "mag$f"),
        bool(variables.read(f"{CAP_NODE}$ST$SafeMod$stVal", bool)),
        kw("SP", "WMaxSet", "setMag$f"),
        variables.read(f"{CAP_NODE}$SP$WMaxFto$setVal", int) or 0,
        {node: one for node in nodes if (one := _schedule(variables, node, node in active))},
    )


def _schedule(variables: Variables, node: str, is_active: bool) -> ScheduleNode | None:
    state, error = (variables.read(f"{node}$ST${n}$stVal", int) for n in ("SchdSt", "SchdEnaErr"))
    if (state, error) == (ScheduleState.NOT_READY, 1):
        return None
    priority, interval_s, count = (
        variables.read(f"{node}$SP${name}$setVal", int)
        for name in ("SchdPrio", "SchdIntv", "NumEntr")
    )
    starts = (variables.valid(f"{node}$ST${n}", "stVal", float) for n in ("ActStrTm", "NxtStrTm"))
    names = VALUES[: max(count or 0, 0)]
    read = _limit if node.startswith(Family.LIMIT) else _number
    return ScheduleNode(
        ENUMS["ScheduleState"].get(state, "unknown").lower(),
        None if error == 1 else ENUMS["ScheduleError"].get(error, f"error {error}"),
        is_active,
        priority,
        interval_s,
        next(filter(None, starts), None),
        [read(variables.read(f"{node}$SP${name}$setMag$f", float)) for name in names],
    )


def _limit(value: float | None) -> float | None:
    return kw if (kw := _number(value)) is not None and is_limit(kw) else None


def _number(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else ber.shortest(value)
