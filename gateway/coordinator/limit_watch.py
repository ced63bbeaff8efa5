"""The alarm for an import or export limit that stays broken."""

from ems.balancing.limit_band import Limits
from ems.balancing.settings import Balancing
from gateway.state.alarms import GRID, Alarm, Cause

_TOLERANCE = 0.02
_LEAST_S, _PERIODS = 15.0, 5


class LimitWatch:
    """Counts up while the meter is past a limit, and down while it is not."""

    def __init__(self, settings: Balancing) -> None:
        self._tick_s = settings.tick
        self._delay_s = max(_LEAST_S, _PERIODS * settings.period_s)
        self._over_s = 0.0
        self.alarm: Alarm | None = None

    def observe(
        self, seconds: float, metered_kw: float | None, limits: Limits, slack_kw: float
    ) -> None:
        """`slack_kw` allows for the meter's noise. With no reading, nothing is known of limits."""
        kw = metered_kw or 0.0
        way, limit_kw = ("import", limits.import_kw) if kw > 0 else ("export", limits.export_kw)
        if limits.islanded or abs(kw) - limit_kw <= max(_TOLERANCE * limit_kw, slack_kw):
            self._over_s = max(self._over_s - seconds / 2, 0.0)
            self.alarm = self.alarm if self._over_s else None
            return
        # A study's long tick ends with the reading that shows a step, which did not last so long.
        self._over_s = min(self._over_s + min(seconds, 2 * self._tick_s), self._delay_s)
        cause = Cause.IMPORT_LIMIT if kw > 0 else Cause.EXPORT_LIMIT
        if self._over_s >= self._delay_s and not (self.alarm and self.alarm.cause is cause):
            self.alarm = Alarm(
                cause,
                f"the {way} limit of {limit_kw:g} kW is broken: the {way} was {abs(kw):.3g} kW, "
                "and the devices do not make up for it. This clears once it is held",
                GRID,
            )
