"""The one test move: a device goes out and back, to show how a meter answers."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ems.balancing.monitors.gains import ALIKE, Sample, is_right, is_unseen, wrong_like_the_last
from ems.balancing.offer import Offer

_SMALL_MOVE, _LARGE_MOVE = 0.1, 0.4
"""As shares of the device's size."""
_SPANS = 2.25
"""A narrow offer is sized at this many spans, so that two small moves just fit in half of it."""
_ARRIVED, _ROUNDS = 0.7, 2


class Finding(NamedTuple):
    """How a meter answered the moves of a device."""

    device: str
    gain: float
    is_frozen: bool = False


class StepTest:
    """Takes one device through a small move, a large one and back, and measures each change.

    Half of the changes must be right, and at least two. For a wrong meter, three or four must
    agree, of both sizes and both ways, so that neither a load nor a late meter can mimic them.
    """

    def __init__(self, device: str, base_kw: float, small_kw: float, large_kw: float) -> None:
        self.device, self._base_kw = device, base_kw
        self._levels_kw = (0.0, *(small_kw, 0.0, large_kw, 0.0) * _ROUNDS)
        self._before: Sample | None = None
        self._arrived: list[Sample] = []
        self._gains: list[float] = []
        self._readings: set[float] = set()
        self._stage, self.is_over = 0, False
        self.finding: Finding | None = None
        """None if the test is over and nothing can be told."""

    @property
    def order_kw(self) -> float:
        return self._base_kw + self._levels_kw[self._stage]

    @property
    def largest_move_kw(self) -> float:
        return max(map(abs, self._levels_kw[: max(self._stage, 1) + 1]))

    def observe(self, sample: Sample, device_s: float, lag_s: float, meter_s: float) -> None:
        """The device may take `device_s` to arrive. The meter needs `lag_s` to `meter_s` more."""
        self._readings.add(sample.metered_kw)
        if before := self._before:
            wanted_kw = self._levels_kw[self._stage] - self._levels_kw[self._stage - 1]
            if min(kw / wanted_kw for kw in sample.moves_since(before)) < _ARRIVED:
                self._arrived, self.is_over = [], sample.at - before.at > device_s
                return
            self._arrived.append(sample)
            *earlier, gain = (one.gain_since(before) for one in self._arrived[-2:])
            waited_s = sample.at - self._arrived[0].at
            is_clear = waited_s >= lag_s and any(_is_clear(one, gain) for one in earlier)
            if not is_clear and waited_s < meter_s:
                return
            self._gains.append(gain)
            if self._is_conclusive():
                self.finding = Finding(self.device, gain, is_frozen=len(self._readings) == 1)
        else:  # Earlier moves must have shown first.
            self._arrived.append(sample)
            if sample.at - self._arrived[0].at < lag_s:
                return
        self.is_over = self.finding is not None or self._stage == len(self._levels_kw) - 1
        self._stage, self._before, self._arrived = self._stage + (not self.is_over), sample, []

    def _is_conclusive(self) -> bool:
        alike, rights = wrong_like_the_last(self._gains), sum(map(is_right, self._gains))
        stages = {stage % 4 for stage, is_alike in enumerate(alike) if is_alike}
        # Scaled readings are nearer to right ones, so they need one change more.
        is_enough = sum(alike) >= 4 or (self._gains[-1] < ALIKE and 2 * sum(alike) > len(alike))
        return (len(stages) >= 3 and is_enough) or rights >= max(2, len(alike) / 2)


def _is_clear(earlier: float, gain: float) -> bool:
    """Whether two readings in a row show a gain that more time would not change."""
    is_steady = abs(gain - earlier) <= ALIKE / 4 * abs(gain)
    return (is_right(earlier) and is_right(gain)) or (is_steady and not is_unseen(gain))


def first_that_fits(
    candidates: Iterable[tuple[str, Offer, float]],
    rooms_kw: Mapping[int, float],
    least_kw: float,
    must_fit: bool,
) -> StepTest | None:
    """A test with the first device that can make one, each given by its name, offer and size.

    `rooms_kw` is how far the delivery may go each way. Unless it `must_fit`, a test may pass that.
    """
    for name, offer, size_kw in candidates:
        # A battery on trial may be all that can clear the meter, and may get no other order.
        if offer.is_battery and offer.span_kw > must_fit * _SMALL_MOVE * size_kw:
            size_kw = min(size_kw, _SPANS * offer.span_kw)
        small_kw = max(_SMALL_MOVE * size_kw, least_kw)
        for way in sorted(rooms_kw, key=lambda way: -rooms_kw[way]):
            room_kw = rooms_kw[way] if must_fit else max(rooms_kw[way], 2 * small_kw)
            room_kw = min(room_kw, way * (offer.end_kw(way) - offer.p_kw))
            if room_kw >= 2 * small_kw:
                large_kw = min(max(_LARGE_MOVE * size_kw, 2 * small_kw), room_kw)
                return StepTest(name, offer.p_kw, way * small_kw, way * large_kw)
    return None
