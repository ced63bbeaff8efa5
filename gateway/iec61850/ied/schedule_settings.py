"""What an operator has written to one FSCH node, and the checks that enabling it makes."""

from collections.abc import Iterable
from typing import Any

from gateway.iec61850.ied.settings_in_force import iso
from gateway.iec61850.mapping.schedules import setting_value, settings_of
from gateway.iec61850.model.control_nodes import STARTS, VALUES
from gateway.state.caps import LARGEST_KW
from gateway.state.schedules import LONGEST_INTERVAL_S, MOST_ENTRIES, Family, PowerSchedule

_BAD_COUNT, _BAD_INTERVAL, _BAD_VALUES, _BAD_START, _OTHER = 2, 3, 4, 6, 99
_FURTHEST_START_S = 400 * 86_400


class EnablingError(ValueError):
    """Why a schedule cannot be enabled, with the number for `SchdEnaErr`."""

    def __init__(self, number: int, reason: str) -> None:
        super().__init__(reason)
        self.number = number


class ScheduleSettings:
    """One node's settings, by data object. One that was never written is absent."""

    def __init__(self, family: Family) -> None:
        self.values: dict[str, Any] = {}
        self._least_kw = family.least_kw

    def resume(self, schedule: PowerSchedule) -> None:
        self.values = settings_of(schedule)

    def shown(self, node: str, names: Iterable[str]) -> dict[str, bytes]:
        """These settings as values of the model. `node` is as `SITE/MaxPow_FSCH01`."""
        pairs = (setting_value(name, self.values[name]) for name in names)
        return {f"{node}.{path}": value for path, value in pairs}

    def drop_used_starts(self, schedule: PowerSchedule, now: float) -> list[str]:
        """Zero each of the enabled schedule's starts that has come, and name them."""
        used = [
            name
            for name, start in zip(STARTS, schedule.starts, strict=False)
            if 0 < start <= now and self.values.get(name) == start
        ]
        self.values |= dict.fromkeys(used, 0.0)
        return used

    def checked(self, who: str, now: float) -> PowerSchedule:
        """Raises EnablingError."""
        count, interval_s, priority = (
            self.values.get(name, 0) for name in ("NumEntr", "SchdIntv", "SchdPrio")
        )
        if not 1 <= count <= MOST_ENTRIES:
            raise EnablingError(_BAD_COUNT, f"NumEntr is {count}; it is from 1 to {MOST_ENTRIES}")
        if not 1 <= interval_s <= LONGEST_INTERVAL_S:
            reason = f"SchdIntv is {interval_s}; it is from 1 to {LONGEST_INTERVAL_S} s"
            raise EnablingError(_BAD_INTERVAL, reason)
        values_kw = tuple(map(self._value_kw, VALUES[:count]))
        starts = self._starts(count * interval_s, now)
        if priority < 0:
            raise EnablingError(_OTHER, f"SchdPrio is {priority}; it is 0 or more")
        reuse = self.values.get("SchdReuse", False)
        return PowerSchedule(values_kw, interval_s, priority, starts, reuse, who)

    def _value_kw(self, name: str) -> float:
        if name not in self.values:
            raise EnablingError(
                _BAD_VALUES, f"{name} was never written; write it, or lower NumEntr"
            )
        if not self._least_kw <= (kw := float(self.values[name])) <= LARGEST_KW:
            reason = f"{name} is {kw:g}; it is from {self._least_kw:g} to {LARGEST_KW:g} kW"
            raise EnablingError(_BAD_VALUES, reason)
        return kw

    def _starts(self, duration_s: float, now: float) -> tuple[float, ...]:
        starts = tuple(self.values.get(name, 0.0) for name in STARTS)
        if not any(starts):
            raise EnablingError(_BAD_START, f"there is no start; write {STARTS[0]}")
        check_start(max(starts), duration_s, now)
        return starts


def check_start(start: float, duration_s: float, now: float) -> None:
    """A start may be past, so long as its run is not. Raises EnablingError."""
    if not now - duration_s < start < now + _FURTHEST_START_S:
        raise EnablingError(
            _BAD_START,
            f"the run from {iso(start)} is over, or more than 400 days away; "
            f"check both clocks, since here it is {iso(now)}",
        )
