"""The alarms for a limit or a setpoint that stays missed, and for an outage of the grid."""

import math
from collections.abc import Iterator

from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Timer
from gateway.state.alarms import GRID, Alarm, Cause

RECLOSING_S = 300.0
"""How long an island may take to synchronise and close its breaker, once its order has ended."""
_TOLERANCE, _SETPOINT_TOLERANCE = 0.02, 0.05
_OUTAGE = Alarm(
    Cause.GRID_OUTAGE,
    "the grid is out, or its breaker has opened, so the site runs as an island. "
    "This clears when the breaker closes",
    GRID,
)


class LimitWatch:
    """Counts up while a limit is passed, and down at half that rate while it is not."""

    def __init__(self, settings: Balancing) -> None:
        self._tick_s, self._delay_s = settings.tick, max(15.0, 5 * settings.period_s)
        self._timers: dict[str, Timer] = {}
        self._excused_until = -math.inf
        self.alarms: dict[str, Alarm] = {}

    def observe(self, tick: Snapshot, grid_kw: float | None, slack_kw: float, lag_s: float) -> None:
        """`slack_kw` is how exactly a limit can be held, and `lag_s` is the meter's lag."""
        lag_s += max([self._tick_s, *(one.delay_s for one in tick.offers.values())]) - self._tick_s
        rate = self._delay_s / (self._delay_s + 2 * lag_s)  # Slow equipment gets its time.
        timers, alarms, self._timers, self.alarms = self._timers, self.alarms, {}, {}
        breaches = dict(_breaches(tick, grid_kw, slack_kw))
        for name in "import", "export", "setpoint", *(limit.name for limit in tick.sums):
            alarm = breaches.get(name)
            self._timers[name] = timer = timers.get(name) or Timer(self._delay_s, leak=0.5)
            # A step that a study's long tick ends with has not lasted all that tick.
            seconds = min(tick.seconds, 2 * self._tick_s) * rate if alarm else tick.seconds
            is_due = timer.count(alarm is not None, seconds)
            if timer.seconds and (shown := alarms.get(name) or (alarm if is_due else None)):
                self.alarms[name] = shown

    def observe_breaker(self, at: float, is_open: bool, is_ordered: bool) -> None:
        """An open breaker is an outage, unless an island is ordered or has just been."""
        until = math.inf if is_ordered else min(self._excused_until, at + RECLOSING_S)
        self._excused_until = until if is_open else -math.inf
        if is_open and at >= self._excused_until:
            self.alarms = {"outage": _OUTAGE, **self.alarms}


def _breaches(tick: Snapshot, kw: float | None, slack_kw: float) -> Iterator[tuple[str, Alarm]]:
    """The name and the alarm of each limit that is passed in this tick. `kw` is the import."""
    limits, wanted_kw = tick.limits, tick.limits.setpoint_kw
    for way, limit_kw, sign in ("import", limits.import_kw, 1), ("export", limits.export_kw, -1):
        flow_kw = sign * (kw or 0.0)
        if flow_kw - limit_kw > max(_TOLERANCE * limit_kw, slack_kw) and not limits.islanded:
            text = (
                f"the {way} limit of {limit_kw:g} kW is broken: the {way} was {flow_kw:.3g} "
                "kW, and the devices do not make up for it. This clears once it is held"
            )
            yield way, Alarm(Cause(f"{way}-limit"), text, GRID)
    setpoint_slack_kw = max(_SETPOINT_TOLERANCE * abs(wanted_kw or 0.0), slack_kw)
    if kw is not None and wanted_kw is not None and abs(kw - wanted_kw) > setpoint_slack_kw:
        text = (
            f"the operator's setpoint of {-wanted_kw:zg} kW of export is missed: the export "
            f"was {-kw:z.3g} kW. This clears once it is met or has ended"
        )
        yield "setpoint", Alarm(Cause.SETPOINT_MISSED, text, GRID)
    for limit in tick.sums:
        excess_kw = abs(limit.excess_kw(tick.offers))
        if excess_kw > (_TOLERANCE * limit.rating_kw or slack_kw):
            text = (
                f"{limit.name} is overloaded by {excess_kw:.3g} kW, and its devices do not "
                "make up for it. This clears once it is within its limit"
            )
            yield limit.name, Alarm(Cause.SHARED_LIMIT, text)
