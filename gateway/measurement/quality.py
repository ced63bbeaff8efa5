"""The one gate through which every reading passes, for controllers and the coordinator alike.

Nothing behind it sees a raw `Reading`, so a check that is added here protects every use of a value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from device_adapters import Reading
from gateway.state.status import Health, Schedule, Status

_PUBLISHED = ("p_kw", "q_kvar", "soc")
_POSITIONS = ("breaker_closed", "plugged_in")
"""Accepted even with a fault: an outage may open the breaker and fault its meter at once."""
_NAMES = {"p_kw": "power", "soc": "state of charge"}
_STALE_TICKS = 3
_STALE_S = 5.0


def stale_after_s(tick_s: float) -> float:
    return max(_STALE_TICKS * tick_s, _STALE_S)


@dataclass(frozen=True)
class Measurement:
    """What the gate accepted of this tick's reading. It never holds an earlier tick's value."""

    values: Mapping[str, float]
    asleep: bool = False
    faulted: bool = False


class QualityGate:
    """Accepts one device's readings, and keeps their validity, as `q` does in IEC 61850.

    The published values turn invalid on a reported fault, or after three ticks (at least 5 s) with
    no complete reading. The last complete values are kept.
    """

    def __init__(self, tick_s: float, needed: Sequence[str] = ("p_kw",)) -> None:
        self._stale_s, self._needed = stale_after_s(tick_s), needed
        self._measured_at: float | None = None
        self._problem = "it has not been read yet"
        self._asleep = self._is_fresh = False
        self._values: Mapping[str, float] = {}
        self.usable = self.has_fault = False

    @property
    def sleeps_freely(self) -> bool:
        """Asleep, as an inverter is at night, with nothing wrong."""
        return self._asleep and "soc" not in self._needed and not self.has_fault

    @property
    def p_kw(self) -> float | None:
        """Its power in this tick, if known. One that sleeps gives none, and may not say so."""
        if self.usable and self._is_fresh:
            return self._values.get("p_kw")
        return 0.0 if self.sleeps_freely else None

    def accept(self, now: float, reading: Reading | None, problem: str = "") -> Measurement | None:
        """Take this tick's reading, or why there is none, and give what may be acted on."""
        self._judge(now, reading, problem)
        if reading is None:
            return None
        values = reading.values
        if reading.fault:
            values = {key: values[key] for key in _POSITIONS if key in values}
        return Measurement(values, reading.asleep, bool(reading.fault))

    def _judge(self, now: float, reading: Reading | None, problem: str) -> None:
        self._is_fresh = False
        if reading is not None:
            self._asleep, self.has_fault = reading.asleep, bool(reading.fault)
            missing = [_NAMES.get(key, key) for key in self._needed if key not in reading.values]
            if not missing:
                self._values, self._measured_at, self._is_fresh = reading.values, now, True
                self._problem, self.usable = reading.fault or "", not reading.fault
                return
            problem = reading.fault or f"it reports no valid {' or '.join(missing)}"
        age_s = abs(now - self._measured_at) if self._measured_at is not None else None
        if age_s is None or age_s >= self._stale_s or self.has_fault:
            self._asleep = self._asleep and reading is not None
            self._problem, self.usable = problem, False

    def status(self, schedule: Schedule | None = None) -> Status:
        values = {key: self._values[key] for key in _PUBLISHED if key in self._values}
        health, message = Health.OK, ""
        if not (self.usable or self.sleeps_freely):
            health = Health.WARNING if self._asleep and not self.has_fault else Health.ALARM
            message = "it is asleep" if health is Health.WARNING else self._problem
        return Status(values, self._measured_at, self.usable, health, message, schedule)
