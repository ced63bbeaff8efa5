"""What a device's and the meter's answers to a move say about the site file."""

from dataclasses import dataclass
from typing import Literal

_RIGHT = 0.8, 1.25
_NOTHING = 0.05


@dataclass(frozen=True)
class Verdict:
    """One device's result. A gain is the change that was seen, over the change of setpoint."""

    device: str
    outcome: Literal["ok", "wrong", "unclear", "skipped"]
    text: str
    move_kw: float | None = None
    reading_gain: float | None = None
    meter_gain: float | None = None


def _is_right(gain: float) -> bool:
    return _RIGHT[0] <= gain <= _RIGHT[1]


def mistake(reading: float, meter: float | None) -> str | None:
    """The likeliest single mistake behind these two gains, with its cure."""
    if _is_right(reading) and (meter is None or _is_right(meter)):
        return None
    if abs(reading) < _NOTHING and (meter is None or abs(meter) < _NOTHING):
        return "it does not move; switch on its remote control, and check setpoint_sign and its map"
    if meter is None:
        if reading < 0:
            return "it reads the other way; reverse setpoint_sign, or else reading_sign"
        return f"it reads {reading:.2g} times its setpoint; check the scales in its map"
    if _is_right(reading):
        if _is_right(-meter):
            return (
                "the meter goes the other way; reverse reading_sign in the grid's field. If it is "
                "right for other devices, reverse both signs of this one"
            )
        if abs(meter) < _NOTHING:
            return "the meter does not see it; check that its CTs are upstream of this device"
        return f"the meter shows {meter:.2g} times the move; check its CT ratio, sign and scale"
    if _is_right(meter):
        if _is_right(-reading):
            return "it moves rightly and reads the other way; reverse its reading_sign"
        return f"it moves rightly and reads {reading:.2g} times that; check the scale of its p_kw"
    if reading and _is_right(meter / reading):
        if _is_right(-reading):
            return "it moves the other way; reverse its setpoint_sign"
        return f"it moves {reading:.2g} times as far as told; check its setpoint's sign and scale"
    return "more than one thing is wrong; compare its reading and the meter's with their displays"
