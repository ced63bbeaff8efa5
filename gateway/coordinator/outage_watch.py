"""Tells an outage of the grid from an island that was ordered."""

import math

from gateway.state.alarms import GRID, Alarm, Cause

RECLOSING_S = 300.0
"""How long an island may take to synchronise and close its breaker, once its order has ended."""

_OUTAGE = Alarm(
    Cause.GRID_OUTAGE,
    "the grid is out, or its breaker has opened, so the site runs as an island. "
    "This clears when the breaker closes",
    GRID,
)


class OutageWatch:
    """Holds an alarm while the grid's breaker is open and no island is ordered."""

    def __init__(self) -> None:
        self._excused_until_s = -math.inf
        self.alarm: Alarm | None = None

    def observe(self, running_s: float, is_open: bool, is_ordered: bool) -> None:
        """Take in one tick. `running_s` is on a clock that does not jump."""
        if not is_open:
            self._excused_until_s = -math.inf
        elif is_ordered:
            self._excused_until_s = math.inf
        else:
            self._excused_until_s = min(self._excused_until_s, running_s + RECLOSING_S)
        self.alarm = _OUTAGE if is_open and running_s >= self._excused_until_s else None
