"""Voltages, currents, frequency and energy counters as values of the model, and back."""

import math
from collections.abc import Sequence
from typing import Any

from device_adapters.electrical import COUNTERS
from device_adapters.mms import ber
from gateway.iec61850.model.cdc import GOOD, GOOD_BITS, STALE
from gateway.iec61850.model.data_sets import ELECTRICAL
from gateway.state.status import Electrical


class ElectricalView:
    """Turns one logical device's successive readings into the values to show."""

    def __init__(self, inst: str) -> None:
        self._inst = inst
        self._shown = Electrical()

    def values(self, electrical: Electrical) -> dict[str, bytes]:
        """One that is no longer read keeps its value, and turns invalid."""
        if electrical is self._shown:
            return {}
        lost = self._shown.values.keys() - electrical.values.keys()
        values = {f"{self._inst}/{ELECTRICAL[key].path}.q": STALE for key in lost}
        self._shown, stamp = electrical, ber.time(electrical.measured_at)
        for key, reading in electrical.values.items():
            reference = f"{self._inst}/{ELECTRICAL[key].path}"
            if key in COUNTERS:
                values[f"{reference}.actVal"] = ber.integer(round(1000 * reading))
            else:
                attribute = "cVal.mag.f" if ".phs" in reference else "mag.f"
                values[f"{reference}.{attribute}"] = ber.real(reading)
            values |= {f"{reference}.q": GOOD, f"{reference}.t": stamp}
        return values


def read_electrical(members: Sequence[Any]) -> Electrical:
    """From the members of the data set `Electrical`."""
    values, latest = {}, 0.0
    for key, (value, quality, stamp) in zip(ELECTRICAL, members, strict=False):
        if quality == GOOD_BITS and math.isfinite(reading := ber.sole(value)):
            values[key] = reading / 1000 if key in COUNTERS else reading
            latest = max(latest, stamp)
    return Electrical(values, latest)
