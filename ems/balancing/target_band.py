"""What the exchange should be, and how far it is from that."""

import math
from dataclasses import dataclass

from ems.balancing.settings import Balancing
from ems.balancing.signals import TIER

_LONGEST_TICK_S = 90.0


@dataclass(frozen=True)
class Target:
    """What the exchange should be in the current step. Import is positive."""

    step_start: float
    step_s: float
    planned_kw: float | None
    import_limit_kw: float
    """Infinite where there is none, as is the export limit."""
    export_limit_kw: float
    islanded: bool


class TargetBand:
    """The band in which the exchange should lie.

    A limit counts at every instant and in the mean of each step, so energy that went over it is
    made up before the step ends.
    """

    def __init__(self, settings: Balancing, planning: bool) -> None:
        self._settings, self._planning = settings, planning
        self._step_end = self._counted_until = math.nan
        self._over_import_kws = self._over_export_kws = 0.0

    def band(
        self, now: float, exchange_kw: float, target: Target, level: int
    ) -> tuple[float, float]:
        """The least and the most import at which the level may stay where it is.

        The reading is for the tick that ends now.
        """
        self._count(now, exchange_kw, target)
        if target.islanded or not self._planning:
            return 0.0, 0.0
        left_s = max((self._step_end - now) / 2, 10 * self._settings.period_s)
        low = max(self._over_export_kws, 0.0) / left_s - target.export_limit_kw
        high = target.import_limit_kw - max(self._over_import_kws, 0.0) / left_s
        # Making up for one limit never breaks the other.
        low, high = min(low, target.import_limit_kw), max(high, -target.export_limit_kw)
        low, high = min(low, high), max(low, high)
        # The plan is worth the first tier. Only a limit is worth shedding or curtailing for.
        if self._settings.follow_plan and target.planned_kw is not None and abs(level) <= TIER:
            planned = min(max(target.planned_kw, low), high)
            return low if level == -TIER else planned, high if level == TIER else planned
        # A correction is only as large as its limit needs, and is unwound when the need passes.
        return high if level > 0 else low, low if level < 0 else high

    def _count(self, now: float, exchange_kw: float, target: Target) -> None:
        seconds, self._counted_until = now - self._counted_until, now
        # A step is known by its end, since a replan may move its start.
        end = target.step_start + target.step_s
        if not math.isclose(end, self._step_end, rel_tol=0, abs_tol=1e-3) or target.islanded:
            self._step_end = end
            self._over_import_kws = self._over_export_kws = 0.0
        elif 0 < seconds <= _LONGEST_TICK_S:
            self._over_import_kws += (exchange_kw - target.import_limit_kw) * seconds
            self._over_export_kws += (-exchange_kw - target.export_limit_kw) * seconds
