"""The price at which the offers and the grid together meet the site's demand."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ems.balancing.grid_offer import Block
from ems.balancing.offer import LEAST_TIE_MARGIN, Offer
from ems.horizon import Array

_GRID_WIDTH = 1e-7
_IDLE_SHARE = 1e-3
"""Of its range: a battery that moves less than this charges no other."""


class Cleared(NamedTuple):
    """The price at the grid's bus, and each offer's power."""

    price: float
    kw: Array
    unmet_kw: float = 0.0
    """What no price would bring. A surplus that nothing takes is negative."""


class Market:
    """One tick's offers. `needed_kw` is what they and the grid's blocks must deliver together."""

    def __init__(self, offers: Sequence[Offer], grid: Sequence[Block], needed_kw: float) -> None:
        self.edges_kw = np.array([offer.edges_kw for offer in offers])
        self._prices = np.array([offer.prices for offer in offers])
        self._batteries = np.flatnonzero([offer.is_battery for offer in offers])
        self._grid_kw, self._grid_prices = np.array(grid).T
        self._grid_widths = _GRID_WIDTH * (np.abs(self._grid_prices) + LEAST_TIE_MARGIN)
        self._needed_kw = needed_kw

    def clear(self, markups: Array, discharging: bool) -> Cleared:
        """`markups` is how much more a kWh is worth at each offer's bus.

        Batteries that would oppose each other all go one way: as `discharging` says if they can.
        """
        cleared, batteries = self._solve(self.edges_kw, markups), self._batteries
        if batteries.size < 2:
            return cleared
        edges, kw = self.edges_kw[batteries], cleared.kw[batteries]
        idle_kw = _IDLE_SHARE * (edges[:, -1] - edges[:, 0])
        if not ((kw > idle_kw).any() and (kw < -idle_kw).any()):
            return cleared
        for way in (1, -1) if discharging else (-1, 1):
            one_way = self.edges_kw.copy()
            idle = np.clip(0.0, edges[:, :1], edges[:, -1:])
            one_way[batteries] = way * np.maximum(way * edges, way * idle)
            cleared = self._solve(one_way, markups)
            if (way * cleared.kw[batteries] > idle_kw).any():
                break
        return cleared

    def _solve(self, edges_kw: Array, markups: Array) -> Cleared:
        offered = self._prices[:, ::2] - markups[:, None]
        spans = np.maximum(self._prices[:, 1::2] - self._prices[:, ::2], 1e-12)
        blocks_kw = edges_kw[:, 1:] - edges_kw[:, :-1]
        starts = np.concatenate((offered.ravel(), self._grid_prices))
        widths = np.concatenate((spans.ravel(), self._grid_widths))
        sizes_kw = np.concatenate((blocks_kw.ravel(), self._grid_kw))
        needed_kw = self._needed_kw - edges_kw[:, 0].sum()

        def taken(price: float) -> Array:
            return np.asarray(np.minimum(np.maximum((price - starts) / widths, 0.0), 1.0))

        def supply_kw(price: float) -> float:
            return float(taken(price) @ sizes_kw)

        real = sizes_kw > 0
        corners = sorted(starts[real].tolist() + (starts + widths)[real].tolist()) or [0.0]
        above = min(bisect_left(corners, needed_kw, key=supply_kw), len(corners) - 1)
        low, high = corners[max(above - 1, 0)], corners[above]
        least_kw, most_kw = supply_kw(low), supply_kw(high)
        if needed_kw >= most_kw or needed_kw <= least_kw:
            price = high if needed_kw >= most_kw else low
        else:
            price = low + (needed_kw - least_kw) / (most_kw - least_kw) * (high - low)
        shares = taken(price)[: offered.size].reshape(offered.shape)
        kw = edges_kw[:, 0] + (shares * blocks_kw).sum(axis=1)
        return Cleared(price, kw, needed_kw - min(max(needed_kw, 0.0), float(sizes_kw.sum())))
