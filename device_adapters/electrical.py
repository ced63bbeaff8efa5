"""Voltages, currents, frequency and energy counters: readings that inform, and drive nothing."""

from collections.abc import Mapping
from typing import TypeVar

PHASE_VOLTAGES = ("voltage_l1_v", "voltage_l2_v", "voltage_l3_v")
LINE_VOLTAGES = ("voltage_l12_v", "voltage_l23_v", "voltage_l31_v")
CURRENTS = ("current_l1_a", "current_l2_a", "current_l3_a")
FREQUENCY = "frequency_hz"
COUNTERS = DELIVERED, CONSUMED = ("delivered_kwh", "consumed_kwh")
ELECTRICAL = (*PHASE_VOLTAGES, *LINE_VOLTAGES, *CURRENTS, FREQUENCY, *COUNTERS)

_OPPOSITES = {DELIVERED: CONSUMED, CONSUMED: DELIVERED}
_T = TypeVar("_T")


def swap_counters(readings: Mapping[str, _T]) -> dict[str, _T]:
    """With each counter under the other's name, as it must be once the power's sign is turned."""
    return {_OPPOSITES.get(key, key): one for key, one in readings.items()}


def turned(values: Mapping[str, float], sign: int) -> dict[str, float]:
    """These values, and with a sign of -1 as a device that counts the other way gives them."""
    return {
        key: (value * sign if key in ("p_kw", "q_kvar") else value) + 0.0  # no negative zero
        for key, value in (values if sign == 1 else swap_counters(values)).items()
    }
