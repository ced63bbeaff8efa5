"""From the forecasts and the tariff to what the site may ask of each battery.

Everything but the batteries is one rising curve of supply over the price, in each step: the grid up
to its limits and its peaks, generators, and sun or load that can be given up.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ems.foresight.messages import LATER_PRICES, OTHER_WAY, PRICE_BANDS, Forecast, Prospects
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.quantity import ANY_PRICE

_SCARCITY = 20.0
"""The price of a broken limit, as a multiple of the dearest supply. One scenario outweighs that."""
_UNSEEN_DAY = 1.5
"""One more scenario has the errors of the worst, stretched by this."""


class Block(NamedTuple):
    """Power that comes in evenly as the price per kWh goes from one value to the other."""

    kw: Array
    from_price: Array | float
    to_price: Array | float


class Share(NamedTuple):
    """A battery's part in what the site needs: its last schedule, and its share of the rest."""

    planned_kw: Array
    of_rest: float


class PeakLevel(NamedTuple):
    """The import in kW above which a demand charge rises in each step, or infinity."""

    kw: Array
    per_kw: float
    interval_h: float


def prospects_of(
    outlook: GridOutlook,
    weight: float,
    forecasts: Iterable[Forecast],
    shifted_kw: Array,
    errors_kw: Array,
    peaks: Iterable[PeakLevel],
    shares: Mapping[str, Share],
) -> dict[str, Prospects]:
    """Each battery's prospects. `weight` is the site's factor on the grid's prices.

    `shifted_kw` is what the devices with no forecast are planned to deliver, and `errors_kw` is
    what the site needs beyond the forecasts, by scenario.
    """
    sell, buy = weight * tariff(outlook)
    blocks, most_kw = [], -outlook.unmetered_kw - shifted_kw
    for one in forecasts:
        most_kw = most_kw - one.low_kw
        if (one.high_kw > one.low_kw).any():
            blocks.append(Block(one.high_kw - one.low_kw, one.low_price, one.high_price))
    supplied = [float(np.max(block.to_price)) for block in blocks]
    if outlook.islanded:
        buy, sell = np.full(buy.size, max([*supplied, 0.0]) or ANY_PRICE), 0 * sell
    own_price = 0 * buy if outlook.islanded else ((buy + sell) / 2).clip(min=0)
    balance_kw = most_kw - _supply_kw(blocks, own_price + 1e-9)
    dearest = max(float(np.abs([buy, sell]).max()), *supplied, 0.0) or ANY_PRICE
    ample_kw = 1e3 * (1 + float(np.abs(most_kw).max() + np.abs(errors_kw).max()))
    room_kw = np.zeros(buy.size)
    if not outlook.islanded:
        export_kw = np.minimum(outlook.export_limit_kw, ample_kw)
        most_kw = most_kw + export_kw
        imports, room_kw = _import_blocks(
            outlook, buy, weight, peaks, balance_kw + errors_kw, ample_kw
        )
        blocks += [Block(export_kw, sell, sell), *imports]
    if (shifted_kw < 0).any():
        blocks.append(Block(np.maximum(-shifted_kw, 0), 2 * dearest, 2 * dearest))
    errors_kw = _with_unseen_day(errors_kw, balance_kw - room_kw)

    prices = _price_edges(blocks, _SCARCITY * dearest)
    need_kw = most_kw - _supply_kw(blocks, (prices[1:] + prices[:-1])[:, None] / 2)
    later = _later_prices(prices, need_kw, errors_kw, buy, sell)
    planned_kw = sum(share.planned_kw for share in shares.values())
    return {
        name: Prospects(
            prices,
            own_kw + of_rest * (need_kw - planned_kw),
            own_kw + of_rest * (balance_kw - planned_kw),
            of_rest * errors_kw,
            later,
        )
        for name, (own_kw, of_rest) in shares.items()
    }


def tariff(outlook: GridOutlook) -> Array:
    """What a surplus kWh earns in each step, and what a missing one costs."""
    sell = np.where(outlook.export_limit_kw > 0, outlook.sell_price, 0.0)
    return np.array([np.minimum(sell, outlook.buy_price), outlook.buy_price])


