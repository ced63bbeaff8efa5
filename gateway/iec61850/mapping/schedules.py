"""A `PowerSchedule` as the settings of an FSCH node."""

from typing import Any

from device_adapters.mms import ber
from gateway.iec61850.model.control_nodes import STARTS, VALUES
from gateway.state.schedules import PowerSchedule


def settings_of(schedule: PowerSchedule) -> dict[str, Any]:
    """By data object."""
    return {
        **dict(zip(VALUES, schedule.values_kw, strict=False)),
        "NumEntr": len(schedule.values_kw),
        "SchdIntv": schedule.interval_s,
        "SchdPrio": schedule.priority,
        "SchdReuse": schedule.reuse,
        **dict.fromkeys(STARTS, 0.0),
        **dict(zip(STARTS, schedule.starts, strict=False)),
    }


def setting_value(name: str, value: Any) -> tuple[str, bytes]:
    """The path of a setting's attribute within its node, and its value on the wire."""
    if name in VALUES:
        return f"{name}.setMag.f", ber.real(value)
    if name in STARTS:
        return f"{name}.setTm", ber.time(value)
    return f"{name}.setVal", ber.boolean(value) if name == "SchdReuse" else ber.integer(value)
