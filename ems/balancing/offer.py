"""All that passes between the coordinator and a controller in a tick: an offer, and a price."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ems.balancing.aimd.signals import Signal
from ems.horizon import Array

BLOCKS = 5

DEAREST_COST = 1e4
"""Per kWh, in any currency. Prices further than this from the plan's only state an order."""
LEAVING_THE_PLAN = 1e5
"""What `follow_plan` pays to hold the planned exchange."""
FOR_LIMITS_ONLY = 1e6
SCARCITY_PRICE = 10 * FOR_LIMITS_ONLY

_TIE_SHARE = 0.02
_LEAST_SCALE = 1e-3
_SAME_KW = 1e-9


def tie_margin(plan_prices: Array) -> float:
    """The unit in which ties are ranked. A plan's prices are no more exact than this."""
    sizes = np.abs(plan_prices)
    return _TIE_SHARE * max(float(np.median(sizes)), float(sizes.mean()) / 10, _LEAST_SCALE)


LEAST_TIE_MARGIN = _TIE_SHARE * _LEAST_SCALE
USUAL_MARGINS = 1 / _TIE_SHARE
"""The plan's usual price, in tie margins."""


class Notice(IntFlag):
    """What an offer tells beside its curve, numbered as in `FastGGIO1.OfrFlg`."""

    NONE = 0
    RUNS_OUT = 16
    """A battery that cannot keep up its present discharge for as long as a set takes to start."""
    CAN_RAISE = 32
    """It is free to start, or if it is a load to stop."""
    CAN_LOWER = 64
    SWITCHING = 128
    """It has been told to start or to stop, and has yet to."""
    OFF_PLAN = 256
    """It has started or stopped against its schedule, and needs a new one."""
    PACED = 1024
    """It takes no new setpoint just now, so this is what it will offer again shortly."""
    LIMITED = 65536
    """It has stopped short of its setpoint, and offers no more than it does."""
    SUN_ONLY = 1 << 18
    """A car that takes its first block only from a surplus of sun or wind."""
    NO_BATTERY = 1 << 19
    """A car that no battery may feed."""
    FORESEEN = 1 << 30
    """A car that is read too rarely to steer by, so its power is worked out from its limits."""


ALL_PHASES = 0b111


def phase_mask(phases: Iterable[int]) -> int:
    """Phases from 1 to 3 as bits, with L1 as the lowest."""
    return sum(1 << phase - 1 for phase in set(phases))


@dataclass(frozen=True)
class Offer:
    """What one device would deliver at each price, in blocks of power.

    Block `i` goes from `edges_kw[i]` to `edges_kw[i + 1]`, as the price goes from `prices[2 * i]`
    to `prices[2 * i + 1]`. Neither ever falls.
    """

    number: int
    p_kw: float
    """What it delivers now. With no meter of its own, what it is scheduled to."""
    edges_kw: tuple[float, ...]
    prices: tuple[float, ...]
    is_held: bool = False
    """A setpoint decides its power, and not the weather or its users."""
    is_battery: bool = False
    notice: Notice = Notice.NONE
    is_live: bool = False
    """Its power is measured anew in every tick."""
    delay_s: float = 0.0
    """How long it takes to follow a setpoint, as learnt. Zero while that is not known."""
    phases: int = ALL_PHASES
    """The grid's phases that carry its power in equal parts, as `phase_mask` gives them."""
    is_car: bool = False
    least_kw: float = 0.0
    """A car takes this or more, or else nothing."""
    revised_kw: float = 0.0
    """The sum of the changes in `p_kw` that were late news, and no moves."""
    news: int = 0
    """This changes when a car needs a new plan."""

    @classmethod
    def fixed(cls, number: int, p_kw: float) -> Self:
        """Of a device that no price moves."""
        return cls(number, p_kw, (p_kw,) * (BLOCKS + 1), (0.0,) * (2 * BLOCKS))

    def up_to(self, kw: float, way: int) -> Self:
        """With nothing above this power if `way` is 1, or below it if -1, as far as it can."""
        edges, prices = self.edges_kw, list(self.prices)
        kw = min(max(kw, edges[0]), edges[-1])
        for block in range(BLOCKS):
            if edges[block] < kw < edges[block + 1]:
                prices[2 * block + (way > 0)] = self.price_for(kw)
        nearer = min if way > 0 else max
        return self._with(edges_kw=tuple([nearer(e, kw) for e in edges]), prices=tuple(prices))

    def fixed_at(self, kw: float) -> Self:
        return self._with(edges_kw=(kw,) * (BLOCKS + 1))

    def scaled(self, factor: float) -> Self:
        """The same prices for this part of its power."""
        return self._with(edges_kw=tuple([factor * edge for edge in self.edges_kw]))

    def _with(self, **changes: tuple[float, ...]) -> Self:
        """A tick makes hundreds of these, and `replace` takes five times as long."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    @property
    def span_kw(self) -> float:
        return self.edges_kw[-1] - self.edges_kw[0]

    def moved_since(self, earlier: Self) -> float:
        """How far its power has really moved since an earlier offer."""
        return self.p_kw - earlier.p_kw - (self.revised_kw - earlier.revised_kw)

    def share_on(self, phase: int) -> float:
        """The part of its power that a phase carries, counted from zero."""
        return (self.phases >> phase & 1) / self.phases.bit_count()

    def end_kw(self, way: int) -> float:
        """The most that it offers if `way` is 1, and the least if -1."""
        return self.edges_kw[-1 if way > 0 else 0]

    def is_at(self, kw: float, other_kw: float) -> bool:
        """Whether two of its powers are the same, but for rounding."""
        return abs(kw - other_kw) <= 1e-6 * self.span_kw

    def kw_at(self, price: float) -> float:
        edges, prices = self.edges_kw, self.prices
        for block in range(BLOCKS):
            start, end = prices[2 * block : 2 * block + 2]
            if price <= start:
                return edges[block]
            if price < end:
                share = (price - start) / (end - start)
                return edges[block] + share * (edges[block + 1] - edges[block])
        return edges[-1]

    def price_for(self, kw: float) -> float:
        """A price at which it delivers this. Between two blocks it is well clear of both."""
        edges, before = self.edges_kw, self.prices[0] - abs(self.prices[0]) - 1
        for block in range(BLOCKS):
            start, end = self.prices[2 * block : 2 * block + 2]
            low, high = edges[block : block + 2]
            if high - low > _SAME_KW:
                if kw <= low + _SAME_KW:
                    return (before + start) / 2
                if kw < high - _SAME_KW:
                    return start + (kw - low) / (high - low) * (end - start)
                before = end
        return before + abs(before) + 1


class Price(NamedTuple):
    """A tick's price at one device's bus."""

    per_kwh: float
    offer: int
    """The number of the offer that it was cleared against, which may be a tick old."""
    islanded: bool = False
    switch_per_kwh: float = 0.0
    """Unless it is zero, the device may start or stop, if that is worth this price."""
    room_kw: float = math.inf
    """How much more than its offer's power a source may deliver within the export limit.

    For a car, the most that it can count on taking within the fuses.
    """


Message: TypeAlias = Price | Signal
"""What a controller hears in a tick."""