def _supply_kw(blocks: Iterable[Block], price: Array) -> Array:
    total = 0 * price
    for kw, start, end in blocks:
        total = total + kw * ((price - start) / np.maximum(end - start, 1e-12)).clip(0, 1)
    return total


def _import_blocks(
    outlook: GridOutlook,
    buy: Array,
    weight: float,
    peaks: Iterable[PeakLevel],
    demand_kw: Array,
    ample_kw: float,
) -> tuple[list[Block], Array]:
    """The grid's blocks of import, and the kW that raise no peak and break no limit.

    A peak is raised once, however long it lasts. A shortage shows halfway through the hours
    that the scenarios spend above the level, so the peak's price is spread over the other half.
    That is two intervals at least, so that no sure peak now is traded for a likely one later.
    """
    limit_kw = np.minimum(outlook.import_limit_kw, ample_kw)
    levels, premiums = [0 * limit_kw], [0.0]
    for kw, per_kw, interval_h in peaks:
        above_h = (demand_kw > kw) @ outlook.hours
        spread_h = float(above_h[above_h > 0].mean()) if above_h.any() else 0.0
        levels.append(np.minimum(kw, limit_kw))
        premiums.append(weight * per_kw / max(spread_h / 2, 2 * interval_h))
    order = np.argsort(levels, axis=0, kind="stable")
    edges = np.vstack([np.take_along_axis(np.array(levels), order, axis=0), limit_kw])
    prices = buy + np.array(premiums)[order].cumsum(axis=0)
    blocks = [Block(kw, one, one) for kw, one in zip(np.diff(edges, axis=0), prices, strict=True)]
    return blocks, edges[1]


def _with_unseen_day(errors_kw: Array, excess_kw: Array) -> Array:
    """A month need not have seen the worst. `excess_kw` is the forecast's, over what is at hand."""
    stretched_kw = _UNSEEN_DAY * errors_kw
    short_kwh = (stretched_kw + excess_kw).clip(min=0).sum(axis=1)
    worst = [short_kwh.argmax()] if short_kwh.any() else []
    return np.vstack([errors_kw, stretched_kw[worst]])


def _price_edges(blocks: Iterable[Block], scarcity: float) -> Array:
    """The prices at which the supply changes. If there are too many, those farthest apart."""
    found = [np.zeros(1)]
    for kw, start, end in blocks:
        found.append(start[kw > 0] if isinstance(start, np.ndarray) else np.linspace(start, end, 5))
    prices = np.unique(np.concatenate(found))
    scarcity = max(scarcity, 2 * float(prices[-1]))
    prices = np.concatenate([[-scarcity], prices, [scarcity]])
    if prices.size <= PRICE_BANDS + 1:
        return prices
    chosen, distances = [0], prices - prices[0]
    for _ in range(PRICE_BANDS):
        chosen.append(farthest := int(distances.argmax()))
        np.minimum(distances, np.abs(prices - prices[farthest]), out=distances)
    return prices[sorted(chosen)]


def _later_prices(
    prices: Array, need_kw: Array, errors_kw: Array, buy: Array, sell: Array
) -> Array:
    """The days after the horizon are taken to bring the prices of its scenarios, with no battery.

    The first kWh in a battery meets the dearest of those, and the last one the cheapest.
    """
    needs_kw, noise_kw = need_kw[:, None] + errors_kw, 1e-9 * np.abs(need_kw).max()
    # A site that is balanced meets the middle of the spread.
    ends = (prices[(needs_kw > kw).sum(axis=0)] for kw in (noise_kw, -noise_kw))
    met = np.mean([one.clip(min(sell.min(), 0), buy.max()) for one in ends], axis=0)
    met += OTHER_WAY * (buy + sell - 2 * met.clip(sell, buy))
    places = (np.arange(LATER_PRICES, 0, -1) - 0.5) * met.size / LATER_PRICES
    return np.asarray(np.sort(met, axis=None)[places.astype(int)])
