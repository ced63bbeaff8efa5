"""What an exchange with the grid costs, as it accrues tick by tick."""

import math
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from ems.grid.demand import PeakKey
from ems.grid.peak_meter import PeakMeter
from gateway.history.columns import CHARGES
from gateway.measurement.step_means import StepMeans
from gateway.site import Site
from gateway.state.steps import Key

_MONTHS_KEPT = 2


class Costs(NamedTuple):
    """Money paid, so sales are negative."""

    purchases: float = 0.0
    sales: float = 0.0
    demand: float = 0.0
    smoothing: float = 0.0


class RunningBill:
    """One exchange under the site's tariff.

    A charge on a month's peak, or on a day's range, falls to the tick that raises it. So the costs
    of any two spans add up to those of both.
    """

    def __init__(self, site: Site, stored: Mapping[str, Any]) -> None:
        """Raises KeyError, TypeError or ValueError unless `stored` is empty or from `to_json`."""
        self._site, self._means = site, StepMeans(site)
        peaks_kw = {
            PeakKey.parse(month, window, *day): float(kw)
            for month, window, kw, *day in stored.get("peaks", ())
        }
        self.peaks = PeakMeter(site.grid, site.zone, peaks_kw)
        if interval := stored.get("interval"):
            self.peaks.resume(*map(float, interval))
        self._charged = peaks_kw, self.peaks.cost()
        self._recent_kw = [float(kw) for kw in stored.get("recent_kw", ())]
        day, low_kw, high_kw = stored.get("range", ("", 0.0, 0.0))
        self._range = str(day), float(low_kw), float(high_kw)

    def adopt(self, site: Site) -> None:
        """Changed terms count from now."""
        self._site = site
        if (peaks := self.peaks.under(site.grid)) is not self.peaks:
            self.peaks, self._charged = peaks, (peaks.peaks_kw, peaks.cost())

    def add(
        self, now: float, seconds: float, import_kw: float | None, prices: tuple[float, float]
    ) -> Costs:
        """What the tick that ends now costs, at these buying and selling prices."""
        self.peaks.add(now, seconds, import_kw)
        (peaks_kw, charged), demand = self._charged, 0.0
        if self.peaks.peaks_kw is not peaks_kw:
            self._charged = self.peaks.peaks_kw, self.peaks.cost()
            demand = self._charged[1] - charged
        if import_kw is None:
            return Costs(demand=demand)
        kwh, grid, smoothing = import_kw * seconds / 3600, self._site.grid, 0.0
        if grid.range_cost_per_kw or grid.step_cost_per_kw or grid.curvature_cost_per_kw2:
            for step in self._means.add(now, seconds, import_kw):
                smoothing += self._smoothing(step.start, step.value)
        return Costs(prices[0] * max(kwh, 0.0), prices[1] * min(kwh, 0.0), demand, smoothing)

    def charge_columns(self, when: float) -> dict[Key, float]:
        """Each demand charge's terms, and its peak so far in the billing month of this time."""
        grid, columns, seen = self._site.grid, dict[Key, float](), Counter[str]()
        if not grid.demand_charges:
            return columns
        day = datetime.fromtimestamp(when, self._site.zone).date()
        for one in grid.demand_charges:
            kw = self.peaks.billed_kw(one, day)
            seen[one.label] += 1
            window = one.label + f" ({seen[one.label]})" * (seen[one.label] > 1)
            is_in_season = not one.months or day.month in one.months or not math.isnan(kw)
            if one.is_priced and is_in_season:
                terms = {"peak_kw": kw, "floor_kw": one.floor_kw, "per_kw": one.per_kw}
                if one.tiers:
                    terms["tier_price"] = one.cost(0.0 if math.isnan(kw) else kw)
                columns |= {(CHARGES, window, name): value for name, value in terms.items()}
        return columns

    def to_json(self) -> dict[str, object]:
        peaks_kw = self.peaks.peaks_kw
        latest = {key.window: key.month for key in peaks_kw}
        months = [*dict.fromkeys(key.month for key in peaks_kw)][-_MONTHS_KEPT:]
        peaks = [
            [key.month.isoformat(), key.window, kw, *([key.day.isoformat()] if key.day else [])]
            for key, kw in peaks_kw.items()
            if key.month in (*months, latest[key.window])
        ]
        swings = {"recent_kw": self._recent_kw, "range": self._range}
        return {"peaks": peaks, "interval": self.peaks.under_way, **swings}

    def _smoothing(self, start: float, kw: float) -> float:
        """What this step's mean adds to `Tariff.smoothing_cost`."""
        grid, today = self._site.grid, f"{datetime.fromtimestamp(start, self._site.zone):%F}"
        day, low_kw, high_kw = self._range if self._range[0] == today else (today, kw, kw)
        self._range = day, min(low_kw, kw), max(high_kw, kw)
        cost = grid.range_cost_per_kw * max(low_kw - kw, kw - high_kw, 0.0)
        recent, self._recent_kw = self._recent_kw, [*self._recent_kw[-1:], kw]
        if recent:
            cost += grid.step_cost_per_kw * abs(kw - recent[-1])
        if len(recent) > 1:
            cost += grid.curvature_cost_per_kw2 * (kw - 2 * recent[-1] + recent[-2]) ** 2
        return cost
