"""The grid's prices and limits: the site file's, under whatever an operator has set."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from ems.balancing.limit_band import Limits
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from gateway.series import Series
from gateway.series.series import CurveSeries
from gateway.site import Site
from gateway.state.operator_settings import Profile, Settings

_AMPLE_NOTICE_S = 8 * 3600


def grid_outlook(
    site: Site, settings: Settings, horizon: Horizon, now: float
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
    outlook = site.grid.outlook(horizon, buy, sell, elapsed_s=elapsed_s)
    outlook = replace(
        outlook,
        import_limit_kw=_limited(settings.import_limit_kw, outlook.import_limit_kw, edges),
        export_limit_kw=_limited(settings.export_limit_kw, outlook.export_limit_kw, edges),
        estimated_steps=frozenset(horizon.edges[:-1][estimated].tolist()),
    )
    return outlook, list(dict.fromkeys(filter(None, notes.values())))


def limits_at(site: Site, settings: Settings, when: float, islanded: bool) -> Limits:
    """The tighter of the site file's and an operator's, at this time."""

    def tightest(physical: float | None, profile: Profile | None) -> float:
        asked = profile.at(when) if profile else math.nan
        return float(np.fmin(math.inf if physical is None else physical, asked))

    return Limits(
        site.step_start(when) + site.step_s,
        tightest(site.grid.import_limit_kw, settings.import_limit_kw),
        tightest(site.grid.export_limit_kw, settings.export_limit_kw),
        islanded,
    )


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


def _limited(profile: Profile | None, physical: Array, edges: Array) -> Array:
    """The site file's limit is the connection's rating, so an operator can only tighten it."""
    return np.minimum(_under(profile, physical, edges), physical)
