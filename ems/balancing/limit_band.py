"""The band in which the exchange must lie."""

import math

from ems.balancing.pulsing import Expected
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot

_SETTLING_PERIODS = 5


class LimitBand:
    """A limit counts at every instant, and in the mean of each step.

    So energy that went over it is made up before the step ends, but never by turning the flow
    round. What goes over while the site answers a limit that is new within the step is forgiven.
    """

    def __init__(self, settings: Balancing) -> None:
        self._period_s, self._step_end = settings.period_s, math.nan
        self._over_import_kws = self._over_export_kws = self._counted_until = 0.0
        self._limits_kw, self._changed_at = (math.inf, math.inf), -math.inf

    def band(self, tick: Snapshot, expected: Expected) -> tuple[float, float]:
        """The least and the most import in kW, with room for a pulsing load."""
        limits = tick.limits
        self._count(tick)
        if limits.islanded:
            return 0.0, 0.0
        left_s = max((self._step_end - tick.now) / 2, 2 * _SETTLING_PERIODS * self._period_s)
        low = min(max(self._over_export_kws, 0.0) / left_s - limits.export_kw, 0.0)
        high = max(limits.import_kw - max(self._over_import_kws, 0.0) / left_s, 0.0)
        if (swing_kw := expected.below_kw + expected.above_kw) > high - low:
            return (low + (high - low) * expected.below_kw / swing_kw,) * 2
        return low + expected.below_kw, high - expected.above_kw

    def _count(self, tick: Snapshot) -> None:
        limits, kw = tick.limits, tick.metered.kw
        is_same_step = math.isclose(limits.step_end, self._step_end, rel_tol=0, abs_tol=1e-3)
        before, self._limits_kw = self._limits_kw, (limits.import_kw, limits.export_kw)
        if (is_same_step or math.isnan(self._step_end)) and before != self._limits_kw:
            self._changed_at = tick.at
        seconds, self._counted_until = min(tick.at - self._counted_until, tick.seconds), tick.at
        if not is_same_step or limits.islanded:
            self._step_end, self._over_import_kws, self._over_export_kws = limits.step_end, 0.0, 0.0
        elif kw is not None and tick.at - self._changed_at >= _SETTLING_PERIODS * self._period_s:
            self._over_import_kws += (kw - limits.import_kw) * seconds
            self._over_export_kws += (-kw - limits.export_kw) * seconds
