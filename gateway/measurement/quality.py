"""The one gate through which every reading passes, for controllers and the coordinator alike.

Nothing behind it sees a raw `Reading`, so a check that is added here protects every decision.
The guard lies before it, and by design stops a full or empty store on the raw state of charge.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from device_adapters import Reading
from gateway.measurement.plausibility import ELECTRICAL_MOST, Bounds, JumpFilter, Stillness
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Electrical, Schedule, Status

_PUBLISHED = ("p_kw", "q_kvar", "soc")
_POSITIONS = ("breaker_closed", "plugged_in")
"""Accepted even with a fault: an outage may open the breaker and fault its meter at once."""
_NAMES = {"p_kw": "power", "soc": "state of charge"}
_STALE_TICKS = 3
_STALE_S, _CONFIRMED_S = 5.0, 3.5
_GLITCHES, _GLITCHES_S = 5, 600.0
_FROZEN_S = 300.0
_FROZEN_CHARGE = 0.25
"""The share of its capacity that a store may move while its charge reads the same."""
_AT_PEAK = 0.95
_ELECTRICAL_S = 2.0
"""These readings steer nothing, so they cross the link to the coordinator no more often."""
_NOT_READ = Electrical()

_ASLEEP = Alarm(Cause.ASLEEP, "it is asleep")
_FROZEN_POWER = Alarm(
    Cause.FROZEN,
    f"its reading has been frozen for {_FROZEN_S / 60:g} min; restart it, or the converter "
    "between. This clears when the reading moves",
)
_FROZEN_SOC = Alarm(
    Cause.FROZEN,
    f"its state of charge stayed frozen while {_FROZEN_CHARGE:.0%} of capacity_kwh went through "
    "it; check that key, and the soc in its map. This clears when the reading moves",
)
_GLITCHING = Alarm(
    Cause.GLITCHES, "it gives impossible values now and then, which are dropped; check its wiring"
)


def stale_after_s(tick_s: float) -> float:
    return max(_STALE_TICKS * tick_s, _STALE_S)


@dataclass(frozen=True)
class Measurement:
    """What the gate accepted of this tick's reading."""

    values: Mapping[str, float]
    asleep: bool = False
    faulted: bool = False


