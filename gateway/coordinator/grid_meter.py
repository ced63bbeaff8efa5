"""What the site takes from the grid, or on an island from the unit that forms it."""

import math
from collections.abc import Mapping
from dataclasses import replace

from device_adapters import Reading
from device_adapters.electrical import CURRENTS
from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.meter import MeterMonitor
from ems.balancing.monitors.step_test import Finding
from ems.balancing.snapshot import Metered
from gateway.measurement.plausibility import Bounds
from gateway.measurement.quality import QualityGate
from gateway.measurement.step_means import StepMeans
from gateway.measurement.stored_delay import StoredDelay
from gateway.site import Site
from gateway.state.alarms import GRID, Alarm, Cause
from gateway.state.status import Status
from gateway.state.store import Store

_TITLES = {"field": "grid meter", "forming_field": "forming unit"}
_ASLEEP = Alarm(Cause.NO_READING, "it is asleep, and reports no power")
_RETRIED = "It is tried again by itself"


class GridMeter:
    """The site's exchange and its breaker, from the grid's meter and the forming unit's."""

    def __init__(self, site: Site, store: Store) -> None:
        self._step_s, settings, self._gates = site.step_s, site.balancing, {}
        self.monitors: dict[str | None, MeterMonitor] = {
            None: MeterMonitor(settings, Delay(settings, True, (0.0, settings.tick)), 0.0)
        }
        for key, field in site.meters.items():
            poll_s = field.poll_interval_s
            delay = StoredDelay(settings, True, store, f"delay.{key}")
            self._gates[key] = QualityGate(settings.tick, Bounds.of(site), poll_s=poll_s)
            self.monitors[key] = MeterMonitor(settings, delay, poll_s)
        self.means = StepMeans(site)
        self._step_kw: dict[float, float] = {}
        self._planned_kw: dict[float, float] = {}
        self._kw: dict[str, float | None] = {}
        self._currents_a: list[float] = []
        self.breaker_open = False
        """As last reported."""

    def adopt(self, site: Site) -> None:
        for gate in self._gates.values():
            gate.resize(Bounds.of(site))

    @property
    def grid_kw(self) -> float | None:
        """This tick's import at the grid's meter."""
        return self._kw.get("field")

    def steering(self, islanded: bool) -> str | None:
        """The key of the meter that the devices' moves should show at."""
        has_forming = "forming_field" in self._gates
        if "field" in self._gates and not (islanded and (has_forming or self.breaker_open)):
            return "field"
        return "forming_field" if islanded and has_forming else None

    def is_blind(self, islanded: bool) -> bool:
        """Whether the meter that steers is silent or distrusted."""
        return (key := self.steering(islanded)) is not None and not self._gates[key].usable

    def observe(
        self,
        now: float,
        seconds: float,
        readings: Mapping[str, Reading],
        problems: Mapping[str, str],
    ) -> None:
        """Take in the readings, or why there is none, under the site file's keys for the meters."""
        for key, gate in self._gates.items():
            measured = gate.accept(now, readings.get(key), problems.get(key, ""))
            values = measured.values if measured else {}
            self._kw[key] = values.get("p_kw")
            if key == "field":
                self._currents_a = [values.get(name, math.nan) for name in CURRENTS]
            if key == "field" and "breaker_closed" in values:
                self.breaker_open = not values["breaker_closed"]
        if self.grid_kw is not None:
            for step in self.means.add(now, seconds, self.grid_kw):
                self._remember(self._step_kw, step.start, step.value)

    def metered(self, islanded: bool, delivered_kw: float | None) -> Metered:
        """The reading to steer by. An island with no meter goes by what its devices deliver."""
        key = self.steering(islanded)
        for idle in self._gates.keys() - {key}:  # It carries nothing, so it may well stand still.
            self._gates[idle].stillness.excuse()
        if key is None:
            return Metered(None, -delivered_kw if islanded and delivered_kw is not None else None)
        gate, kw = self._gates[key], self._kw.get(key)
        if kw is not None and key != "field":
            kw += self.grid_kw or 0.0
        currents_a = self._currents_a if key == "field" else ()
        return Metered(key, kw, gate.plausible_kw, gate.age_s, gate.stillness.is_odd, currents_a)

    def heed_monitors(self) -> None:
        """Shut the gate of a meter that is found wrong, and open it again once it is right."""
        for key, gate in self._gates.items():
            monitor = self.monitors[key]
            gate.distrust = monitor.fault and _alarm(monitor.fault, key)
            if gate.plausible_kw == monitor.is_right_at:
                gate.stillness.excuse()

    def note_planned(self, start: float, kw: float) -> None:
        self._remember(self._planned_kw, start, kw)

    def recent_kw(self, start: float) -> tuple[float, ...]:
        """The two steps before this one, as measured or else as planned."""
        known = self._planned_kw | self._step_kw
        open_start, area, seconds = self.means.so_far
        if seconds:
            known[open_start] = area / seconds
        before, last = (known.get(start - back * self._step_s) for back in (2, 1))
        return () if last is None else (last,) if before is None else (before, last)

    def status(self, islanded: bool) -> Status:
        status, alarms = self._gates["field"].status() if "field" in self._gates else Status(), []
        for key, gate in self._gates.items():
            blinds = key == self.steering(islanded) and not gate.usable
            for alarm in gate.alarms() or (_ASLEEP,) * blinds:
                alarms.append(Alarm(alarm.cause, f"{_TITLES[key]}: {alarm.text}", GRID, blinds))
        return replace(status, alarms=tuple(alarms)) if alarms else status

    def _remember(self, steps: dict[float, float], start: float, kw: float) -> None:
        steps[start] = kw
        if len(steps) > 3:
            del steps[next(iter(steps))]


def _alarm(found: Finding, key: str) -> Alarm:
    if found.is_frozen:
        return Alarm(
            Cause.FROZEN,
            f"its reading stayed frozen while {found.device} was moved; restart the meter, or the "
            "converter between. This clears when the reading moves",
        )
    if found.gain < -0.2:
        return Alarm(
            Cause.METER_REVERSED,
            f"its reading goes the wrong way when {found.device} moves; reverse reading_sign in "
            f"grid.{key}, or else both signs of {found.device}. {_RETRIED}",
        )
    return Alarm(
        Cause.METER_SCALE,
        f"its reading shows {max(found.gain, 0):.0%} of a move of {found.device}; check the scale "
        f"in the map of grid.{key}, its CT ratio, and that it is upstream of it. {_RETRIED}",
    )
