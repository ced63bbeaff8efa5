"""The worth of stored energy, as a curve over the charge at the end of each step.

In one scenario, call E(μ) the charge up to which a stored kWh is worth more than μ. One step
earlier it is E(μ) plus what the battery would release in that step at such a worth, held within
its limits. So a pass backwards through the steps, for a list of worths, gives every curve exactly.
The worth of a kWh is the mean of those curves over the scenarios.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ems.foresight.hedge import Hedge, Path, hedge_along
from ems.foresight.messages import OTHER_WAY, Prospects
from ems.horizon import Array
from ems.planning.bid import Bid, Store
from ems.solving.problem import Indices

CELLS = 64
_ROUNDED_UP = 0.9
"""A cell counts as needed if a tenth of it is, so a store errs by keeping too much."""
_NOISE = 1e-3
"""Of a cell."""
_TIE = 1e-6
"""Of the highest worth: two that differ by less are equal, but for rounding."""

_Price = TypeVar("_Price", float, Array)


class Conversion(NamedTuple):
    """A battery's efficiencies, and its wear for each kWh that it takes or delivers."""

    charging: float
    discharging: float
    wear_price: float

    def worths(self, price: _Price) -> tuple[_Price, _Price]:
        """The stored worth above which it takes at this price, and below which it gives."""
        wear = self.wear_price
        return (price + wear) / self.charging, (price - wear) * self.discharging


class Worth(NamedTuple):
    """What a store's charge is worth over one horizon, and how its plan allows for that."""

    floor_kwh: float
    cell_kwh: float
    per_kwh: Array
    """By step, and by cell of the charge from the floor upwards. It never rises with the charge."""
    hedge: Hedge
    conversion: Conversion
    tariff: Array
    """By step: the grid's selling and buying prices."""


def worth_of(
    bid: Bid,
    hours: Array,
    prospects: Prospects,
    tariff: Array | None,
    ends_at_goal: bool = False,
    grid_rules: tuple[bool, bool] = (True, True),
) -> Worth | None:
    """The worth for a battery or a vehicle with this bid, or None if it has no room.

    With `ends_at_goal` it ends at the bid's last wanted level, and what it holds beyond that has no
    worth. `grid_rules` say whether it may charge from the grid, and discharge into it. An island
    has no `tariff`.
    """
    if (store := bid.store) is None:
        return None
    least, most = np.maximum(store.floor_kwh, store.wanted_kwh), store.allowed_kwh
    floor_kwh, charging = float(store.floor_kwh.min()), float(store.gain_h[0] / hours[0])
    if (cell_kwh := (float(store.ceiling_kwh.max()) - floor_kwh) / CELLS) <= 0:
        return None
    wear = store.wear_price + bid.square_price * float(bid.high_kw.max()) / 2
    conversion = Conversion(charging, 1 / (charging * store.loss), wear)
    # A kWh that is left pays the wear of a discharge, or else saves that of a charge.
    later = (prospects.later_prices - (1 - 2 * OTHER_WAY) * wear) * conversion.discharging
    later = later.clip(min=0) * (not ends_at_goal)
    least[-1] = least[-1] if ends_at_goal else store.floor_kwh[-1]
    takes_above, gives_below = conversion.worths(prospects.prices)
    worths = np.unique(np.concatenate([takes_above, gives_below, later, store.below_price]))
    middles = (worths[1:] + worths[:-1]) / 2

    bands = np.searchsorted(takes_above, middles), np.searchsorted(gives_below, middles)
    released = _released_kwh(bid, store, prospects, bands, grid_rules)
    at_end = floor_kwh + CELLS * cell_kwh * (later[:, None] > middles).mean(axis=0)
    due_kwh = np.where(store.below_price[:, None] > middles, store.aim_kwh[:, None], -np.inf)
    bounds_kwh = np.maximum(least[:, None], due_kwh), most
    levels = levels_kwh(released, at_end, *bounds_kwh, store.keep, middles)
    levels *= 1 / cell_kwh
    levels += _ROUNDED_UP - floor_kwh / cell_kwh
    cells = levels.astype(np.intp)
    expected, per_kwh = _curves(cells[:, :1], worths), _curves(cells[:, 1:], worths)

    tie = _TIE * float(worths[-1])
    bounds = -(worths[:-1] + np.array([[tie], [-tie]]))
    wanted = floor_kwh + cell_kwh * np.array([one.searchsorted(bounds) for one in -per_kwh])
    wanted[..., 0] = np.inf
    balance_kw = prospects.balance_kw.clip(bid.low_kw, bid.high_kw)
    own_kwh = balance_kw * store.gain_h * np.where(balance_kw > 0, store.loss, 1.0)
    path_kwh = _path_kwh(store, wanted, released[:, 0], own_kwh, least, most)
    at = ((path_kwh - floor_kwh) / cell_kwh).round().astype(np.intp).clip(0, CELLS)
    noise_kwh = _NOISE * cell_kwh
    is_empty = (path_kwh <= least + noise_kwh) | (store.below_price > 0)
    is_bound = np.column_stack([is_empty, path_kwh >= most - noise_kwh])
    acted = _acted_on(store, path_kwh, released[:, 0], worths, noise_kwh)
    hedge = hedge_along(Path(path_kwh, at, acted, is_bound), per_kwh, expected, hours)
    if tariff is None:
        # The curves know nothing of starting gensets. So only what insures the supply binds a plan.
        tariff = np.tile([-np.inf, np.inf], (hours.size, 1))
        insured_kwh = floor_kwh + cell_kwh * (per_kwh > gives_below[-2] + tie).sum(axis=1)
        hedge.aim_kwh[:-1], hedge.above_price[:-1] = np.minimum(path_kwh, insured_kwh)[:-1], 0.0
    if ends_at_goal:
        hedge.below_price[-1] = hedge.above_price[-1] = 0.0
    return Worth(floor_kwh, cell_kwh, per_kwh, hedge, conversion, tariff)


