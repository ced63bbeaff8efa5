"""From the forecasts and the tariff to what the site may ask of each store.

Everything but the stores is one rising curve of supply over the price, in each step: the grid up
to its limits and its peaks, generators, and sun or load that can be given up.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ems.forecast.clock import DAY_S
from ems.foresight.messages import LATER_PRICES, OTHER_WAY, PRICE_BANDS, Forecast, Prospects
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.quantity import ANY_PRICE

_SCARCITY = 20.0
"""The price of a broken limit, as a multiple of the dearest supply. One scenario outweighs that."""
_PUT_OFF = 2.0
"""The same for load that is put off, so that a battery keeps nothing for it beyond its plan."""
_UNSEEN_DAY = 1.5
"""The factor on the shortfalls of a day that nobody has seen."""
_ALIKE_S = 3 * 3600
"""What has happened at one time of day can happen this much earlier or later."""


class Block(NamedTuple):
    """Power that comes in evenly as the price per kWh goes from one value to the other."""

    kw: Array
    from_price: Array | float
    to_price: Array | float


class PeakLevel(NamedTuple):
    """The import in kW above which a demand charge rises in each step, or infinity."""

    kw: Array
    per_kw: float
    interval_h: float


class Futures(NamedTuple):
    """What the coordinator knows of the site before a plan."""

    outlook: GridOutlook
    weight: float
    """The site's factor on the grid's prices."""
    forecasts: Collection[Forecast]
    errors_kw: Array
    """By scenario: what the site needs beyond the forecasts."""
    peaks: Collection[PeakLevel]


def prospects_of(futures: Futures, planned_kw: Array, movable_kw: Array) -> Prospects:
    """The prospects of some stores together, beside devices that are planned to deliver this.

    `movable_kw` is the part of their load that could be put off.
    """
    outlook, weight, forecasts, errors_kw, _ = futures
    sell, buy = weight * tariff(outlook)
    blocks, most_kw = [], -outlook.unmetered_kw - planned_kw
    for one in forecasts:
        most_kw = most_kw - one.low_kw
        if (one.high_kw > one.low_kw).any():
            blocks.append(Block(one.high_kw - one.low_kw, one.low_price, one.high_price))
    dearest_supply = max([0.0, *(float(np.max(block.to_price)) for block in blocks)])
    if outlook.islanded:
        buy, sell = np.full(buy.size, dearest_supply or ANY_PRICE), 0 * sell
    own_price = 0 * buy if outlook.islanded else ((buy + sell) / 2).clip(min=0)
    balance_kw = most_kw - _supply_kw(blocks, own_price + 1e-9)
    dearest = max(float(np.abs([buy, sell]).max()), dearest_supply) or ANY_PRICE
    room_kw = np.zeros(buy.size)
    if not outlook.islanded:
        ample_kw = 1e3 * (1 + float(np.abs(most_kw).max() + np.abs(errors_kw).max()))
        export_kw = np.minimum(outlook.export_limit_kw, ample_kw)
        import_kw = np.minimum(outlook.import_limit_kw, ample_kw)
        imports, room_kw = _import_blocks(futures, buy, import_kw, balance_kw + errors_kw)
        most_kw, blocks = most_kw + export_kw, [*blocks, Block(export_kw, sell, sell), *imports]
    if movable_kw.any():
        blocks.append(Block(movable_kw, _PUT_OFF * dearest, _PUT_OFF * dearest))
    errors_kw = _with_unseen_day(errors_kw, balance_kw - room_kw, outlook.horizon.step_s)

    prices = _price_edges(blocks, _SCARCITY * dearest)
    need_kw = most_kw - _supply_kw(blocks, (prices[1:] + prices[:-1])[:, None] / 2)
    later = _later_prices(prices, need_kw, errors_kw, buy, sell)
    return Prospects(prices, need_kw, balance_kw, errors_kw, later)


def may_run_short(futures: Futures, import_kw: Array) -> bool:
    """Whether a scenario would take this planned import past a limit or a peak."""
    outlook, errors_kw = futures.outlook, futures.errors_kw
    room_kw = np.min([outlook.import_limit_kw, *(one.kw for one in futures.peaks)], axis=0)
    spare_kw = 0.0 if outlook.islanded else np.maximum(room_kw - import_kw, 0)
    return bool((_UNSEEN_DAY * errors_kw > spare_kw).any())


def shared_out(
    whole: Prospects, planned_kw: Mapping[str, Array], sizes: Mapping[str, float]
) -> dict[str, Prospects]:
    """Each store's part: its last schedule, and a share by size of what the site needs beyond."""
    prices, need_kw, balance_kw, errors_kw, later = whole
    together_kw, total, parts = sum(planned_kw[name] for name in sizes), sum(sizes.values()), {}
    for name, size in sizes.items():
        share = size / (total or 1.0)
        own_kw = planned_kw[name] - share * together_kw
        needs_kw = own_kw + share * need_kw, own_kw + share * balance_kw
        parts[name] = Prospects(prices, *needs_kw, share * errors_kw, later)
    return parts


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
    futures: Futures, buy: Array, limit_kw: Array, demand_kw: Array
) -> tuple[list[Block], Array]:
    """The grid's blocks of import, and the kW that raise no peak and break no limit.

    A peak is raised once, however long it lasts. A shortage shows halfway through the hours
    that the scenarios spend above the level, so the peak's price is spread over the other half.
    That is two intervals at least, so that no sure peak now is traded for a likely one later.
    """
    levels, premiums = [0 * limit_kw], [0.0]
    for kw, per_kw, interval_h in futures.peaks:
        above_h = (demand_kw > kw) @ futures.outlook.hours
        spread_h = float(above_h[above_h > 0].mean()) if above_h.any() else 0.0
        levels.append(np.minimum(kw, limit_kw))
        premiums.append(futures.weight * per_kw / max(spread_h / 2, 2 * interval_h))
    order = np.argsort(levels, axis=0, kind="stable")
    edges = np.vstack([np.take_along_axis(np.array(levels), order, axis=0), limit_kw])
    prices = buy + np.array(premiums)[order].cumsum(axis=0)
    blocks = [Block(kw, one, one) for kw, one in zip(np.diff(edges, axis=0), prices, strict=True)]
    return blocks, edges[1]


