"""What lies between a simulated unit and a gateway: sensors and signs, which can be wrong."""

import math
import random
from collections.abc import Iterable, Mapping

from device_adapters import Setpoint
from sim_ieds.field import Unit

WIRING_FAULTS: Mapping[str, float | None] = {
    "noise": 0.002,
    "coarse": 1.0,
    "spikes": 0.05,
    "scaled": 0.1,
    "frozen": None,
    "reversed": None,
    "reversed-setpoint": None,
    "scaled-setpoint": 10.0,
    "ignores-setpoint": None,
}
"""Each with its number when none is given, or None if it takes no number."""
_POWERS = ("p_kw", "q_kvar")
_SPIKE_KW = 65_535.0
_LARGEST = 1e4


def parse_wiring_fault(text: str) -> tuple[str, float]:
    """From "frozen" or "scaled:0.5". Raises `ValueError`."""
    kind, colon, amount = text.partition(":")
    if (usual := WIRING_FAULTS[kind]) is None and colon:
        raise ValueError(f"{kind} takes no number; write it alone")
    try:
        value = float(amount) if colon else usual or 1.0
    except ValueError:
        value = math.nan
    if not 1 / _LARGEST <= value <= _LARGEST:
        raise ValueError(
            f"{kind} takes a number from {1 / _LARGEST:g} to {_LARGEST:g}, as in {kind}:{usual:g}"
        )
    return kind, value


class Wiring:
    """A unit as a gateway reads and commands it. With no fault, that is the unit as it is."""

    def __init__(self, unit: Unit) -> None:
        self._unit, self.nameplate = unit, unit.nameplate
        self._size_kw = max(-unit.nameplate.min_kw, unit.nameplate.max_kw)
        self._dice = random.Random(unit.nameplate.name)
        self._faults: dict[str, float] = {}
        self._frozen: Mapping[str, float] | None = None
        self._setpoint: Setpoint | None = None

    def set_faults(self, kinds: Iterable[str]) -> None:
        before, self._faults = self._faults, dict(map(parse_wiring_fault, kinds))
        if self._faults != before:
            self.command(self._setpoint)
        if "frozen" not in self._faults:
            self._frozen = None

    def measure(self) -> Mapping[str, float]:
        faults, values = self._faults, self._unit.measure()
        if self._frozen or not faults:
            return self._frozen or values
        gain = faults.get("scaled", 1.0) * (-1 if "reversed" in faults else 1)
        noise_kw, step_kw = faults.get("noise", 0.0) * self._size_kw, faults.get("coarse")
        values = dict(values)
        for key in filter(values.__contains__, _POWERS):
            kw = gain * (values[key] + self._dice.gauss(0, noise_kw))
            values[key] = step_kw * round(kw / step_kw) if step_kw else kw
        if "frozen" in faults:
            self._frozen = values
        elif self._dice.random() < faults.get("spikes", 0.0):
            values["p_kw"] = _SPIKE_KW
        return values

    def command(self, setpoint: Setpoint | None) -> None:
        faults, self._setpoint = self._faults, setpoint
        gain = faults.get("scaled-setpoint", 1.0) * (-1 if "reversed-setpoint" in faults else 1)
        if setpoint and gain != 1:
            setpoint = Setpoint(gain * setpoint.p_kw, setpoint.q_kvar, setpoint.run)
        self._unit.command(None if "ignores-setpoint" in faults else setpoint)
