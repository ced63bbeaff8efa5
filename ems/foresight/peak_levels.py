"""Which peak to aim at, from what the site's batteries could have done on its past days.

A peak that is priced by the kW is not defended below the level that the rest of the period is all
but sure to pass. Of tiers, the one is taken whose price and energy together cost least.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems.foresight.messages import Ratings
from ems.foresight.worth import levels_kwh
from ems.grid.demand_charge import DemandCharge
from ems.horizon import Array

_NOT_PASSED = 0.02
"""The chance that a level which is not defended would have held after all.

A day's use of one more kW is worth about this share of a usual charge for that kW.
"""
_DAYS_CARRIED = 3
"""A battery is taken to be full this many days before the end of each past day."""
_HALVINGS = 12
_WORTHS = 32


class Past(NamedTuple):
    """Whole past days, by day and demand interval."""

    import_kw: Array
    """With the batteries idle, and all else at its most."""
    counts: NDArray[np.bool_]
    """Whether the interval is inside the charge's window."""
    buy_price: Array
    sell_price: Array


class PeakHistory:
    """What one charge's past days say of the levels that these batteries can hold."""

    def __init__(self, charge: DemandCharge, past: Past, fleet: Ratings) -> None:
        self._charge, self._held_kw = charge, holdable_kw(past, fleet)
        tops_kw = [tier.up_to_kw for tier in charge.tiers]
        self._daily = dict(zip(tops_kw, daily_costs(past, fleet, tops_kw), strict=True))

    def aim_kw(self, peaks_kw: Sequence[float], days_left: float) -> float:
        """The billed peak to aim at, in a period whose days so far have had these peaks."""
        charge, held_kw = self._charge, self._held_kw
        if not charge.tiers:
            # A month of history says nothing of days that are rarer than one in a month.
            days = min(days_left - 1, held_kw.size) / charge.highest_days
            share = _NOT_PASSED ** (1 / max(days, 1))
            return float(np.quantile(held_kw, share, method="lower")) if days >= 1 else 0.0
        costs, expected = {}, None
        for tier in reversed(charge.open_tiers(peaks_kw)):
            level_kw = charge.allowance(0.0, peaks_kw, tier.up_to_kw).kw
            holds = float(np.mean(held_kw <= level_kw)) ** days_left
            expected = (
                tier.price if expected is None else holds * tier.price + (1 - holds) * expected
            )
            costs[tier.up_to_kw] = expected + days_left * self._daily[tier.up_to_kw]
        return min(costs, key=lambda kw: (costs[kw], kw))


def holdable_kw(past: Past, fleet: Ratings) -> Array:
    """By day: the lowest peak that the batteries could have held, knowing its load."""
    days, intervals = past.import_kw.shape
    spans = (np.arange(days)[:, None] + np.arange(1 - _DAYS_CARRIED, 1)).clip(0)
    import_kw, counts = (one[spans].reshape(days, -1) for one in (past.import_kw, past.counts))
    high = np.where(past.counts, past.import_kw, 0.0).max(axis=1).clip(min=0)
    low = (high - fleet.discharge_kw).clip(min=0)
    for _ in range(_HALVINGS):
        level = (low + high) / 2
        given_kw = np.where(counts, import_kw - level[:, None], -np.inf).clip(-fleet.charge_kw)
        drawn = np.where(given_kw > 0, given_kw, fleet.round_trip * given_kw).cumsum(axis=1)
        missing_kwh = (drawn - np.minimum.accumulate(drawn, axis=1).clip(max=0)) * 24 / intervals
        holds = missing_kwh[:, -intervals:].max(axis=1) <= fleet.usable_kwh
        low, high = np.where(holds, low, level), np.where(holds, level, high)
    return np.asarray(high)


def daily_costs(past: Past, fleet: Ratings, levels_kw: Sequence[float]) -> list[float]:
    """For each level: what the energy of a past day would have cost under it, but for a constant.

    Import that the batteries cannot keep under the level counts at twice the dearest price.
    """
    if not levels_kw:
        return []
    days, hours = len(past.import_kw), 24 / past.import_kw.shape[1]
    import_kw, counts, buy, sell = (one.reshape(-1, 1, 1) for one in past)
    dear = 2 * float(np.abs(buy).max())
    quantiles = np.quantile(buy, np.linspace(0, 1, _WORTHS // 2))
    worths = np.unique([0.0, *quantiles, *quantiles / fleet.round_trip, np.median(sell), dear])
    middles = (worths[1:] + worths[:-1]) / 2
    over_kw = import_kw - np.where(counts, np.array(levels_kw)[:, None], np.inf)

    def need_kw(price: Array) -> Array:
        return np.where(price > buy, over_kw, np.where(price > sell, import_kw, np.inf))

    taken_kw = need_kw(middles * fleet.round_trip).clip(-fleet.charge_kw, 0)
    released = hours * (need_kw(middles).clip(0, fleet.discharge_kw) + fleet.round_trip * taken_kw)
    ones = np.ones(len(released))
    wanted = levels_kwh(released, 0.0, 0 * ones, fleet.usable_kwh * ones, ones, middles)
    saved = np.minimum(-released, wanted).clip(min=0).sum(axis=0) @ np.diff(worths)
    surcharge = hours * (over_kw.clip(min=0) * (dear - buy)).sum(axis=(0, 2))
    return list(((surcharge - saved) / days).tolist())
