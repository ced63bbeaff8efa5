"""The band in which the exchange must lie."""

import math
from typing import NamedTuple

from ems.balancing.settings import Balancing

_LONGEST_TICK_S = 90.0
_SETTLING_PERIODS = 5


class Limits(NamedTuple):
    """The grid's limits in the current step, infinite where there is none. Import is positive."""

    step_end: float
    import_kw: float
    export_kw: float
    islanded: bool
    setpoint_kw: float | None = None
    """The import that the grid's operator asks for."""

    def excess_kw(self, import_kw: float) -> float:
        """How far this exchange is past a limit. It is negative within them."""
        return max(import_kw - self.import_kw, -import_kw - self.export_kw)


class LimitBand:
    """A limit counts at every instant, and in the mean of each step.

    So energy that went over it is made up before the step ends, but for what did while the site
    answered a limit that was new within the step, as each is at a start.
    """

    def __init__(self, settings: Balancing) -> None:
        self._settings = settings
        self._step_end = self._counted_until = math.nan
        self._over_import_kws = self._over_export_kws = 0.0
        self._limits_kw, self._changed_at = (math.inf, math.inf), -math.inf

    def band(self, now: float, metered_kw: float | None, limits: Limits) -> tuple[float, float]:
        """The least and the most import. The reading is for the tick that ends now."""
        self._count(now, metered_kw, limits)
        if limits.islanded:
            return 0.0, 0.0
        left_s = max((self._step_end - now) / 2, 10 * self._settings.period_s)
        low = max(self._over_export_kws, 0.0) / left_s - limits.export_kw
        high = limits.import_kw - max(self._over_import_kws, 0.0) / left_s
        # Making up for one limit never breaks the other.
        low, high = min(low, limits.import_kw), max(high, -limits.export_kw)
        return min(low, high), max(low, high)

    def _count(self, now: float, metered_kw: float | None, limits: Limits) -> None:
        seconds, self._counted_until = now - self._counted_until, now
        is_same_step = math.isclose(limits.step_end, self._step_end, rel_tol=0, abs_tol=1e-3)
        before, self._limits_kw = self._limits_kw, (limits.import_kw, limits.export_kw)
        if (is_same_step or math.isnan(self._step_end)) and before != self._limits_kw:
            self._changed_at = now
        is_settling = abs(now - self._changed_at) < _SETTLING_PERIODS * self._settings.period_s
        if not is_same_step or limits.islanded:
            self._step_end = limits.step_end
            self._over_import_kws = self._over_export_kws = 0.0
        elif metered_kw is not None and 0 < seconds <= _LONGEST_TICK_S and not is_settling:
            self._over_import_kws += (metered_kw - limits.import_kw) * seconds
            self._over_export_kws += (-metered_kw - limits.export_kw) * seconds
