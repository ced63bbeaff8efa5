"""The outputs of the coordinator's tick, such as its IED, its page and its history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import structlog

from gateway.state.alarms import Alarm
from gateway.state.situation import Situation

log = structlog.get_logger()


@dataclass
class Sink:
    """One output. `take` runs in the tick, so it must not wait for a network or a disk."""

    name: str
    take: Callable[[Situation, Sequence[Alarm]], None]
    """Takes the tick and all the alarms that stand, the gravest first."""
    _is_failing: bool = field(default=False, init=False)

    def publish(self, tick: Situation, alarms: Sequence[Alarm]) -> None:
        """Hand over one tick. This never raises, and logs only the first failure of a run."""
        try:
            self.take(tick, alarms)
        except Exception:
            if not self._is_failing:
                log.exception("an output failed", output=self.name)
            self._is_failing = True
        else:
            if self._is_failing:
                log.info("an output works again", output=self.name)
            self._is_failing = False
