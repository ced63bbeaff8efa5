"""The site's exchange, from a meter that is noisy and out of step with the devices' readings."""

import math
from collections import deque
from collections.abc import Mapping

from ems.balancing.offer import Offer
from ems.balancing.settings import Balancing

_SKEW_RESPONSES = 4
"""The meter may show a move up to this many `response` times later than the device does."""
_NOISE_SAMPLES, _LEAST_NOISE_SAMPLES = 60, 8
_SIGMAS_PER_QUARTILE = 4.0
_STEP_SIGMAS = 4
_MOST_AVERAGED = 10


class ExchangeEstimate:
    """Follows what the meter would read if no device had been moved.

    That is the meter plus the moves, but it is not known which moves the meter has seen. So each
    reading gives a range, and the estimate goes only as far as it must to be within it. The truth
    is in that range too. No delay within the window can therefore make the loop hunt, and a step
    from a steady state is still seen whole at once.
    """

    def __init__(self, settings: Balancing) -> None:
        self._window_s = _SKEW_RESPONSES * settings.response
        self._offers: Mapping[str, Offer] = {}
        self._moved_kw, self._averaged = 0.0, 0
        self._moves: deque[tuple[float, float]] = deque()
        self._unmoved_kw: float | None = None
        self._readings: deque[float] = deque(maxlen=3)
        self._jitter: deque[float] = deque(maxlen=_NOISE_SAMPLES)
        self.noise_kw = 0.0
        """The meter's standard deviation."""
        self.drift_kw = 0.0
        """By how much the latest readings together lie to one side, beyond the noise."""
        self.doubt_kw = 0.0
        """The width of the last range: zero once every move has shown."""

    @property
    def kw(self) -> float | None:
        """With each device at its last reading."""
        return None if self._unmoved_kw is None else self._unmoved_kw - self._moved_kw

    def forget(self) -> None:
        self._unmoved_kw = None

    def update(
        self,
        now: float,
        metered_kw: float | None,
        offers: Mapping[str, Offer],
        ordered_kw: Mapping[str, float],
    ) -> None:
        """`ordered_kw` is what the last price asked of each device."""
        rising = falling = 0.0
        for name, offer in offers.items():
            if (last := self._offers.get(name)) and (offer.is_held or last.is_held):
                self._moved_kw += offer.p_kw - last.p_kw
            if offer.is_held:
                due_kw = ordered_kw.get(name, offer.p_kw) - offer.p_kw
                rising, falling = rising + max(due_kw, 0.0), falling + min(due_kw, 0.0)
        self._offers = offers
        while self._moves and not 0 <= now - self._moves[0][0] <= self._window_s:
            self._moves.popleft()
        self._moves.append((now, self._moved_kw))
        if metered_kw is None:
            return
        seen = [self._moved_kw + falling, self._moved_kw + rising, *(kw for _, kw in self._moves)]
        least, most = metered_kw + min(seen), metered_kw + max(seen)
        self.doubt_kw = most - least
        self._measure_noise(metered_kw + self._moved_kw)
        if self._unmoved_kw is None:
            self._unmoved_kw = metered_kw + self._moved_kw
        news_kw = min(max(self._unmoved_kw, least), most) - self._unmoved_kw
        # A cumulative sum, so that a step of two or three sigmas is not averaged in for long.
        carried_kw = self.drift_kw if self.drift_kw * news_kw > 0 else 0.0
        is_step = abs(carried_kw + news_kw) > _STEP_SIGMAS * self.noise_kw
        beyond_kw = max(abs(carried_kw + news_kw) - self.noise_kw, 0.0)
        self.drift_kw = 0.0 if is_step else math.copysign(beyond_kw, news_kw)
        self._averaged = 1 if is_step else min(self._averaged + 1, _MOST_AVERAGED)
        self._unmoved_kw += news_kw / self._averaged

    def _measure_noise(self, kw: float) -> None:
        """By a low quantile of what is neither a step nor a ramp."""
        self._readings.append(kw)
        if len(self._readings) == 3:
            first, second, third = self._readings
            bend = abs(third - 2 * second + first) / math.sqrt(3)
            self._jitter.append(min(abs(third - second), bend))
        if len(self._jitter) >= _LEAST_NOISE_SAMPLES:
            self.noise_kw = _SIGMAS_PER_QUARTILE * sorted(self._jitter)[len(self._jitter) // 4]
