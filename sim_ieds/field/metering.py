"""The voltages, currents, frequency and energy counters that go with a unit's power."""

import math
import time

from device_adapters.electrical import (
    CONSUMED,
    COUNTERS,
    CURRENTS,
    DELIVERED,
    FREQUENCY,
    LINE_VOLTAGES,
    PHASE_VOLTAGES,
    turned,
)
from sim_ieds.field.unit import Unit

_PHASE_V = 230.0
_NOMINAL = {
    **dict.fromkeys(PHASE_VOLTAGES, _PHASE_V),
    **dict.fromkeys(LINE_VOLTAGES, _PHASE_V * math.sqrt(3)),
    FREQUENCY: 50.0,
}
_FIRST_KWH = 1.0  # to SunSpec, a count of zero is no count


class Metering:
    """A unit's own meter, on three equal phases at their nominal voltage."""

    def __init__(self, unit: Unit, reading_sign: int) -> None:
        self._unit, self._sign = unit, reading_sign
        self._kwh = dict.fromkeys(COUNTERS, _FIRST_KWH)
        self._p_kw, self._measured_at = 0.0, -math.inf

    @property
    def age_s(self) -> float:
        """The time since the last measurement."""
        return time.monotonic() - self._measured_at

    def measure(self) -> dict[str, float]:
        """In the device's own sign. What the unit measures itself comes first."""
        if self._p_kw and math.isfinite(self._p_kw):
            counter = DELIVERED if self._p_kw > 0 else CONSUMED
            self._kwh[counter] += abs(self._p_kw) * self.age_s / 3600
        own = self._unit.measure()
        self._p_kw, self._measured_at = own.get("p_kw", math.nan), time.monotonic()
        amperes = math.hypot(self._p_kw, own.get("q_kvar", 0.0)) * 1000 / (3 * _PHASE_V)
        currents = dict.fromkeys(CURRENTS, amperes)
        return turned({**_NOMINAL, **currents, **self._kwh, **own}, self._sign)
