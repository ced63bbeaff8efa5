"""What a kWh is worth after a plan ends, which gives stored energy its terminal value."""

import numpy as np

from ems.grid.outlook import GridOutlook
from ems.horizon import Array

_LEAN = 0.25
"""The price stays this share of the spread clear of both of the grid's prices.

At either one, a battery would trade with the grid only to move energy past the horizon's end.
"""
_ISLAND_SHARE = 0.75
_LEAST_ON_ISLAND = 1e-3


def tariff_end_price(outlook: GridOutlook, import_kw: Array | None = None) -> float:
    """Between the usual selling and buying prices: nearer the one that `import_kw` pays more."""
    buy = float(np.median(outlook.buy_price))
    sell = min(float(np.median(np.where(outlook.export_limit_kw, outlook.sell_price, 0))), buy)
    traded = 0.0 if import_kw is None else float(np.abs(import_kw).sum())
    bought = float(np.sum(import_kw)) / traded if import_kw is not None and traded > 1e-6 else 0.0
    return sell + (0.5 + _LEAN * bought) * (buy - sell)


def island_end_price(price: Array) -> float:
    """Below the last plan's prices, which it helps to set, so that it cannot raise itself."""
    return max(_ISLAND_SHARE * float(price.mean()), _LEAST_ON_ISLAND)
