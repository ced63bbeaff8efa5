"""`FSCH` and `FSCC`: writing and enabling an operator's schedules, and showing their states."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from device_adapters.mms import ber
from gateway.iec61850.ied.schedule_settings import EnablingError, ScheduleSettings, check_start
from gateway.iec61850.ied.settings_in_force import SettingsInForce, iso
from gateway.iec61850.mapping.status import States
from gateway.iec61850.mms.server import UnavailableError
from gateway.iec61850.model.control_nodes import STARTS, VALUES
from gateway.iec61850.model.logical_nodes import SITE
from gateway.state.caps import limits_in_words
from gateway.state.schedules import Family, PowerSchedule, ScheduleState, active_kw, active_node

_NODES = {node: family for family in Family for node in family.nodes}
_OBJECTS = ("EnaReq", "DsaReq", "SchdPrio", "NumEntr", "SchdIntv", "SchdReuse", *VALUES, *STARTS)
_NO_ERROR = 1


class Schedules:
    """The handler of the FSCH nodes. Its methods raise ValueError, with the reason, to refuse."""

    references = tuple(f"{SITE}/{node}.{name}" for node in _NODES for name in _OBJECTS)

    def __init__(self, in_force: SettingsInForce, logical_device: str) -> None:
        self._in_force, self._logical_device = in_force, logical_device
        self._written = {node: ScheduleSettings(family) for node, family in _NODES.items()}
        self._errors = dict.fromkeys(_NODES, _NO_ERROR)
        self._states = States()
        self._shown: dict[str, object] = {}
        for node in _NODES.keys() & in_force.settings.schedules.keys():
            written = self._written[node]
            written.resume(in_force.settings.schedules[node])
            in_force.show(written.shown(f"{SITE}/{node}", written.values))

    def control(self, who: str, reference: str, value: Any, is_test: bool) -> Callable[[], None]:
        """Check a control, and give what carries it out."""
        node, name = _split(reference)
        if not value or (name == "EnaReq" and self._enabled(node)):
            return partial(self._in_force.change, who, reference, "it changes nothing")
        if name == "DsaReq":
            return partial(self._put, who, reference, "disabled", None)
        try:
            schedule = self._written[node].checked(who, self._in_force.clock())
        except EnablingError as error:
            if not is_test:
                self._errors[node] = error.number
                self.tick()
            raise
        return partial(self._put, who, reference, _describe(node, schedule), schedule)

    def write(self, who: str, reference: str, _: int | None, value: Any) -> None:
        """A bad setting is taken, and the next `EnaReq` refused. An enabled schedule is whole."""
        node, name = _split(reference)
        written, now = self._written[node], self._in_force.clock()
        value = ber.shortest(value) if name in VALUES else value
        if (enabled := self._enabled(node)) and value != written.values.get(name):
            changed = self._amended(enabled, written, name, value, now)
            detail = f"now {iso(value) if name in STARTS and value else value}"
            self._put(who, reference, detail, replace(changed, who=who))
        written.values[name] = value
        self._in_force.show(written.shown(f"{SITE}/{node}", [name]))

    def tick(self) -> float | None:
        """Show what has changed with time. Says when to look again."""
        schedules, now = self._in_force.settings.schedules, self._in_force.clock()
        values: dict[str, bytes] = {}
        for node in _NODES:
            values |= self._node_values(node, schedules.get(node), now)
        for family in Family:
            controller, active = f"{SITE}/{family.controller}", active_node(schedules, family, now)
            shown = ber.visible(f"{self._logical_device}/{active}" if active else "")
            values |= self._states.change(f"{controller}.ActSchdRef", shown, now, bool(active))
            kw = active_kw(schedules, family, now)
            values |= self._states.analogue(f"{controller}.ValMV", kw, now)
        self._in_force.show(values)
        due = [when for one in schedules.values() if (when := one.next_change(now))]
        return min(due) - now if due else None

    def _enabled(self, node: str) -> PowerSchedule | None:
        schedule = self._in_force.settings.schedules.get(node)
        is_over = not schedule or schedule.state(self._in_force.clock()) is ScheduleState.NOT_READY
        return None if is_over else schedule

    def _amended(
        self, enabled: PowerSchedule, written: ScheduleSettings, name: str, value: Any, now: float
    ) -> PowerSchedule:
        if name in STARTS:
            if value:
                check_start(value, enabled.duration_s, now)
            starts = (value if each == name else written.values.get(each, 0.0) for each in STARTS)
            return enabled.with_starts(tuple(starts), now)
        if name == "SchdReuse":
            return replace(enabled, reuse=value)
        if name != "SchdPrio":
            raise UnavailableError("the schedule is enabled; disable it first, or use another")
        if value < 0:
            raise ValueError("a priority is 0 or more")
        return replace(enabled, priority=value)

    def _put(self, who: str, reference: str, detail: str, schedule: PowerSchedule | None) -> None:
        node, name = _split(reference)
        schedules = {n: one for n, one in self._in_force.settings.schedules.items() if n != node}
        schedules |= {node: schedule} if schedule else {}
        self._in_force.change(who, reference, detail, schedules=schedules)
        if name == "EnaReq":
            self._errors[node] = _NO_ERROR
        self.tick()

    def _node_values(
        self, node: str, schedule: PowerSchedule | None, now: float
    ) -> dict[str, bytes]:
        state, entry, start, following = ScheduleState.NOT_READY, None, None, None
        values: dict[str, bytes] = {}
        if schedule:
            state, entry = schedule.state(now), schedule.entry(now)
            start, following = schedule.run_start(now), schedule.next_start(now)
            written = self._written[node]
            values |= written.shown(f"{SITE}/{node}", written.drop_used_starts(schedule, now))
        if self._shown.get(node) == (shown := (state, entry, start, following, self._errors[node])):
            return values
        self._shown[node] = shown
        change, reference = self._states.change, f"{SITE}/{node}"
        numbers = {"SchdSt": state, "SchdEnaErr": self._errors[node]}
        for name, number in (numbers | {"SchdEntr": 0 if entry is None else entry + 1}).items():
            values |= change(f"{reference}.{name}", ber.integer(number), now)
        for name, when in ("ActStrTm", start), ("NxtStrTm", following):
            values |= change(f"{reference}.{name}", ber.time(when or 0), now, when is not None)
        kw = schedule.kw_at(now) if schedule else math.nan
        return values | self._states.analogue(f"{reference}.ValMV", kw, now)


def _split(reference: str) -> tuple[str, str]:
    """The node and the data object."""
    node, name, *_ = reference.partition("/")[2].split(".")
    return node, name


def _describe(node: str, schedule: PowerSchedule) -> str:
    values, starts = schedule.values_kw, ", ".join(map(iso, filter(None, schedule.starts)))
    spread = f"between {min(values):g} and {max(values):g} kW"
    if node.startswith(Family.LIMIT):
        spread = limits_in_words(values)
    return (
        f"enabled: {len(values)} values of {schedule.interval_s} s {spread}, "
        f"priority {schedule.priority}, from {starts}"
    )
