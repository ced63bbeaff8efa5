"""A load that changes faster than the devices can answer, such as a hob or a welder."""

import math
from collections import deque
from typing import NamedTuple

from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Trace

_MEMORY_S = 30.0
_CLEARLY = 1.15


class Expected(NamedTuple):
    """The import that the devices are ordered against, with each at its last reading."""

    kw: float
    below_kw: float = 0.0
    above_kw: float = 0.0
    """How far a pulsing load takes it to either side."""


class Pulsing:
    """Predicts the load for when an order will take effect: as it is now, or as its recent mean.

    Whichever has lately been nearer the truth is used. The mean wins only where the load has
    usually changed back before a device can answer, so that chasing it would add to the swing.
    One pulse alone says nothing of the next, so the load must have made two.
    """

    def __init__(self, longest_s: float) -> None:
        self._load = Trace(_MEMORY_S + 2 * longest_s)
        self._errors_kw = [0.0, 0.0]
        self._side, self._crossed_at = 0.0, deque([-math.inf] * 4, maxlen=4)
        """The side of its mean that the load is on, and the crossings of its last two pulses."""

    def predict(self, tick: Snapshot, estimate: ExchangeEstimate) -> Expected:
        load, at, offers = self._load, tick.at, tick.offers.values()
        load_kw, import_kw = estimate.load_kw or 0.0, estimate.kw or 0.0
        share, span_kw = -math.expm1((load.at - at) / _MEMORY_S), sum(one.span_kw for one in offers)
        devices_s = sum(one.delay_s * one.span_kw for one in offers) / (span_kw or 1.0)
        load.add(at, load_kw)
        then = at - estimate.lag_s - devices_s
        guesses_kw = load.mean(then - 1, then), load.mean(then - _MEMORY_S, then)
        self._errors_kw = chasing_kw, averaging_kw = [
            error_kw + share * (abs(load_kw - guess_kw) - error_kw)
            for error_kw, guess_kw in zip(self._errors_kw, guesses_kw, strict=True)
        ]
        mean_kw = load.mean(at - _MEMORY_S, at)
        if abs(off_kw := load_kw - mean_kw) > estimate.least_kw and off_kw * self._side <= 0:
            self._side = off_kw
            self._crossed_at.append(at)
        has_repeated = at - self._crossed_at[0] <= 2 * _MEMORY_S
        if not has_repeated or chasing_kw <= max(_CLEARLY * averaging_kw, estimate.least_kw):
            return Expected(import_kw)
        low, high = load.hull(_MEMORY_S)
        return Expected(import_kw - off_kw, mean_kw - low, high - mean_kw)
