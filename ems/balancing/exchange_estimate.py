"""The site's exchange, from a meter that is noisy and behind the devices' readings."""

import math
from collections import deque
from collections.abc import Mapping

from ems.balancing.monitors.delay import Delay
from ems.balancing.moves import STILL, Moves
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot

_NOISE_SAMPLES, _LEAST_NOISE_SAMPLES = 60, 8
_SIGMAS_PER_QUARTILE, _STEP_SIGMAS, _MOST_AVERAGED = 4.0, 4, 10
_PULLS_PER_WINDOW, _RENEWALS = 3.0, 1.5
_SLOW_S = 2.0
"""A shorter lag is no longer than a device's own reading may have, and predicts nothing."""


class ExchangeEstimate:
    """Follows the load that no device tells, which is the meter plus the devices' moves.

    It is not known which moves of the meter's window it has seen. So each reading gives a range,
    in which the truth lies, and the estimate goes at once only as far as it must to be within it.
    A step from a steady state is thus seen whole, and no move is ordered twice. Within the range,
    it is pulled to what the likeliest delay says, as by an integrator.
    """

    def __init__(self, settings: Balancing) -> None:
        self._longest_s, self._tick_s = settings.longest_delay_s, settings.tick
        self._read_kw: float | None = None
        self._revised_kw = 0.0
        self._new_at, self._gaps_s = -math.inf, deque([math.inf], maxlen=9)
        self._loads_kw: deque[float] = deque(maxlen=3)
        self._jitter: deque[float] = deque(maxlen=_NOISE_SAMPLES)
        self._averaged, self._drift_kw, self.doubt_kw = 0, 0.0, 0.0
        """The last is the size of the moves that the meter may or may not have seen."""
        self.moves = Moves(self._longest_s)
        self.load_kw: float | None = None
        """The estimate, from any fixed starting point."""
        self.noise_kw = self.lag_s = 0.0
        """The meter's standard deviation, and how far it is behind the devices' readings."""
        self.shown_kw = 0.0, 0.0
        """All the devices' changes, and the ordered ones, as late as the meter shows them."""

    @property
    def kw(self) -> float | None:
        """The import with each device at its last reading."""
        return None if self.load_kw is None else self.load_kw - self.moves.kw

    @property
    def renewal_s(self) -> float:
        """The least recent time between two different readings."""
        return min(*self._gaps_s, self._longest_s / _RENEWALS)

    @property
    def least_kw(self) -> float:
        """The least change of the exchange that matters."""
        return max(STILL * self.moves.size_kw, 2 * self.noise_kw)

    @property
    def is_moving(self) -> bool:
        """Whether a move that matters has yet to show at the meter."""
        return self.doubt_kw > self.least_kw

    def is_settled(self, within_kw: float) -> bool:
        return self.doubt_kw <= within_kw and abs(self._drift_kw) <= self.noise_kw / 2

    def forget(self) -> None:
        """Start again from the next reading."""
        self.load_kw = self._read_kw = None

    def update(self, tick: Snapshot, orders_kw: Mapping[str, float], delay: Delay) -> None:
        """`orders_kw` is what the last price asked of each device."""
        moves, kw = self.moves, None if tick.metered.age_s else tick.metered.kw
        moves.add(tick, orders_kw)
        self.lag_s = (delay.seconds or self._tick_s) - self._tick_s
        ordered_kw, free_kw = delay.shown_kw(moves.ordered), delay.shown_kw(moves.free)
        self.shown_kw = ordered_kw + free_kw, ordered_kw
        is_new = kw != self._read_kw
        delay.observe(tick.at, moves.kw, -kw if kw is not None and is_new else None, moves.size_kw)
        seen_kw = *moves.ordered.hull(delay.window_s), *moves.reach_kw
        self.doubt_kw = max(seen_kw) - min(seen_kw)
        if kw is None:
            return
        self._read_kw, likeliest_kw, pull = kw, kw + ordered_kw + free_kw, 0.0
        self._measure_noise(likeliest_kw if is_new else self._loads_kw[-1])
        least_kw, most_kw = kw + free_kw + min(seen_kw), kw + free_kw + max(seen_kw)
        if is_new:
            self._gaps_s.append(tick.at - self._new_at)
            self._new_at = tick.at
            if self.lag_s >= _SLOW_S:
                pull = -math.expm1(-_PULLS_PER_WINDOW / delay.window_s * self.renewal_s)
        else:  # Its register may not have been renewed, or may have frozen.
            back_s = delay.window_s + _RENEWALS * self.renewal_s - self._tick_s
            back_s = self._longest_s if tick.metered.was_lively else back_s
            ordered, free = moves.ordered.hull(back_s), moves.free.hull(back_s)
            least_kw = kw + free[0] + min(ordered[0], *seen_kw)
            most_kw = kw + free[1] + max(ordered[1], *seen_kw)
        before_kw = likeliest_kw if self.load_kw is None else self.load_kw
        # A car's move that was foreseen and never came may be what the meter has yet to show.
        revised_kw, self._revised_kw = moves.revised_kw - self._revised_kw, moves.revised_kw
        low_kw, high_kw = sorted((before_kw, before_kw - revised_kw))
        before_kw = min(max(likeliest_kw, low_kw), high_kw)
        load_kw = min(max(before_kw, least_kw), most_kw)
        share = self._heeded((likeliest_kw if pull else load_kw) - before_kw)
        self.load_kw = before_kw + share * (load_kw + pull * (likeliest_kw - load_kw) - before_kw)

    def _heeded(self, news_kw: float) -> float:
        """The share of a change that counts: all of a step, and less of what may be noise."""
        # A cumulative sum, so that a step of two or three sigmas is not averaged in for long.
        sum_kw = news_kw + (self._drift_kw if self._drift_kw * news_kw > 0 else 0.0)
        is_step, beyond_kw = abs(sum_kw) > _STEP_SIGMAS * self.noise_kw, abs(sum_kw) - self.noise_kw
        self._drift_kw = 0.0 if is_step else math.copysign(max(beyond_kw, 0.0), sum_kw)
        self._averaged = 1 if is_step else min(self._averaged + 1, _MOST_AVERAGED)
        return 1 / self._averaged

    def _measure_noise(self, load_kw: float) -> None:
        """Take a low quantile of the changes that are neither a step nor a ramp."""
        self._loads_kw.append(load_kw)
        if len(self._loads_kw) == 3:
            first, second, third = self._loads_kw
            bend = abs(third - 2 * second + first) / math.sqrt(3)
            self._jitter.append(min(abs(third - second), bend))
        if len(self._jitter) >= _LEAST_NOISE_SAMPLES:
            self.noise_kw = _SIGMAS_PER_QUARTILE * sorted(self._jitter)[len(self._jitter) // 4]
