"""The grid's side of a plan, and its prices: the site file's, under what an operator has set."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from ems.grid.demand import DemandLayout
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from gateway.coordinator.grid_limits import limited
from gateway.series import Series
from gateway.series.series import CurveSeries
from gateway.site import Site
from gateway.state.operator_settings import Profile, Settings

_AMPLE_NOTICE_S = 8 * 3600


def grid_outlook(
    site: Site,
    settings: Settings,
    horizon: Horizon,
    now: float,
    demand_cost: DemandLayout | None = None,
) -> tuple[GridOutlook, list[str]]:
    """The outlook, and notes on prices that were repeated where there should be newer ones."""
    elapsed_s = min(max(now - horizon.start, 0.0), horizon.step_s * (1 - 1e-6))
    edges = horizon.edges
    edges[0] += elapsed_s
    prices, notes, estimated = {}, {}, np.zeros(horizon.steps, bool)
    for key, series in site.prices.items():
        prices[key], note = series.means_extended(edges)
        written = getattr(settings, key)
        if note and isinstance(series, CurveSeries):
            estimated |= np.isnan(_under(written, series.known_means(edges), edges))
        # A feed has no span, and tells of its own trouble.
        if note and series.span and not (written and math.isfinite(written.at(now))):
            notes[key] = None if _ends_as_usual(site, series, edges) else note
    buy = _under(settings.buy_price, prices["buy_price"], edges)
    sell = _under(settings.sell_price, prices.get("sell_price", buy), edges)
    outlook = site.grid.outlook(horizon, buy, sell, elapsed_s, demand_cost)
    outlook = replace(outlook, estimated_steps=frozenset(horizon.edges[:-1][estimated].tolist()))
    outlook = limited(outlook, site, settings, edges)
    return outlook, list(dict.fromkeys(filter(None, notes.values())))


def prices_at(site: Site, settings: Settings, when: float) -> tuple[float, float]:
    """The buying and the selling price just now."""

    def written_or(usual: float, profile: Profile | None) -> float:
        written = profile.at(when) if profile else math.nan
        return usual if math.isnan(written) else written

    buy = written_or(site.prices["buy_price"].at(when), settings.buy_price)
    sell = site.prices.get("sell_price")
    return buy, written_or(sell.at(when) if sell else buy, settings.sell_price)


def _ends_as_usual(site: Site, series: Series, edges: Array) -> bool:
    """Day-ahead prices end with a market's day, which may be an hour off the site's."""
    assert series.span is not None
    now, end = float(edges[0]), series.span[1]
    if end <= now or series.means_extended(np.array([now, min(end, edges[-1])]))[1]:
        return False
    clock = datetime.fromtimestamp(end, site.zone)
    return (clock.minute == 0 and clock.hour in (23, 0, 1)) or end - now >= _AMPLE_NOTICE_S


def _under(profile: Profile | None, values: Array, edges: Array) -> Array:
    if profile is None:
        return values
    written = profile.means(edges)
    return np.where(np.isnan(written), values, written)
