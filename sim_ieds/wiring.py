"""What lies between a simulated unit and a gateway: sensors, signs and lags."""

import math
import random
from collections.abc import Iterable, Mapping

from device_adapters import Setpoint
from sim_ieds.field import Unit
from sim_ieds.lags import DEVICE_LAGS, METER_LAGS, POWERS, Actuator, Sensor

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
    **DEVICE_LAGS,
    **METER_LAGS,
}
"""Each with its number when none is given, or None if it takes no number."""
_SPIKE_KW = 65_535.0
_LEAST, _LARGEST = 1e-4, 1e4
_MOST = {**dict.fromkeys(("late", *METER_LAGS), 120.0), "derated": 1.0, "tapers": 1.0}


def parse_wiring_fault(text: str) -> tuple[str, float]:
    """From "frozen" or "scaled:0.5". Raises `ValueError`."""
    kind, colon, amount = text.partition(":")
    if (usual := WIRING_FAULTS[kind]) is None and colon:
        raise ValueError(f"{kind} takes no number; write it alone")
    try:
        value = float(amount) if colon else usual or 1.0
    except ValueError:
        value = math.nan
    most = _MOST.get(kind, _LARGEST)
    if not _LEAST <= value <= most:
        raise ValueError(
            f"{kind} takes a number from {_LEAST:g} to {most:g}, as in {kind}:{usual:g}"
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
        self._actuator: Actuator | None = None
        self._sensor: Sensor | None = None

    @property
    def is_settled(self) -> bool:
        """Whether no setpoint and no change of power is still on its way through a lag."""
        return all(part.is_settled for part in (self._actuator, self._sensor) if part)

    def set_faults(self, kinds: Iterable[str]) -> None:
        before, self._faults = self._faults, dict(map(parse_wiring_fault, kinds))
        faults = self._faults.keys()
        if faults & DEVICE_LAGS.keys():
            self._actuator = self._actuator or Actuator(self._unit, self._wired())
        else:
            self._actuator = None
        self._sensor = (self._sensor or Sensor()) if faults & METER_LAGS.keys() else None
        if self._faults != before:
            self.command(self._setpoint)
        if "frozen" not in faults:
            self._frozen = None

    def begin(self, start: float, seconds: float) -> None:
        """Pass on what has come through the lags, before the unit moves through this time."""
        if self._sensor and not self._sensor.shown:
            self.end(start)
        if self._actuator:
            self._unit.command(self._actuator.follows(self._wired(), start, seconds, self._faults))

    def end(self, now: float) -> None:
        """Let the sensor see the time that the unit has just moved through."""
        if self._sensor:
            self._sensor.record(now, self._unit.measure(), self._faults)

    def measure(self) -> Mapping[str, float]:
        faults, values = self._faults, self._unit.measure()
        if self._frozen or not faults:
            return self._frozen or values
        gain = faults.get("scaled", 1.0) * (-1 if "reversed" in faults else 1)
        noise_kw, step_kw = faults.get("noise", 0.0) * self._size_kw, faults.get("coarse")
        values = {**values, **(self._sensor.shown if self._sensor else {})}
        for key in filter(values.__contains__, POWERS):
            kw = gain * (values[key] + self._noise(key) * noise_kw)
            values[key] = step_kw * round(kw / step_kw) if step_kw else kw
        if "frozen" in faults:
            self._frozen = values
        elif self._dice.random() < faults.get("spikes", 0.0):
            values["p_kw"] = _SPIKE_KW
        return values

    def command(self, setpoint: Setpoint | None) -> None:
        self._setpoint = setpoint
        if not self._actuator:
            self._unit.command(self._wired())

    def _noise(self, key: str) -> float:
        """A draw from the standard normal distribution, which a sampled register holds too."""
        if self._sensor and "sampled" in self._faults:
            return random.Random(f"{self.nameplate.name}{key}{self._sensor.renewed_at}").gauss(0, 1)
        return self._dice.gauss(0, 1)

    def _wired(self) -> Setpoint | None:
        """The last setpoint, as it reaches the unit."""
        faults, setpoint = self._faults, self._setpoint
        gain = faults.get("scaled-setpoint", 1.0) * (-1 if "reversed-setpoint" in faults else 1)
        if setpoint and gain != 1:
            setpoint = Setpoint(gain * setpoint.p_kw, setpoint.q_kvar, setpoint.run)
        return None if "ignores-setpoint" in faults else setpoint
