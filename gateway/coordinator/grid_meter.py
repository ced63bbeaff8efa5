"""What the site takes from the grid, or on an island from the unit that forms it."""

from collections.abc import Mapping
from dataclasses import replace

from device_adapters import Reading
from gateway.measurement.quality import QualityGate
from gateway.measurement.step_means import StepMeans
from gateway.site import Site
from gateway.state.status import Health, Status


class GridMeter:
    def __init__(self, site: Site, now: float) -> None:
        self._step_s, self._at = site.step_s, now
        self.tick_s = tick_s = site.balancing.tick
        """The time for which the latest reading stands."""
        self._meter = QualityGate(tick_s) if site.meter else None
        self._forming = QualityGate(tick_s) if site.forming_meter else None
        self.means = StepMeans(site)
        self._step_kw: dict[float, float] = {}
        self._planned_kw: dict[float, float] = {}
        self._fresh_kw: dict[QualityGate, float | None] = {}
        self.breaker_open = False
        """As last reported."""

    def observe(
        self, now: float, readings: Mapping[str, Reading], problems: Mapping[str, str]
    ) -> None:
        """Readings, or why there is none, under the site file's keys for the two meters."""
        seconds, self._at = now - self._at, now
        self.tick_s = seconds if 0 < seconds <= self._step_s else self.tick_s
        for key, gate in (("field", self._meter), ("forming_field", self._forming)):
            if gate:
                reading = readings.get(key)
                gate.observe(now, reading, problems.get(key, ""))
                self._fresh_kw[gate] = reading.values.get("p_kw") if reading else None
        if "field" in readings and "breaker_closed" in readings["field"].values:
            self.breaker_open = not readings["field"].values["breaker_closed"]
        if self._meter and (kw := self._fresh_kw[self._meter]) is not None:
            for step in self.means.add(now, seconds, kw):
                self._remember(self._step_kw, step.start, step.value)

    def imbalance_kw(self, islanded: bool, devices: Mapping[str, Status | None]) -> float | None:
        """This tick's reading alone: correcting by a stale one would run away."""
        grid_kw = self._fresh_kw.get(self._meter) if self._meter else None
        if not islanded:
            return grid_kw
        if self._forming:
            forming_kw = self._fresh_kw.get(self._forming)
            return None if forming_kw is None else forming_kw + (grid_kw or 0.0)
        if self._meter and not self.breaker_open:
            return grid_kw
        if not all(status and status.valid for status in devices.values()):
            return None
        return -sum(status.values["p_kw"] for status in devices.values() if status)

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

    def status(self) -> Status:
        status = self._meter.status() if self._meter else Status()
        if status.message:
            status = replace(status, message=f"grid meter: {status.message}")
        if self._forming and (forming := self._forming.status()).message:
            status = status.troubled(Health.WARNING, [f"forming unit: {forming.message}"])
        return status

    def _remember(self, steps: dict[float, float], start: float, kw: float) -> None:
        steps[start] = kw
        if len(steps) > 3:
            del steps[next(iter(steps))]
