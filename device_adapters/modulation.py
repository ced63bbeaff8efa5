"""Meeting any setpoint on average with a load that has only a few levels."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

_MOST_DWELLS_OWED = 4  # what an outage cost beyond this is not made up later


class Modulator:
    """The choice of a switched load's level.

    Alternates between the two levels round the setpoint, to keep the energy owed near zero.

    Powers are magnitudes. The debt stays within half of gap × dwell, so the mean over a time T
    misses the setpoint by at most gap × dwell / T.
    """

    def __init__(self, levels_kw: Sequence[float], min_dwell_s: float) -> None:
        self._levels = levels_kw
        self._min_dwell_s = min_dwell_s
        self.reset()

    def reset(self) -> None:
        self._level: float | None = None
        self._since = self._time = self._target = self._debt_kws = 0.0

    def choose(self, target_kw: float, most_kw: float, now: float) -> float:
        """The level to ask for. It counts only once `applied` confirms it."""
        if now < self._time:
            self.reset()
        elapsed = 0.0
        if self._level is not None:
            elapsed = now - self._time
            self._debt_kws += (self._target - self._level) * elapsed
        levels = self._levels[: max(bisect_right(self._levels, most_kw), 1)]
        self._time, self._target = now, min(target_kw, levels[-1])
        below = levels[bisect_right(levels, self._target) - 1]
        above = levels[bisect_left(levels, self._target)]
        is_dwelling = now - self._since < self._min_dwell_s
        if self._level is not None and self._level in levels and is_dwelling:
            return self._level
        hold_s = max(self._min_dwell_s, elapsed)
        most_owed = _MOST_DWELLS_OWED * (above - below) * hold_s
        self._debt_kws = min(max(self._debt_kws, -most_owed), most_owed)
        wanted = self._target + (self._debt_kws / hold_s if hold_s else 0.0)
        return below if wanted - below <= above - wanted else above

    def applied(self, level_kw: float) -> None:
        if level_kw != self._level:
            self._level, self._since = level_kw, self._time
