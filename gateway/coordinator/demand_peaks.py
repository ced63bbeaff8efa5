"""The coordinator's record of demand peaks: kept across restarts, and given to plans and ticks."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import structlog

from ems.forecast.past_days import past_horizon
from ems.foresight.messages import Ratings
from ems.foresight.peak_levels import PeakHistory
from ems.grid.demand import DemandCost, PeakKey, by_period
from ems.grid.demand_charge import DemandCharge
from ems.grid.outlook import GridOutlook
from ems.grid.peak_meter import PeakMeter, PeakPrice
from ems.horizon import Array, Horizon
from gateway.coordinator.peak_history import histories
from gateway.site import Site
from gateway.state.store import Store

_KEY = "demand_peaks"
_KEPT = timedelta(days=400)
_EVENING_OUT_PERIODS = 10

log = structlog.get_logger()


class DemandPeaks:
    """The peaks of each billing period. It does nothing on a site with no demand charge."""

    def __init__(self, site: Site, store: Store) -> None:
        self._site, self._store = site, store
        self._stored_kw = _resume(store)
        self._meter = PeakMeter(site.grid, site.zone, self._stored_kw)
        self._basis: object = None
        self._histories: dict[DemandCharge, PeakHistory] = {}

    def adopt(self, site: Site) -> None:
        """Changed terms keep the peaks of the windows that remain, and count from now."""
        self._site, self._meter = site, self._meter.under(site.grid)
        self._basis = None

    def observe(self, now: float, seconds: float, import_kw: float | None) -> None:
        if self._site.grid.demand_charges:
            self._meter.add(now, seconds, import_kw)
            if self._meter.peaks_kw is not self._stored_kw:
                self._save(datetime.fromtimestamp(now, self._site.zone).date())

    def forget_meter(self) -> None:
        self._meter.forget_latest()

    def cost(self, horizon: Horizon, elapsed_s: float) -> DemandCost | None:
        """What a plan's import costs, after the peaks so far."""
        meter = self._meter
        so_far_kwh = meter.interval_kwh(horizon.start + elapsed_s)
        return meter.terms.demand_cost(horizon, elapsed_s, meter.peaks_kw, so_far_kwh)

    def aim(
        self,
        outlook: GridOutlook,
        names: frozenset[str],
        fleet: Ratings,
        import_kw: Callable[[Horizon], Array],
    ) -> GridOutlook:
        """The outlook with the peak to aim at in each period of its horizon.

        `import_kw` gives the past import of the devices with these names, or NaN. It is asked once
        a day.
        """
        if (demand := outlook.demand) is None or outlook.islanded:
            return outlook
        site, horizon, meter = self._site, outlook.horizon, self._meter
        today = datetime.fromtimestamp(horizon.start, site.zone).date()
        if (basis := (today, names, bool(fleet.usable_kwh))) != self._basis:
            past = past_horizon(horizon)
            self._basis, self._histories = basis, histories(site, past, import_kw(past), fleet)
        aims_kw, peaks_kw = {}, by_period(meter.peaks_kw.items())
        for peak in demand.peaks:
            if history := self._histories.get(peak.charge):
                period = peak.key.period
                days = (meter.terms.period_end(period, peak.charge) - max(period.month, today)).days
                aims_kw[period, peak.charge] = history.aim_kw(peaks_kw.get(period, []), days)
        meter.aims_kw = aims_kw
        return replace(outlook, demand=meter.terms.aiming(demand, aims_kw, meter.peaks_kw))

    def prices(self, now: float, planned_kw: dict[PeakKey, float]) -> list[PeakPrice]:
        least_s = _EVENING_OUT_PERIODS * self._site.balancing.period_s
        weight = self._site.weights.purchase
        found = self._meter.prices(now, planned_kw, least_s)
        return [PeakPrice(kw, weight * per_kwh) for kw, per_kwh in found]

    def held_kw(self, horizon: Horizon, planned_kw: dict[PeakKey, float]) -> Array:
        """For each step, the import in kW above which a demand charge would rise, or NaN."""
        terms, zone, held_kw = self._meter.terms, self._site.zone, []
        for start in horizon.edges[:-1].tolist():
            charges = terms.charges_in(terms.interval_start(start, zone), zone)
            allowed = (self._meter.allowed(*one, planned_kw) for one in charges)
            held_kw.append(min((kw for kw, per_kw in allowed if per_kw), default=math.nan))
        return np.array(held_kw)

    def _save(self, today: date) -> None:
        self._stored_kw = self._meter.peaks_kw
        rows = [
            {"month": key.month.isoformat(), "window": key.window, "kw": kw}
            | ({"day": key.day.isoformat()} if key.day else {})
            for key, kw in self._stored_kw.items()
            if today - key.month < _KEPT
        ]
        self._store.put(_KEY, rows)


def _resume(store: Store) -> dict[PeakKey, float]:
    try:
        return {
            PeakKey.parse(row["month"], row["window"], row.get("day")): float(row["kw"])
            for row in store.get(_KEY) or ()
        }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        log.error("stored demand peaks not resumed", reason=repr(error))
        return {}
