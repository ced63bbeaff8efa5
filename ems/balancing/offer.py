"""All that passes between the coordinator and a controller in a tick: an offer, and a price."""

from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ems.horizon import Array

BLOCKS = 3

DEAREST_COST = 1e4
"""Per kWh, in any currency. Prices further than this from the plan's only state an order."""
LEAVING_THE_PLAN = 1e5
"""What `follow_plan` pays to hold the planned exchange."""
FOR_LIMITS_ONLY = 1e6

_TIE_SHARE = 0.02
_LEAST_SCALE = 1e-3
_SAME_KW = 1e-9


def tie_margin(plan_prices: Array) -> float:
    """The unit in which ties are ranked. A plan's prices are no more exact than this."""
    sizes = np.abs(plan_prices)
    return _TIE_SHARE * max(float(np.median(sizes)), float(sizes.mean()) / 10, _LEAST_SCALE)


LEAST_TIE_MARGIN = _TIE_SHARE * _LEAST_SCALE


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

    @classmethod
    def fixed(cls, number: int, p_kw: float) -> Self:
        """Of a device that no price moves."""
        return cls(number, p_kw, (p_kw,) * (BLOCKS + 1), (0.0,) * (2 * BLOCKS))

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


Message: TypeAlias = Price | int
"""What a controller hears in a tick. A number is an `aimd.signals.Signal`."""
