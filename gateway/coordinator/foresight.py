"""What a plan in closed loop knows beyond its devices' forecasts and the tariff."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ems.balancing.offer import Notice
from ems.grid.end_price import island_end_price, tariff_end_price
from ems.grid.outlook import GridOutlook
from ems.grid.reserve import Reserve, margin_kw
from ems.horizon import Array, Horizon
from ems.plan import Plan
from ems.quantity import ANY_PRICE
from gateway.coordinator.unmetered_load import UnmeteredLoad
from gateway.state.status import Schedule, Status

_RESERVE_PRICE = 2.0
"""As a multiple of the dearest purchase, so that no trade is worth the reserve."""
_LEAST_MARGIN_KW = 1e-3
_REGAINED, _LEAST_SHARE = 1.1, 0.01


class Foresight:
    """Adds the unmetered load, the end price and the reserve to the grid's outlook."""

    def __init__(self, unmetered: UnmeteredLoad) -> None:
        self._unmetered = unmetered
        self._island_share = 1.0
        """How much of its reserve an island has lately been able to keep."""

    def add_to(
        self, outlook: GridOutlook, last: Plan | None, devices: Mapping[str, Status | None]
    ) -> GridOutlook:
        horizon, unmetered = outlook.horizon, self._unmetered
        load_kw, correction_kw = unmetered.predict(horizon, horizon.start + outlook.elapsed_s)
        errors = [np.outer((unmetered.error_share, 0.0), load_kw)]
        errors += [
            np.outer(status.forecast_error, _scheduled_kw(status.schedule, horizon))
            for status in devices.values()
            if status and status.schedule and any(status.forecast_error)
        ]
        short_kw, surplus_kw = (margin_kw(each, horizon) for each in np.swapaxes(errors, 0, 1))
        outlook = replace(outlook, unmetered_kva=unmetered.spread(correction_kw))
        if outlook.islanded:
            end_price = island_end_price(last.price if last else np.zeros(1))
            reserve_kw = self._island_share * (short_kw - self._standby_kw(devices, horizon)).clip(
                0
            )
            return replace(outlook, end_price=end_price, island_reserve_kw=reserve_kw)
        end_price = tariff_end_price(outlook, last.grid_p_kw if last else None)
        return replace(
            outlook,
            end_price=unmetered.site.weights.purchase * end_price,
            reserve=_reserve(outlook, short_kw, surplus_kw),
        )

    def _standby_kw(self, devices: Mapping[str, Status | None], horizon: Horizon) -> Array:
        """What sets could add when it is needed, so that no fuel is burnt for it in advance."""
        sizes, kw = self._unmetered.site.devices, np.zeros(horizon.steps)
        for name, status in devices.items():
            if status and status.offer and Notice.STANDS_BY in status.offer.notice:
                planned_kw = _scheduled_kw(status.schedule, horizon) if status.schedule else 0.0
                kw += sizes[name].size_kw - planned_kw if name in sizes else 0.0
        return kw

    def without_reserve(self, outlook: GridOutlook, plan: Plan) -> GridOutlook | None:
        """The outlook for a second try, if the reserve is more than an island can supply."""
        if plan.within_limits or np.max(outlook.island_reserve_kw) < _LEAST_MARGIN_KW:
            self._island_share = min(_REGAINED * self._island_share, 1.0)
            return None
        self._island_share = max(self._island_share / 2, _LEAST_SHARE)
        return replace(outlook, island_reserve_kw=0.0)


def _scheduled_kw(schedule: Schedule, horizon: Horizon) -> Array:
    """The last schedule stands for the device's forecast, which only a bid would tell."""
    span = Horizon(schedule.start, schedule.step_s, len(schedule.p_kw), horizon.zone)
    return schedule.p_kw[horizon.steps_in(span)[0]]


def _reserve(outlook: GridOutlook, short_kw: Array, surplus_kw: Array) -> Reserve | None:
    most_kw, least_kw = outlook.import_limit_kw, -outlook.export_limit_kw
    at_stake = short_kw * np.isfinite(most_kw) + surplus_kw * np.isfinite(least_kw)
    if at_stake.max() < _LEAST_MARGIN_KW:
        return None
    high_kw = np.maximum(most_kw - short_kw, least_kw)
    price = _RESERVE_PRICE * (float(np.abs(outlook.buy_price).max()) or ANY_PRICE)
    return Reserve(np.minimum(least_kw + surplus_kw, high_kw), high_kw, price)