def _with_unseen_day(errors_kw: Array, excess_kw: Array, step_s: float) -> Array:
    """A month need not have seen the worst. `excess_kw` is the forecast's, over what is at hand.

    If the site would run short on it, one scenario is added. It is the worst, stretched, and its
    next hour has the worst error that this time of day has seen.
    """
    stretched_kw = np.maximum(_UNSEEN_DAY * errors_kw, errors_kw)
    worst_kw = stretched_kw[(stretched_kw + excess_kw).clip(min=0).sum(axis=1).argmax()]
    leads_s = step_s * np.arange(worst_kw.size)
    is_alike = np.abs((leads_s + DAY_S / 2) % DAY_S - DAY_S / 2) <= _ALIKE_S
    is_next = (leads_s > 0) & (leads_s <= max(step_s, 3600))
    worst_kw = np.maximum(worst_kw, np.where(is_next, errors_kw[:, is_alike].max(), -np.inf))
    return np.vstack([errors_kw, worst_kw]) if (worst_kw + excess_kw > 0).any() else errors_kw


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

    The first kWh in a battery meets the dearest of those, and the last one the cheapest. A shortage
    counts as load that is put off: it is worth buying for, but not worth shedding for in advance.
    """
    needs_kw, noise_kw = need_kw[:, None] + errors_kw, 1e-9 * np.abs(need_kw).max()
    # A site that is balanced meets the middle of the spread.
    dearest = buy.max() + (_PUT_OFF - 1) * abs(buy.max())
    ends = (prices[(needs_kw > kw).sum(axis=0)] for kw in (noise_kw, -noise_kw))
    met = np.mean([one.clip(min(sell.min(), 0), dearest) for one in ends], axis=0)
    met += OTHER_WAY * (buy + sell - 2 * met.clip(sell, buy))
    places = (np.arange(LATER_PRICES, 0, -1) - 0.5) * met.size / LATER_PRICES
    return np.asarray(np.sort(met, axis=None)[places.astype(int)])