def levels_kwh(
    released_kwh: Array,
    at_end_kwh: Array | float,
    least_kwh: Array,
    most_kwh: Array,
    keep: Array,
    worths: Array,
) -> Array:
    """By step, scenario and worth: the charge up to which a kWh is worth more, after that step."""
    levels = np.empty_like(released_kwh)
    levels[-1] = at_end_kwh
    rows = zip(
        levels, least_kwh.astype(levels.dtype), most_kwh.tolist(), keep.tolist(), strict=True
    )
    for step, (level, least, most, kept) in reversed([*enumerate(rows)]):
        np.minimum(np.maximum(level, least, out=level), most, out=level)
        if step and not kept:  # A stay begins, so what was held before it is worth nothing.
            levels[step - 1] = np.where(worths < 0, np.inf, -np.inf)
        elif step:
            np.add(level, released_kwh[step], out=levels[step - 1])
            if kept != 1:
                levels[step - 1] /= kept
    return levels


def _released_kwh(
    bid: Bid,
    store: Store,
    prospects: Prospects,
    bands: tuple[Indices, Indices],
    grid_rules: tuple[bool, bool],
) -> Array:
    """By step, scenario and worth: the stored kWh that it gives up. The forecast comes first.

    `bands` say, for each worth, in which band of prices it takes and in which it gives.
    """
    gain_h = store.gain_h[:, None, None]
    errors_kw = np.vstack([0 * prospects.balance_kw, prospects.errors_kw]).T[..., None]
    endless = np.full((1, errors_kw.shape[0]), np.inf)
    need_kwh = gain_h * np.vstack([endless, prospects.need_kw, -endless]).T[:, None]
    low, high = bid.low_kw[:, None, None], bid.high_kw[:, None, None]
    balance_kw = prospects.balance_kw[:, None, None] + errors_kw
    low = low if grid_rules[0] else np.maximum(low, np.minimum(balance_kw, 0))
    high = high if grid_rules[1] else np.minimum(high, np.maximum(balance_kw, 0))

    def within(band: Indices, factor: float, low_kw: Array, high_kw: Array) -> Array:
        # Single precision and no copies, as this is most of the work.
        need, errors, least, most = (
            (factor * one).astype(np.float32)
            for one in (need_kwh[..., band], gain_h * errors_kw, gain_h * low_kw, gain_h * high_kw)
        )
        kwh = need + errors
        return np.asarray(np.minimum(np.maximum(kwh, least, out=kwh), most, out=kwh))

    return within(bands[0], 1.0, low, 0 * low) + within(bands[1], store.loss, 0 * high, high)


def _curves(cells: Indices, worths: Array) -> Array:
    """By step and cell: the mean worth of a kWh, from levels that are counted in cells."""
    steps, scenarios, _ = cells.shape
    places = cells + (CELLS + 1) * np.arange(steps)[:, None, None]
    weights = np.tile(np.diff(worths) / scenarios, steps * scenarios)
    ending = np.bincount(places.ravel(), weights, steps * (CELLS + 1)).reshape(steps, -1)
    return np.asarray(worths[0] + ending[:, :0:-1].cumsum(axis=1)[:, ::-1])


def _path_kwh(
    store: Store,
    wanted_kwh: Array,
    released_kwh: Array,
    own_kwh: Array,
    least_kwh: Array,
    most_kwh: Array,
) -> Array:
    """The charge after each step, if the forecast comes true and the battery acts on its curves.

    At each worth it wants a charge, given without ties and with them, and the site leaves it
    another. It ends where those cross, as near as it can to releasing `own_kwh`.
    """
    rows = np.column_stack([store.keep, store.inflow_kwh, own_kwh, least_kwh, most_kwh]).tolist()
    path, kwh = [], 0.0
    for (keep, inflow, own, least, most), wanted, released in zip(
        rows, wanted_kwh, released_kwh, strict=True
    ):
        kwh = keep * kwh + inflow
        low, high = np.minimum(wanted, kwh - released).max(axis=1).tolist()
        path.append(kwh := min(max(min(max(kwh - own, low), high), least), most))
    return np.array(path)


def _acted_on(
    store: Store, path_kwh: Array, released_kwh: Array, worths: Array, noise_kwh: float
) -> Array:
    """By step: the least and the most worth at which it would release what this path does."""
    acted_kwh = (store.keep * np.roll(path_kwh, 1) + store.inflow_kwh - path_kwh)[:, None]
    places = (released_kwh > acted_kwh + noise_kwh), (released_kwh >= acted_kwh - noise_kwh)
    return np.asarray(worths[np.sum(places, axis=2).T])
