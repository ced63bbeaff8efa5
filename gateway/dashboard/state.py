"""A running site at one moment, and the verdict on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.dashboard.table import Document, Table, number
from gateway.state.status import Health, Status

STALL_S = 60.0
"""Real seconds without a tick after which the site counts as not measuring."""
_OVERDUE_STEPS = 2


@dataclass(frozen=True)
class Plan:
    """The last plan, as the page shows it."""

    table: Table
    summary: Document
    seconds_taken: float


@dataclass(frozen=True)
class State:
    """Everything that the page knows of the site at one moment.

    Times are on the site's clock, but for `silent_s`: a stuck loop stops that clock too.
    """

    step_s: float
    planning: bool
    first_tick: float | None = None
    now: float | None = None
    silent_s: float = 0.0
    grid: Status = field(default_factory=Status)
    devices: Mapping[str, Status | None] = field(default_factory=dict)
    islanded: bool = False
    plan: Plan | None = None
    plans: int = 0
    failures: int = 0
    failure: str | None = None
    site_alarms: tuple[str, ...] = ()

    @property
    def stalled(self) -> bool:
        return self.silent_s > STALL_S

    def measuring_problem(self) -> str | None:
        if self.now is None:
            return "Nothing has been measured yet."
        if self.stalled:
            return f"The coordinator has taken no measurements for {self.silent_s:.0f} s."
        if not any(status and status.valid for status in (self.grid, *self.devices.values())):
            return "No device has a current reading."
        return None

    def planning_problem(self) -> str | None:
        if not self.planning:
            return None
        if self.failure is not None:
            return f"The last attempt to plan failed: {self.failure}"
        if self.plan is None:
            return "There is no plan yet."
        behind_s = 0.0 if self.now is None else self.now - self.plan.table.edges[0]
        if behind_s >= _OVERDUE_STEPS * self.step_s:
            return f"There has been no new plan for {behind_s // self.step_s:.0f} steps."
        if behind_s < -_OVERDUE_STEPS * self.step_s:
            return "The clock has gone back since the last plan."
        return None

    def problems(self) -> list[str]:
        return [text for text in (self.measuring_problem(), self.planning_problem()) if text]

    def reading(self, status: Status | None) -> Document:
        """One device or the grid. A stale value is marked, and an unknown one is None."""
        known = status or Status()
        valid = known.valid and not self.stalled
        age_s = planned_kw = None
        if self.now is not None and known.measured_at is not None:
            age_s = max(self.now - known.measured_at, 0.0) + (self.silent_s if self.stalled else 0)
        if self.now is not None and known.schedule is not None:
            step = known.schedule.step_at(self.now)
            planned_kw = None if step is None else known.schedule.p_kw[step]
        return {
            "state": _state_word(status, valid),
            "valid": valid,
            "message": known.message,
            "age_s": number(age_s),
            **{name: number(known.values.get(name)) for name in ("p_kw", "q_kvar", "soc")},
            "planned_kw": number(planned_kw),
        }

    def alarms(self) -> list[Document]:
        """What is wrong, the gravest first."""
        found: list[tuple[str, str | None, str]] = []
        if text := self.measuring_problem():
            found.append(("notice" if self.now is None else "alarm", None, text))
        if text := self.planning_problem():
            found.append(("notice" if self._awaits_first_plan() else "alarm", None, text))
        found += [("alarm", None, text) for text in self.site_alarms]
        if self.grid.message:
            found.append((_level(self.grid), "Grid", self.grid.message))
        for name, status in self.devices.items():
            if status is None:
                found.append(("alarm", name, "Its controller is out of reach."))
            elif status.message or status.health != Health.OK:
                text = status.message or "It reports a fault and gives no reason."
                found.append((_level(status), name, text))
            elif not status.valid:
                found.append(("warning", name, "It has no current reading."))
        if self.plan is not None:
            found += [("warning", None, text) for text in self.plan.summary["warnings"]]
        found.sort(key=lambda alarm: ("alarm", "warning", "notice").index(alarm[0]))
        return [{"level": level, "source": source, "text": text} for level, source, text in found]

    def _awaits_first_plan(self) -> bool:
        waited_s = (
            0.0 if self.now is None or self.first_tick is None else self.now - self.first_tick
        )
        return not self.plans and not self.failures and waited_s < _OVERDUE_STEPS * self.step_s


def _level(status: Status) -> str:
    return "alarm" if status.health == Health.ALARM else "warning"


def _state_word(status: Status | None, valid: bool) -> str:
    if status is None:
        return "offline"
    if status.health == Health.ALARM:
        return "alarm"
    if not valid:
        return "stale"
    return "ok" if status.health == Health.OK else "warning"
