"""The site's exchange, from a meter that is noisy and behind the devices' readings."""

import math
from collections import deque
from collections.abc import Mapping

from ems.balancing.monitors.delay import Delay
from ems.balancing.offer import Offer
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Trace

_NOISE_SAMPLES, _LEAST_NOISE_SAMPLES = 60, 8
_SIGMAS_PER_QUARTILE, _STEP_SIGMAS, _MOST_AVERAGED = 4.0, 4, 10

_DRIFT_PER_WINDOW = 3.0
_STILL = 0.02
"""As a share of the largest device's size."""


class ExchangeEstimate:
    """Follows the load that no device tells, which is the meter plus the devices' moves.

    It is not known which moves of the meter's window it has seen. So each reading gives a range,
    and the estimate goes only as far as it must to be within it. The truth is in that range too.
    No delay within the window can therefore make the loop hunt, a step from a steady state is seen
    whole at once, and an error that outlasts the window is always worked off.
    """

    def __init__(self, settings: Balancing) -> None:
        self._longest_s, self._tick_s = settings.longest_delay_s, settings.tick
        self._new_at, self._gaps_s = -math.inf, deque([self._longest_s / 1.5], maxlen=9)
        self._moved, self._free = Trace(2 * self._longest_s), Trace(2 * self._longest_s)
        """The changes that setpoints caused, and those of the sun and of measured loads."""
        self._offers: Mapping[str, Offer] = {}
        self._waiting: dict[str, tuple[float, float]] = {}
        """The devices that stand still away from their orders: since when, and at which power."""
        self._read_kw: float | None = None
        self._readings: deque[float] = deque(maxlen=3)
        self._jitter: deque[float] = deque(maxlen=_NOISE_SAMPLES)
        self._averaged, self._drift_kw, self._doubt_kw = 0, 0.0, 0.0
        self.load_kw: float | None = None
        """The estimate, from any fixed starting point."""
        self.noise_kw = 0.0
        """The meter's standard deviation."""
        self.size_kw = 1.0
        """The size of the largest device that can be moved."""
        self.lag_s = 0.0
        """How much later than the devices' readings the meter shows half of a move."""
        self.due_kw = 0.0, 0.0
        """The falls and the rises that are ordered, and not yet in the devices' readings."""
        self.shown_kw = 0.0, 0.0
        """`delivered_kw` and `moved_kw`, as late as the meter shows them."""

    @property
    def moved_kw(self) -> float:
        return self._moved.kw

    @property
    def delivered_kw(self) -> float:
        return self._moved.kw + self._free.kw

    @property
    def kw(self) -> float | None:
        """The import with each device at its last reading."""
        return None if self.load_kw is None else self.load_kw - self.delivered_kw

    @property
    def renewal_s(self) -> float:
        """The least recent time between two different readings."""
        return min(*self._gaps_s, self._longest_s / 1.5)

    @property
    def is_moving(self) -> bool:
        """Whether a move that matters has yet to show at the meter."""
        return self._doubt_kw > max(_STILL * self.size_kw, 2 * self.noise_kw)

    def is_overdue(self, name: str) -> bool:
        """Whether a device has stood away from its order for longer than any delay explains."""
        return name in self._waiting and self._moved.at - self._waiting[name][0] > self._longest_s

    def is_settled(self, within_kw: float) -> bool:
        return self._doubt_kw <= within_kw and abs(self._drift_kw) <= self.noise_kw / 2

    def forget(self) -> None:
        """Start again from the next reading."""
        self.load_kw = self._read_kw = None

    def update(self, tick: Snapshot, ordered_kw: Mapping[str, float], delay: Delay) -> None:
        """`ordered_kw` is what the last price asked of each device."""
        self.due_kw = falling_kw, rising_kw = self._add_changes(tick, ordered_kw)
        self.lag_s = (delay.seconds or self._tick_s) - self._tick_s
        moved, free_kw = self._moved, delay.shown_kw(self._free)
        moved_kw = delay.shown_kw(moved)
        self.shown_kw = moved_kw + free_kw, moved_kw
        kw = None if tick.metered.age_s else tick.metered.kw
        is_new = kw is not None and kw != self._read_kw
        delay.observe(
            tick.at, self.delivered_kw, -kw if kw is not None and is_new else None, self.size_kw
        )
        least, most = moved.hull(delay.window_s)
        # The meter may be ahead of a device's own reading.
        least, most = min(least, moved.kw + falling_kw), max(most, moved.kw + rising_kw)
        self._doubt_kw = most - least
        if kw is None:
            return
        if is_new:
            self._gaps_s.append(tick.at - self._new_at)
            self._new_at = tick.at
        self._read_kw, load_kw = kw, kw + free_kw
        self._measure_noise(load_kw + moved_kw if is_new else self._readings[-1])
        if self.load_kw is None:
            self.load_kw = load_kw + moved_kw
        if not is_new:  # Its register may not have been renewed, or may have frozen.
            back_s = delay.window_s + 1.5 * self.renewal_s - self._tick_s
            back_s = self._longest_s if tick.metered.was_lively else back_s
            old, free = moved.hull(back_s), self._free.hull(back_s)
            least = min(least, old[0]) + free[0] - free_kw
            most = max(most, old[1]) + free[1] - free_kw
        news_kw = min(max(self.load_kw, load_kw + least), load_kw + most) - self.load_kw
        if delay.learnt and self.lag_s and is_new:
            # Within the range, it drifts to what the likeliest delay says, as an integrator would.
            likeliest_kw = load_kw + moved_kw - self.load_kw - news_kw
            news_kw += likeliest_kw * -math.expm1(
                -min(self._gaps_s[-1], self.renewal_s) * _DRIFT_PER_WINDOW / delay.window_s
            )
        # A cumulative sum, so that a step of two or three sigmas is not averaged in for long.
        sum_kw = news_kw + (self._drift_kw if self._drift_kw * news_kw > 0 else 0.0)
        is_step = abs(sum_kw) > _STEP_SIGMAS * self.noise_kw
        self._drift_kw = (
            0.0 if is_step else math.copysign(max(abs(sum_kw) - self.noise_kw, 0), sum_kw)
        )
        self._averaged = 1 if is_step else min(self._averaged + 1, _MOST_AVERAGED)
        self.load_kw += news_kw / self._averaged

    def _add_changes(self, tick: Snapshot, ordered_kw: Mapping[str, float]) -> tuple[float, float]:
        """Returns the falls and the rises that are ordered and not yet read, in kW."""
        moved_kw, free_kw, falling_kw, rising_kw, size_kw = (
            self._moved.kw,
            self._free.kw,
            0.0,
            0.0,
            0.0,
        )
        waiting = {}
        for name in ordered_kw.keys() - tick.offers.keys():  # A missed reading hides no move.
            if (last := self._offers.get(name)) and last.is_held:
                moved_kw += ordered_kw[name] - last.p_kw
        for name, offer in tick.offers.items():
            if (last := self._offers.get(name)) and (offer.is_held or last.is_held):
                moved_kw += offer.p_kw - last.p_kw
            elif last and offer.is_live and last.is_live:
                free_kw += offer.p_kw - last.p_kw
            due_kw = ordered_kw.get(name, offer.p_kw) - offer.p_kw if offer.is_held else 0.0
            since, kw = self._waiting.get(name, (tick.at, offer.p_kw))
            if (
                min(
                    abs(due_kw),
                    2 * (still_kw := _STILL * tick.sizes_kw[name]) - abs(offer.p_kw - kw),
                )
                > still_kw / 2
            ):
                waiting[name] = since, kw
            if not self.is_overdue(name):
                rising_kw, falling_kw = rising_kw + max(due_kw, 0.0), falling_kw + min(due_kw, 0.0)
            if offer.span_kw:
                size_kw = max(size_kw, tick.sizes_kw[name])
        self._offers, self.size_kw = tick.offers, size_kw or self.size_kw
        self._waiting = waiting
        self._moved.add(tick.at, moved_kw)
        self._free.add(tick.at, free_kw)
        return falling_kw, rising_kw

    def _measure_noise(self, kw: float) -> None:
        """Take a low quantile of the changes that are neither a step nor a ramp."""
        self._readings.append(kw)
        if len(self._readings) == 3:
            first, second, third = self._readings
            bend = abs(third - 2 * second + first) / math.sqrt(3)
            self._jitter.append(min(abs(third - second), bend))
        if len(self._jitter) >= _LEAST_NOISE_SAMPLES:
            self.noise_kw = _SIGMAS_PER_QUARTILE * sorted(self._jitter)[len(self._jitter) // 4]
