"""Series that can be read, but are absurd for their purpose: mostly a unit that is off by 1,000."""

from collections.abc import Iterator

import numpy as np

from gateway.series import Series
from gateway.series.currency import rough_per_euro
from gateway.series.feeds.series import FeedSeries
from gateway.site.site import OwnedDevice, Site

_CHEAPEST_EUR_PER_KWH, _DEAREST_EUR_PER_KWH = 0.001, 3.0
_MOST_OF_CONNECTION = 20
_PRICE_SAMPLES = 96
_WEEK_S = 7 * 86400


def doubts(site: Site, now: float) -> list[str]:
    """One sentence for each. None stops the site, since a doubtful value may yet be true."""
    found = [_of_price(site, f"grid.{key}", series, now) for key, series in site.prices.items()]
    steady_kw = sum(
        public.size_kw
        for name, public in site.devices.items()
        if name not in site.owned or not site.owned[name].flow_key
    )
    found += [_of_power(site, device, steady_kw) for device in site.owned.values()]
    return [*filter(None, found), *_of_roofs(site)]


def _of_price(site: Site, key: str, series: Series, now: float) -> str | None:
    if (per_euro := rough_per_euro(site.currency)) is None:
        return None
    start, end = series.span or (now - _WEEK_S, now)
    sizes = np.abs(series.means_extended(np.linspace(start, end, _PRICE_SAMPLES + 1))[0])
    usual = float(np.median(sizes))
    is_tiny = series.span and 0 < sizes.max() < _CHEAPEST_EUR_PER_KWH * per_euro
    if not (is_tiny or usual > _DEAREST_EUR_PER_KWH * per_euro):
        return None
    return (
        f"{key} is about {usual:.3g} {site.currency} for a kWh, which is no usual price of power; "
        f"write it in {site.currency} and not in cents, or check its `unit`, `scale` and `offset`"
    )


def _of_power(site: Site, device: OwnedDevice, steady_kw: float) -> str | None:
    """`steady_kw` is the size of the devices that follow no series, such as batteries."""
    if not (key := device.flow_key):
        return None
    grid, peak_kw = site.grid, device.series[key].peak
    connection_kw = max(grid.import_limit_kw or 0, grid.export_limit_kw or 0)
    # A load needs the import. A source may be far larger than an export limit that curtails it.
    is_bounded = grid.import_limit_kw is not None and connection_kw > 0
    if rating := device.model.rating_kva:
        beyond = f"its rating of {rating:g} kVA" * (peak_kw > _MOST_OF_CONNECTION * rating)
    elif grid.islanded and steady_kw:
        beyond = "the island's other devices" * (peak_kw > _MOST_OF_CONNECTION * steady_kw)
    else:
        is_far = is_bounded and peak_kw > _MOST_OF_CONNECTION * (connection_kw + steady_kw)
        beyond = f"the connection of {connection_kw:g} kW" * is_far
    return beyond and (
        f"devices.{device.name}.{key} reaches {peak_kw:,.0f} kW, far beyond {beyond}; write it in "
        'kW, or set its `unit`, as in "W"'
    )


def _of_roofs(site: Site) -> Iterator[str]:
    for key, series in site.all_series().items():
        if isinstance(series, FeedSeries) and (doubt := series.feed.provider.doubt):
            yield f"{key}: {doubt}"
