"""The record of when each alarm came and went."""

from collections import deque
from collections.abc import Container, Iterable

import structlog

from gateway.state.alarms import Alarm, Cause, Health
from gateway.state.store import AlarmEvent, Store

_KEPT_IN_MEMORY = 1000
_QUIET_S = 30.0
"""An alarm that is back within this time never went, so one that chatters fills no log."""

log = structlog.get_logger()


class AlarmLog:
    """One party's alarms as events. One entry stands for all of one cause and source."""

    def __init__(self, store: Store, is_quiet: bool = False) -> None:
        """Unless `is_quiet`, each event also goes to the process's log."""
        self._store, self._is_quiet = store, is_quiet
        stored = store.alarm_events()
        self.events = deque(stored, maxlen=_KEPT_IN_MEMORY)
        """The latest, oldest first."""
        last = {(event.source, event.code): event for event in stored}
        self._standing = {key: event for key, event in last.items() if event.came}
        self._gone_at: dict[tuple[str | None, str], float] = {}

    def update(self, now: float, alarms: Iterable[Alarm], told: Container[str | None] = ()) -> None:
        """Take in all that stand now. Sources in `told` write to this process's log themselves."""
        present = set()
        for alarm in alarms:
            if alarm.cause is Cause.STARTING:
                continue
            present.add(key := (alarm.source, alarm.cause.value))
            self._gone_at.pop(key, None)
            if key not in self._standing:
                self._standing[key] = event = AlarmEvent(now, *key, True, alarm.text)
                self._record(event)
                if not (self._is_quiet or alarm.source in told):
                    report = log.error if alarm.health is Health.ALARM else log.warning
                    report(alarm.text, code=event.code, source=alarm.source or "site")
        for key in self._standing.keys() - present:
            if abs(now - (gone_at := self._gone_at.setdefault(key, now))) >= _QUIET_S:
                del self._gone_at[key]
                self._record(self._standing.pop(key)._replace(at=gone_at, came=False))
                if not (self._is_quiet or key[0] in told):
                    log.info("alarm cleared", code=key[1], source=key[0] or "site")

    def _record(self, event: AlarmEvent) -> None:
        self.events.append(event)
        self._store.note_alarm(event)
