"""The site's past days, laid out for each demand charge."""

from datetime import datetime

import numpy as np

from ems.forecast.clock import DAY_S, SLOT_S
from ems.foresight.messages import Ratings
from ems.foresight.peak_levels import Past, PeakHistory
from ems.grid.demand_charge import DemandCharge
from ems.horizon import Array, Horizon
from gateway.site import Site

_LEAST_KNOWN = 0.9
"""A day counts if this share of it was measured. The rest is taken as no import."""


def histories(
    site: Site, past: Horizon, import_kw: Array, fleet: Ratings
) -> dict[DemandCharge, PeakHistory]:
    """For each charge, if any day is known. `import_kw` is by quarter hour, with NaN for gaps."""
    parts = max(round(site.grid.demand_interval / SLOT_S), 1)
    shape = -1, DAY_S // SLOT_S // parts
    import_kw = import_kw.reshape(*shape, parts).mean(axis=2)
    if not (is_known := np.isfinite(import_kw).mean(axis=1) >= _LEAST_KNOWN).any():
        return {}
    edges = past.edges[::parts]
    buy = site.prices["buy_price"]
    prices = [
        _filled(series.known_means(edges), series.at(past.end)).reshape(shape)[is_known]
        for series in (buy, site.prices.get("sell_price", buy))
    ]
    found, import_kw = {}, np.nan_to_num(import_kw[is_known])
    for charge in site.grid.demand_charges:
        counts = np.ones(edges.size - 1, bool)
        if charge.opens or charge.days:
            # The season is left out, so that its first day has a past too.
            window = charge.model_copy(update={"months": None})
            middles = (edges[:-1] + parts * SLOT_S / 2).tolist()
            counts[:] = [window.holds(datetime.fromtimestamp(at, site.zone)) for at in middles]
        days = Past(import_kw, counts.reshape(shape)[is_known], *prices)
        found[charge] = PeakHistory(charge, days, fleet)
    return found


def _filled(prices: Array, latest: float) -> Array:
    """A feed keeps few days. Those stand in for the others, or else its latest price does."""
    known = prices[np.isfinite(prices)]
    return np.resize(known[::-1], prices.size)[::-1] if known.size else np.full(prices.size, latest)
