"""How much of a move of the devices a meter shows. A right meter has a gain of 1."""

import math
from collections import deque
from typing import NamedTuple

from ems.balancing.monitors.delay import LEAD_S

ALIKE = 0.2
_BACKWARDS, _LEAST_RIGHT, _MOST_RIGHT = -0.3, 0.65, 1.4
_KEPT = 8


class Sample(NamedTuple):
    """The readings of one tick, in kW."""

    at: float
    metered_kw: float
    delivered_kw: float
    """The measured devices' power together, from any fixed starting point."""
    ordered_kw: float
    """The part of `delivered_kw` that setpoints caused."""

    def moves_since(self, before: "Sample") -> tuple[float, float]:
        return self.ordered_kw - before.ordered_kw, self.delivered_kw - before.delivered_kw

    def gain_since(self, before: "Sample") -> float:
        return (before.metered_kw - self.metered_kw) / (self.delivered_kw - before.delivered_kw)


def is_right(gain: float) -> bool:
    return _LEAST_RIGHT <= gain <= _MOST_RIGHT


def is_unseen(gain: float) -> bool:
    """Whether the meter shows too little, as a slow one does, or a right one under a ramp."""
    return _BACKWARDS <= gain < _LEAST_RIGHT


def wrong_like_the_last(gains: list[float]) -> list[bool]:
    """For each gain, whether it is wrong in the same way as the latest."""
    most = ALIKE * max(abs(gains[-1]), 0.5) if gains else 0.0
    return [not is_right(one) and abs(one - gains[-1]) <= most for one in gains]


def are_too_large(gains: list[float]) -> bool:
    """Whether the latest gains are all high. A slow meter smears them, so they need not agree."""
    return sum(gain > _MOST_RIGHT for gain in gains[-4:]) == 4


class OrdinaryMoves:
    """Measures the gain of each move that control makes anyway."""

    def __init__(self) -> None:
        self._anchors: deque[Sample] = deque()
        """The samples just before a move began to show. A meter may be ahead of a device."""
        self._moving_since, self._noted_at = math.inf, 0.0
        self.gains: list[float] = []
        """The wrong gains since the last right one."""
        self._last: Sample | None = None
        self.backwards_kw = 0.0
        """How much more of the moves has shown backwards than rightly, as a cumulative sum."""

    def tally(self, sample: Sample) -> None:
        """Take in a new reading. A change of load counts for no more than the move beside it."""
        last, self._last = self._last or sample, sample
        moved_kw = min(sample.moves_since(last), key=abs)
        rise_kw = sample.metered_kw - last.metered_kw
        evidence_kw = (abs(rise_kw + moved_kw) - abs(rise_kw - moved_kw)) / 2
        self.backwards_kw = max(self.backwards_kw + evidence_kw, 0.0)

    def skip(self) -> None:
        """Leave the move that is under way unjudged."""
        self._anchors.clear()
        self._moving_since = math.inf

    def confirm(self, sample: Sample, least_kw: float, grace_s: float, changed_at: float) -> bool:
        """Take in a tick, and say whether a move of at least `least_kw` has just shown rightly.

        A move gets `grace_s` to show, and is not judged by a reading that was there before it.
        """
        anchors, has_shown = self._anchors, False
        anchor = anchors[-1] if anchors else sample
        if (kw := min(map(abs, sample.moves_since(anchor)))) >= least_kw:
            gain, self._moving_since = sample.gain_since(anchor), min(self._moving_since, sample.at)
            level = (one for one in anchors if abs(one.delivered_kw - anchor.delivered_kw) < kw / 4)
            has_shown = any(is_right(sample.gain_since(one)) for one in level)
            is_early = is_unseen(gain) and sample.at - self._moving_since < grace_s
            if not has_shown and (is_early or changed_at < self._moving_since):
                return False
            if has_shown:
                self.gains = []
            elif not self.gains or sample.at - self._noted_at >= grace_s:  # One step counts once.
                self.gains, self._noted_at = [*self.gains, gain][-_KEPT:], sample.at
            anchors.clear()
        elif kw >= least_kw / 4:
            return False
        elif changed_at < sample.at and abs(sample.moves_since(anchor)[1]) >= least_kw / 4:
            return False  # An old reading beside a new power of the sun is no starting point.
        self._moving_since = math.inf
        anchors.append(sample)
        while anchors[0].at < sample.at - LEAD_S - 1:
            anchors.popleft()
        return has_shown
