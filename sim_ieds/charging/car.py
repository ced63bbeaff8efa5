"""A car on a charging cable, which takes its time and a little less than it is offered."""

from dataclasses import dataclass

from device_adapters.charging import kw_of

_WAKES_S = 3.0
_RISE_A_PER_S, _FALL_A_PER_S = 3.0, 8.0
_TAPER = ((3 / 60, 0.3), (8 / 60, 0.6))
"""With fewer hours left at its full current than the first, it takes only the second share."""
_FULL_KWH = 1e-6


@dataclass(frozen=True)
class CarVisit:
    """One car's stay at a charge point. Its times are in seconds since the epoch."""

    arrival: float
    departure: float
    kwh: float
    """What it takes from the charge point until it is full."""
    phases: int = 3
    most_a: float = 16.0

    def __post_init__(self) -> None:
        if not self.arrival < self.departure:
            raise ValueError("a car must leave after it arrives")
        if not (self.kwh >= 0 and self.most_a > 0 and self.phases in (1, 2, 3)):
            raise ValueError("a car has kwh from 0 up, most_a above 0, and 1, 2 or 3 phases")


class Car:
    """The current that it has at the end of a span of time stands for all of that span.

    So a long tick shows no lag, where a real car would have settled within it.
    """

    def __init__(self, visit: CarVisit, wired_phases: int) -> None:
        self.visit, self.phases = visit, min(visit.phases, wired_phases)
        self.kw_per_a = kw_of(1, self.phases)
        self.left_kwh, self.amps = visit.kwh, 0.0
        self._offered_s = 0.0

    def wanted_a(self, seconds: float) -> float:
        """The most that it would take through the coming span of time."""
        if self.left_kwh < _FULL_KWH:
            return 0.0
        most_a, left_ah = self.visit.most_a, self.left_kwh / self.kw_per_a
        share = next((share for hours, share in _TAPER if left_ah < hours * most_a), 1.0)
        return min(share * most_a, left_ah * 3600 / seconds)

    def amps_after(self, allowed_a: float, seconds: float) -> float:
        awake_s = min(self._offered_s + seconds - _WAKES_S, seconds)
        rising_a = self.amps + _RISE_A_PER_S * max(awake_s, 0.0)
        falling_a = self.amps - _FALL_A_PER_S * seconds
        return min(max(allowed_a, falling_a), rising_a, self.wanted_a(seconds))

    def charge(self, allowed_a: float, seconds: float) -> None:
        self.amps = self.amps_after(allowed_a, seconds)
        self._offered_s = self._offered_s + seconds if allowed_a else 0.0
        self.left_kwh = max(self.left_kwh - self.amps * self.kw_per_a * seconds / 3600, 0.0)
