"""The grid as one more offer: import at the buying price, and export at the selling price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

from ems.balancing.offer import LEAST_TIE_MARGIN, LEAVING_THE_PLAN
from ems.grid.peak_meter import PeakPrice

Block: TypeAlias = tuple[float, float]
"""Its kW, and their price."""

_AS_PLANNED, _UNPLANNED = 1, 3
"""The grid's rank in a tie, for a direction that the plan has and for one that it has not."""
_FULL_SPREAD = 10
"""In tie margins. With no spread, there is nothing to gain by keeping off the grid."""


@dataclass(frozen=True)
class GridTerms:
    """What the exchange costs just now, and what the plan in force made of it."""

    buy_price: float
    sell_price: float
    planned_kw: float | None = None
    planned_price: float = 0.0
    tie_margin: float = LEAST_TIE_MARGIN
    tolerance_kw: float = 0.0
    """The plan's. It is at a limit, or at zero, when it is this near."""
    premiums: tuple[float, float] = (0.0, 0.0)
    """What is added to the price below the planned exchange, and above it."""
    planned_limits_kw: tuple[float, float] = (-math.inf, math.inf)
    """The least and the most import that the plan allowed. The limits may since have moved."""
    peaks: Sequence[PeakPrice] = ()
    """With these, a plan's price above the tariff is what a peak adds, and holds only past it."""


FOLLOWING = -LEAVING_THE_PLAN, LEAVING_THE_PLAN


def grid_blocks(terms: GridTerms, low_kw: float, high_kw: float) -> list[Block]:
    """From `low_kw` of import to `high_kw`. Beyond them the grid offers nothing at any price."""
    planned_kw, near_kw = terms.planned_kw or 0.0, terms.tolerance_kw
    buy, sell = terms.buy_price, terms.sell_price
    if sell > buy:
        buy = sell = sell if planned_kw < 0 else buy
    below, above = terms.premiums
    shift = 0.0
    if terms.planned_kw is not None:
        # The plan's price also holds what the tariff alone does not, such as smoothing.
        least, most = sell + below, buy + above
        if planned_kw > terms.planned_limits_kw[0] + near_kw:
            shift += min(terms.planned_price - least, 0.0)
        if planned_kw < terms.planned_limits_kw[1] - near_kw and not terms.peaks:
            shift += max(terms.planned_price - most, 0.0)
    margin = min(terms.tie_margin, (buy - sell) / _FULL_SPREAD)
    buy += shift + margin * (_AS_PLANNED if planned_kw > near_kw else _UNPLANNED)
    sell += shift - margin * (_AS_PLANNED if planned_kw < -near_kw else _UNPLANNED)
    inner = (
        min(max(kw, low_kw), high_kw) for kw in (0.0, planned_kw, *(p.kw for p in terms.peaks))
    )
    blocks = []
    for start, end in pairwise(sorted((low_kw, *inner, high_kw))):
        price = (buy if end > 0 else sell) + (above if end > planned_kw else below)
        blocks.append((end - start, price + sum(p.per_kwh for p in terms.peaks if end > p.kw)))
    return blocks
