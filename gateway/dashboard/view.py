"""What the coordinator records for the page. Any thread may write or read."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.horizon import Array
from gateway.dashboard.charts import chart_series, drawn, summary
from gateway.dashboard.in_force import feed_ages, operator_settings
from gateway.dashboard.reasons import reasons
from gateway.dashboard.recent import Measurements, splice
from gateway.dashboard.state import Plan, State
from gateway.dashboard.table import Document, Row, Table, numbers
from gateway.series import Series
from gateway.state.alarms import Alarm
from gateway.state.situation import Situation
from gateway.state.status import Status
from gateway.state.store import AlarmEvent

_HOUR_S = 3600.0
_COMMITTED_HOURS = 24 * 7
_COMMITTED = (("grid", "committed_kw"),)


class LiveView:
    """The last plan, the latest readings and up to a day of measurements.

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
        self.series: Mapping[str, Series] = {}
        """Those that this process reads, by their keys in the site file."""

    def record_plan(
        self,
        result: Mapping[str, Any],
        seconds_taken: float,
        made_at: float,
        learnt_kw: Mapping[str, Array] = {},
        peak_kw: Array | None = None,
    ) -> None:
        """A plan that is now in force. `learnt_kw` corrects the unmetered devices' typed series.

        `peak_kw` is the import above which a demand charge would rise in each step, or NaN.
        """
        table = Table.of_result(result)
        plan, shown = Plan(table, summary(result, table), seconds_taken, made_at), drawn(table)
        for name, kw in learnt_kw.items():
            shown.columns["devices", name, "p_kw"] = table.columns["devices", name, "p_kw"] + kw
        if peak_kw is not None and np.isfinite(peak_kw).any():
            shown.columns["grid", "held_peak_kw"] = peak_kw
        rows = shown.rows()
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

    def record_tick(self, tick: Situation) -> None:
        with self._lock:
            if self._measurements.add(tick):
                self._revision += 1
            self._remember_lost(tick.devices)
            self._state = replace(self._state, tick=tick)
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
        last_heard, tick = self._last_heard, state.tick
        why = reasons(tick, state.planning) if tick and not state.stalled else {}
        devices = []
        for name, status in state.devices.items():
            reading = {"name": name, **state.reading(status), "reason": why.get(name)}
            command, offer = tick and tick.commands.get(name), status and status.offer
            reading["reason_code"] = command and command.reason
            reading["delay_s"], reading["inferred_kw"] = (offer and offer.delay_s) or None, None
            if tick and not (state.stalled or reading["valid"]):
                reading["inferred_kw"] = tick.p_kw.get(name)
            reading["read_only"] = bool(status and status.is_only_read)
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
            "plan_made_at": state.plan and state.plan.made_at,
            "read_only": bool(tick and tick.is_only_read),
            "operator": operator_settings(tick) if tick else [],
            "feeds": feed_ages(self.series, tick.now) if tick else [],
            "grid": state.reading(tick.grid if tick else Status())
            | {"delay_s": tick and tick.meter_delay_s},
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
            "planned_soc": [
                {"name": name, "times": soc.times, "soc": numbers(soc.values)}
                for name, one in state.devices.items()
                if one and one.details and (soc := one.details.planned_soc)
            ],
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