class QualityGate:
    """Accepts one device's readings, and keeps their validity, as `q` does in IEC 61850.

    The published values turn invalid on a reported fault or a `distrust`, or after three ticks (at
    least 5 s) past the time that a complete reading was due. The last complete values are kept.
    """

    def __init__(
        self, tick_s: float, bounds: Bounds, needed: Sequence[str] = ("p_kw",), poll_s: float = 0.0
    ) -> None:
        self._period_s, self._needed = max(tick_s, poll_s), needed
        self._stale_s = stale_after_s(tick_s) + poll_s
        self.bounds, self.stillness = bounds, Stillness(bounds.scale_kw)
        self._measured_at: float | None = None
        self._alarm: Alarm | None = Alarm(Cause.NO_READING, "it has not been read yet")
        self._asleep = self._is_fresh = False
        self._values: Mapping[str, float] = {}
        self._electrical = _NOT_READ
        self._filters: dict[str, JumpFilter] = {}
        self._rejected: dict[str, tuple[float, Alarm]] = {}
        self._glitches: deque[float] = deque(maxlen=_GLITCHES)
        self._now = self._peak_kw = 0.0
        self._soc: float | None = None
        self._since_soc_kwh = 0.0
        self.usable = self.has_fault = False
        self.age_s = 0.0
        """Zero unless this tick's reading is an earlier tick's, as under a `poll_interval`."""
        self.distrust: Alarm | None = None
        """While this is set, no power is accepted, however plausible."""
        self.plausible_kw: float | None = None
        """This tick's power even under `distrust`, for the check that would lift it."""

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

    def resize(self, bounds: Bounds) -> None:
        self.bounds, self._filters = bounds, {}

    def accept(
        self,
        now: float,
        reading: Reading | None,
        problem: str = "",
        setpoint_kw: float | None = None,
    ) -> Measurement | None:
        """Take this tick's reading, or why there is none, and give what may be acted on."""
        seconds, self._now = now - self._now, now
        self._is_fresh, self.plausible_kw = False, None
        self.age_s = reading.age_s if reading else 0.0
        if reading is None:
            self._lapse(now, Alarm(Cause.NO_READING, problem), is_read=False)
            return None
        self._asleep, self.has_fault = reading.asleep, bool(reading.fault)
        if reading.fault:
            self._alarm, self.usable = Alarm(Cause.DEVICE_FAULT, reading.fault), False
            positions = {key: reading.values[key] for key in _POSITIONS if key in reading.values}
            return Measurement(positions, reading.asleep, faulted=True)
        read_at = now - reading.age_s
        values = self._plausible(read_at, reading.values, setpoint_kw)
        self.plausible_kw = values.get("p_kw")
        if alarm := self.distrust or self._frozen(now, seconds, values, setpoint_kw):
            self._alarm, self.usable = alarm, False
            values = {key: values[key] for key in _POSITIONS if key in values}
        elif missing := [key for key in self._needed if key not in values]:
            names = " or ".join(_NAMES.get(key, key) for key in missing)
            lack = Alarm(Cause.NO_READING, f"it reports no valid {names}")
            since, alarm = next(
                (self._rejected[k] for k in missing if k in self._rejected), (-math.inf, lack)
            )
            # The first reading after a silence is often a jump, and that is no new fault.
            is_early = read_at - since < _CONFIRMED_S
            self._lapse(now, self._alarm if self._alarm and is_early else alarm, is_read=True)
            if self.usable and "p_kw" in values:  # A doubtful charge must not hide its power.
                self._values, self._is_fresh = {**self._values, **values}, True
        else:
            self._values, self._measured_at, self._is_fresh = values, read_at, True
            self._alarm, self.usable = None, True
            if abs(read_at - self._electrical.measured_at) >= _ELECTRICAL_S:
                kept = {key: values[key] for key in ELECTRICAL_MOST if key in values}
                self._electrical = Electrical(kept, read_at) if kept else _NOT_READ
        return Measurement(values, reading.asleep and "p_kw" not in self._rejected)

    def status(self, schedule: Schedule | None = None) -> Status:
        values = {key: self._values[key] for key in _PUBLISHED if key in self._values}
        electrical = self._electrical if self.usable else _NOT_READ
        return Status(
            values, self._measured_at, self.usable, self.alarms(), schedule, electrical=electrical
        )

    def alarms(self) -> tuple[Alarm, ...]:
        if self._alarm and not self.sleeps_freely:
            return (_ASLEEP if self._asleep and not self.has_fault else self._alarm,)
        for since, alarm in self._rejected.values():
            if abs(self._now - since) >= self._stale_s:
                return (alarm,)
        glitches = self._glitches
        is_often = len(glitches) == _GLITCHES and abs(self._now - glitches[0]) < _GLITCHES_S
        return (_GLITCHING,) if is_often else ()

    def _lapse(self, now: float, alarm: Alarm, is_read: bool) -> None:
        """No complete reading came. The last one stays valid for a while."""
        if self._measured_at is None or abs(now - self._measured_at) >= self._stale_s:
            self._asleep = self._asleep and is_read
            self._alarm, self.usable = alarm, False

    def _plausible(
        self, now: float, values: Mapping[str, float], setpoint_kw: float | None
    ) -> dict[str, float]:
        accepted, before, self._rejected = {}, self._rejected, {}
        for key, value in values.items():
            if key in ELECTRICAL_MOST:  # A wrong one is left out, and is no fault of the device.
                if 0 <= value <= ELECTRICAL_MOST[key]:
                    accepted[key] = value
                continue
            if key not in self._filters:
                self._filters[key] = JumpFilter(key, self.bounds, self._period_s)
            if objection := self.bounds.objection(key, value):
                if key not in before:
                    self._glitches.append(now)
            elif self._filters[key].passes(now, value, setpoint_kw if key == "p_kw" else None):
                accepted[key] = value
                continue
            text = objection or f"its reading of {key} jumps about; check its map and its wiring"
            self._rejected[key] = before.get(key) or (now, Alarm(Cause.BAD_READING, text))
        return accepted

    def _frozen(
        self, now: float, seconds: float, values: Mapping[str, float], setpoint_kw: float | None
    ) -> Alarm | None:
        if (p_kw := values.get("p_kw")) is None:
            return None
        size_kw, capacity_kwh = self.bounds.size_kw, self.bounds.capacity_kwh
        self.stillness.add(now, p_kw)
        self._peak_kw = max(self._peak_kw, abs(p_kw))
        # A device rests at zero, at its rating or at its setpoint.
        is_at_peak = abs(p_kw) >= _AT_PEAK * max(self._peak_kw, size_kw / 2)
        if size_kw and (not p_kw or is_at_peak or setpoint_kw is not None):
            self.stillness.excuse()
        if capacity_kwh and "soc" in values:
            if values["soc"] != self._soc:
                self._soc, self._since_soc_kwh = values["soc"], 0.0
            elif abs(self._since_soc_kwh) > _FROZEN_CHARGE * capacity_kwh:
                return _FROZEN_SOC
            elif 0 < seconds <= 2 * max(self._stale_s, 60):
                self._since_soc_kwh += p_kw * seconds / 3600
        return _FROZEN_POWER if self.stillness.has_lasted(now, _FROZEN_S) else None
