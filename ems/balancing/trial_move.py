"""A brief move of one device, out and back, that shows how a meter answers it."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

_RIGHT_GAINS = 0.65, 1.4
_BLIND_GAIN = 0.2
_ARRIVED, _ALIKE = 0.5, 0.2
_ROUNDS = 2


class Sample(NamedTuple):
    """The readings of one tick."""

    at: float
    metered_kw: float
    delivered_kw: float
    """By all measured devices, from any fixed starting point."""
    moved_kw: float
    """The part of that which setpoints caused."""


class Finding(NamedTuple):
    """How much of a device's move the meter showed. A right meter has a gain of 1."""

    device: str
    gain: float
    is_frozen: bool = False

    @property
    def is_right(self) -> bool:
        return _RIGHT_GAINS[0] <= self.gain <= _RIGHT_GAINS[1]


class TrialMove:
    """Takes one device through a few powers, and measures the meter's gain at each change.

    A right meter ends it after one small move and the way back. Any other finding needs three
    like changes or more, of two sizes, which a load that happens to move does not mimic.
    """

    def __init__(
        self,
        device: str,
        base_kw: float,
        moves_kw: tuple[float, float],
        starts_at: float,
        patience_s: float,
    ) -> None:
        """`moves_kw` are the small move and the large. Earlier moves have shown by `starts_at`."""
        self.device, self._base_kw = device, base_kw
        self._levels_kw = (0.0, *(moves_kw[0], 0.0, moves_kw[1], 0.0) * _ROUNDS)
        self._starts_at, self._patience_s = starts_at, patience_s
        self._stage, self._asked_at = 0, starts_at
        self._samples: list[Sample] = []
        self._before: Sample | None = None
        self._arrived_at: float | None = None
        self._gains: list[Finding] = []
        self._readings: set[float] = set()
        self.is_over = False
        self.finding: Finding | None = None
        """None if it is over and nothing can be told."""

    @property
    def order_kw(self) -> float:
        return self._base_kw + self._levels_kw[self._stage]

    @property
    def largest_move_kw(self) -> float:
        """So far, or about to be made."""
        return max(map(abs, self._levels_kw[: max(self._stage, 1) + 1]))

    def observe(self, sample: Sample, is_paced: bool = False) -> None:
        """`is_paced`: the device has to wait for its next setpoint, and so is not late."""
        self._samples = latest = [*self._samples[-1:], sample]
        if (before := self._before) is None:
            if sample.at >= self._starts_at:
                self._next(sample)
            return
        self._readings.add(sample.metered_kw)
        wanted_kw = self._levels_kw[self._stage] - self._levels_kw[self._stage - 1]
        moves_kw = sample.moved_kw - before.moved_kw, sample.delivered_kw - before.delivered_kw
        if min(kw / wanted_kw for kw in moves_kw) < _ARRIVED:
            self._asked_at = sample.at if is_paced else self._asked_at
            self._samples, self.is_over = [], sample.at - self._asked_at > self._patience_s
            return
        self._arrived_at = self._arrived_at or sample.at
        if len(latest) < 2:
            return
        is_right = all(self._gain(before, one).is_right for one in latest)
        if is_right or sample.at - self._arrived_at >= self._patience_s:
            settled = Sample(sample.at, *map(fmean, [*zip(*latest, strict=True)][1:]))
            self._gains.append(self._gain(before, settled))
            self.finding = self._conclude(self._gains)
            self.is_over = self.finding is not None or self._stage == len(self._levels_kw) - 1
            if not self.is_over:
                self._next(settled)

    def _next(self, settled: Sample) -> None:
        self._stage, self._before, self._samples = self._stage + 1, settled, []
        self._arrived_at, self._asked_at = None, settled.at

    def _gain(self, before: Sample, after: Sample) -> Finding:
        shown_kw = before.metered_kw - after.metered_kw
        return Finding(self.device, shown_kw / (after.delivered_kw - before.delivered_kw))

    def _conclude(self, found: Sequence[Finding]) -> Finding | None:
        if len(right := [one for one in found if one.is_right]) >= 2:
            return right[-1]
        last = found[-1]
        if len(found) >= 3 and len(self._readings) == 1:
            return last._replace(is_frozen=True)
        alike = [
            change
            for change, one in enumerate(found)
            if not one.is_right and abs(one.gain - last.gain) <= _ALIKE * max(abs(last.gain), 0.5)
        ]
        has_both_sizes = len({change // 2 % 2 for change in alike}) == 2
        needed = 3 if last.gain < _BLIND_GAIN else 4
        return last if has_both_sizes and len(alike) >= needed and not last.is_right else None
