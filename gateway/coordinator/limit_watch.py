"""The alarms for a limit that stays broken: of the connection, a group or a line.

An operator's setpoint that stays missed has one too.
"""

from collections.abc import Mapping, Sequence

from ems.balancing.limit_band import Limits
from ems.balancing.offer import Offer
from ems.balancing.settings import Balancing
from ems.balancing.shared_limits import SumLimit
from gateway.state.alarms import GRID, Alarm, Cause

_TOLERANCE, _SETPOINT_TOLERANCE = 0.02, 0.05
_LEAST_S, _PERIODS = 15.0, 5


class LimitWatch:
    """Counts up while a limit is passed, and down while it is not."""

    def __init__(self, settings: Balancing) -> None:
        self._tick_s = settings.tick
        self._delay_s = max(_LEAST_S, _PERIODS * settings.period_s)
        self._over_s: dict[str, float] = {}
        self._shared: set[str] = set()
        self.alarm: Alarm | None = None
        self.setpoint_alarm: Alarm | None = None
        self.shared_alarms: dict[str, Alarm] = {}

    def observe(
        self, seconds: float, metered_kw: float | None, limits: Limits, slack_kw: float
    ) -> None:
        """`slack_kw` allows for the meter's noise. With no reading, nothing is known of limits."""
        kw = metered_kw or 0.0
        way, limit_kw = ("import", limits.import_kw) if kw > 0 else ("export", limits.export_kw)
        allowed_kw = max(_TOLERANCE * limit_kw, slack_kw)
        is_over = limits.excess_kw(kw) > allowed_kw and not limits.islanded
        cause = Cause.IMPORT_LIMIT if kw > 0 else Cause.EXPORT_LIMIT
        if not (over_s := self._count(GRID, seconds, is_over)):
            self.alarm = None
        elif over_s >= self._delay_s and not (self.alarm and self.alarm.cause is cause):
            self.alarm = Alarm(
                cause,
                f"the {way} limit of {limit_kw:g} kW is broken: the {way} was {abs(kw):.3g} kW, "
                "and the devices do not make up for it. This clears once it is held",
                GRID,
            )
        wanted_kw = limits.setpoint_kw or 0.0
        is_judged = limits.setpoint_kw is not None and metered_kw is not None
        is_off = abs(kw - wanted_kw) > max(_SETPOINT_TOLERANCE * abs(wanted_kw), slack_kw)
        if not (off_s := self._count(Cause.SETPOINT_MISSED, seconds, is_judged and is_off)):
            self.setpoint_alarm = None
        elif off_s >= self._delay_s and not self.setpoint_alarm:
            self.setpoint_alarm = Alarm(
                Cause.SETPOINT_MISSED,
                f"the operator's setpoint of {-wanted_kw:zg} kW of export is missed: the export "
                f"was {-kw:z.3g} kW. This clears once it is met or has ended",
                GRID,
            )

    def observe_shared(
        self, seconds: float, sums: Sequence[SumLimit], offers: Mapping[str, Offer], slack_kw: float
    ) -> bool:
        """Says whether any is passed just now."""
        before, self._shared = self._shared, {limit.name for limit in sums}
        for name in before - self._shared:  # An edit has removed it.
            del self._over_s[name]
            self.shared_alarms.pop(name, None)
        is_any_over = False
        for limit in sums:
            excess_kw = abs(limit.excess_kw(offers))
            is_over = excess_kw > (_TOLERANCE * limit.rating_kw or slack_kw)
            is_any_over |= is_over
            if not (over_s := self._count(limit.name, seconds, is_over)):
                self.shared_alarms.pop(limit.name, None)
            elif over_s >= self._delay_s and limit.name not in self.shared_alarms:
                self.shared_alarms[limit.name] = Alarm(
                    Cause.SHARED_LIMIT,
                    f"{limit.name} is overloaded by {excess_kw:.3g} kW, and its devices do not "
                    "make up for it. This clears once it is within its limit",
                )
        return is_any_over

    def _count(self, name: str, seconds: float, is_over: bool) -> float:
        # A study's long tick ends with the reading that shows a step, which did not last so long.
        change_s = min(seconds, 2 * self._tick_s) if is_over else -seconds / 2
        self._over_s[name] = min(max(self._over_s.get(name, 0.0) + change_s, 0.0), self._delay_s)
        return self._over_s[name]
