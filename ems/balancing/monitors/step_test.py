"""The one test move: a device goes out and back, to show how a meter answers."""

from typing import NamedTuple

_RIGHT_GAINS = 0.65, 1.4
_UNSEEN_GAIN, _ALIKE, _ARRIVED = -0.3, 0.2, 0.7
_ROUNDS = 2


class Sample(NamedTuple):
    """The readings of one tick, in kW."""

    at: float
    metered_kw: float
    delivered_kw: float
    """The measured devices' power together, from any fixed starting point."""
    moved_kw: float
    """The part of `delivered_kw` that setpoints caused."""

    def gain_since(self, before: "Sample") -> float:
        """The share of the devices' change that the meter shows. A right meter has 1."""
        return (before.metered_kw - self.metered_kw) / (self.delivered_kw - before.delivered_kw)


class Finding(NamedTuple):
    """How a meter answered the test moves of a device."""

    device: str
    gain: float
    is_frozen: bool = False


def is_right(gain: float) -> bool:
    return _RIGHT_GAINS[0] <= gain <= _RIGHT_GAINS[1]


def is_unseen(gain: float) -> bool:
    """Whether the meter shows too little, as a slow one does, or a right one under a ramp."""
    return _UNSEEN_GAIN <= gain < _RIGHT_GAINS[0]


def are_wrong_alike(gains: list[float]) -> bool:
    most = _ALIKE * max(abs(gains[-1]), 0.5)
    return all(not is_right(gain) and abs(gain - gains[-1]) <= most for gain in gains)


class StepTest:
    """Takes one device through a small move, a large one and back, and measures each change.

    Two right changes end it. A wrong meter needs three or four like changes in a row. Those are of
    two sizes, so neither a restless load nor a meter that is one change behind can mimic them.
    """

    def __init__(self, device: str, base_kw: float, moves_kw: tuple[float, float]) -> None:
        self.device, self._base_kw = device, base_kw
        self._levels_kw = (0.0, *(moves_kw[0], 0.0, moves_kw[1], 0.0) * _ROUNDS)
        self._stage, self._asked_at = 0, 0.0
        self._before: Sample | None = None
        self._arrived: list[Sample] = []
        self._gains: list[float] = []
        self._readings: set[float] = set()
        self.is_over = False
        self.finding: Finding | None = None
        """None if the test is over and nothing can be told."""

    @property
    def order_kw(self) -> float:
        return self._base_kw + self._levels_kw[self._stage]

    @property
    def largest_move_kw(self) -> float:
        return max(map(abs, self._levels_kw[: max(self._stage, 1) + 1]))

    def observe(self, sample: Sample, device_s: float, meter_s: float) -> None:
        """The device may take `device_s` to arrive, and the meter `meter_s` more to show it."""
        self._readings.add(sample.metered_kw)
        if (before := self._before) is None:
            return self._next(sample)
        wanted_kw = self._levels_kw[self._stage] - self._levels_kw[self._stage - 1]
        moves_kw = sample.moved_kw - before.moved_kw, sample.delivered_kw - before.delivered_kw
        if min(kw / wanted_kw for kw in moves_kw) < _ARRIVED:
            self._arrived, self.is_over = [], sample.at - self._asked_at > device_s
            return None
        self._arrived.append(sample)
        gains = [one.gain_since(before) for one in self._arrived[-2:]]
        is_steady = len(gains) > 1 and abs(gains[1] - gains[0]) <= _ALIKE / 4 * abs(gains[1])
        is_clear = (len(gains) > 1 and all(map(is_right, gains))) or (
            is_steady and not is_unseen(gains[-1])
        )
        if is_clear or sample.at - self._arrived[0].at >= meter_s:
            self._conclude(gains[-1])
            self._next(sample)
        return None

    def _next(self, settled: Sample) -> None:
        self.is_over = self.finding is not None or self._stage == len(self._levels_kw) - 1
        self._stage += not self.is_over
        self._before, self._arrived, self._asked_at = settled, [], settled.at

    def _conclude(self, gain: float) -> None:
        self._gains.append(gain)
        needed, gains = 3 if gain < _ALIKE else 4, self._gains
        if sum(map(is_right, gains)) >= 2 or (
            len(gains) >= needed and are_wrong_alike(gains[-needed:])
        ):
            self.finding = Finding(self.device, gain, is_frozen=len(self._readings) == 1)
