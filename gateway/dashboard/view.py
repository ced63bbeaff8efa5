"""What the coordinator records for the page. Any thread may write or read."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gateway.dashboard.charts import chart_series, drawn, summary
from gateway.dashboard.history import Measurements, splice
from gateway.dashboard.state import Plan, State
from gateway.dashboard.table import Document, Row, Table
from gateway.state.alarms import Alarm
from gateway.state.status import Status
from gateway.state.store import AlarmEvent

_HOUR_S = 3600.0
_COMMITTED_HOURS = 24 * 7
_COMMITTED = (("grid", "committed_kw"),)


class LiveView:
    """The last plan, the latest readings and up to a day of history.

    `monotonic` serves only to notice that measurements have stopped; every age is on the clock that
    they bring.
    """

    def __init__(
        self,
        site: str,
        timezone: str,
        currency: str,
        step_s: float,
        planning: bool = True,
        *,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.site, self.timezone, self.currency = site, timezone, currency
        self._monotonic = monotonic
        self._lock = threading.Lock()
        self._state = State(step_s, planning)
        self._ticked = monotonic()
        self._measurements = Measurements(step_s)
        self._planned: list[Row] = []
        self._committed: dict[float, float] = {}
        self._last_heard: dict[str, float] = {}
        self._revision = 0

    def record_plan(self, result: Mapping[str, Any], seconds_taken: float) -> None:
        """A plan that is now in force."""
        table = Table.of_result(result)
        plan = Plan(table, summary(result, table), seconds_taken)
        rows = drawn(table).rows()
        with self._lock:
            state, cut = self._state, rows[0].start
            if state.now is not None and state.now - cut >= self._measurements.row_s:
                cut = state.now  # a replan within a step does not rewrite that step's past
            self._planned = splice(self._planned, rows, min(cut, rows[0].end))
            self._state = replace(state, plan=plan, plans=state.plans + 1)
            self._revision += 1

    def record_failure(self) -> None:
        """An attempt to plan failed."""
        with self._lock:
            self._state = replace(self._state, failures=self._state.failures + 1)

    def record_measurements(
        self,
        now: float,
        grid: Status,
        devices: Mapping[str, Status | None],
        islanded: bool = False,
    ) -> None:
        """One tick at the site's time `now`. None is a controller out of reach."""
        devices = dict(devices)
        with self._lock:
            if self._measurements.add(now, grid, devices):
                self._revision += 1
            self._remember_lost(devices)
            self._state = replace(
                self._state, now=now, grid=grid, devices=devices, islanded=islanded
            )
            self._ticked = self._monotonic()

    def record_commitment(self, times: Iterable[float], committed_kw: Iterable[float]) -> None:
        """Hourly power committed to the grid. Hours not named keep their earlier commitment."""
        hours = {float(hour): float(kw) for hour, kw in zip(times, committed_kw, strict=True)}
        with self._lock:
            kept = [item for item in self._committed.items() if item[0] not in hours]
            self._committed = dict([*kept, *hours.items()][-_COMMITTED_HOURS:])
            self._revision += 1

    def set_alarms(self, alarms: Iterable[Alarm], events: Iterable[AlarmEvent] = ()) -> None:
        """All that stand now, the gravest first, and the latest of the log."""
        standing, logged = tuple(alarms), tuple(events)
        with self._lock:
            self._state = replace(self._state, site_alarms=standing, alarm_events=logged)

    @property
    def revision(self) -> int:
        """Changes whenever `charts` has something new to draw."""
        return self._revision

    def state(self) -> State:
        with self._lock:
            return replace(self._state, silent_s=self._monotonic() - self._ticked)

    def status(self) -> Document:
        """The present moment, as /status.json gives it."""
        state = self.state()
        last_heard = self._last_heard
        devices = []
        for name, status in state.devices.items():
            reading = {"name": name, **state.reading(status)}
            if status is None and name in last_heard and state.now is not None:
                reading["age_s"] = max(state.now - last_heard[name], 0.0)
            devices.append(reading)
        return {
            "site": self.site,
            "timezone": self.timezone,
            "currency": self.currency,
            "step_s": state.step_s,
            "now": state.now,
            "planning": state.planning,
            "islanded": state.islanded,
            "prices_estimated_from": state.plan and state.plan.estimated_from,
            "healthy": not state.problems(),
            "alarms": [alarm.to_json() for alarm in state.alarms()],
            "grid": state.reading(state.grid),
            "devices": devices,
        }

    def measured(self) -> Table:
        with self._lock:
            now = self._state.now
            rows = [] if now is None else self._measurements.rows(now)
        return Table.of_rows(rows)

    def charts(self) -> Document:
        with self._lock:
            state, planned, committed = self._state, self._planned, self._committed
        oldest = -np.inf if state.now is None else state.now - self._measurements.span_s
        hours = [
            Row(hour, hour + _HOUR_S, _COMMITTED, np.array([kw]))
            for hour, kw in sorted(committed.items())
            if hour + _HOUR_S > oldest
        ]
        return {
            "series": chart_series(Table.of_rows([row for row in planned if row.end > oldest])),
            "measured": chart_series(self.measured()),
            "committed": chart_series(Table.of_rows(hours)),
            "summary": state.plan and {**state.plan.summary, "seconds": state.plan.seconds_taken},
        }

    def _remember_lost(self, devices: Mapping[str, Status | None]) -> None:
        """Keep the time of the last reading of each controller that is out of reach."""
        heard = {}
        for name in (name for name, status in devices.items() if status is None):
            before = self._state.devices.get(name)
            when = before.measured_at if before else self._last_heard.get(name)
            if when is not None:
                heard[name] = when
        self._last_heard = heard
