"""The plan in force, and what it means for the prices of a tick."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ems.balancing.grid_offer import FOLLOWING, GridTerms
from ems.balancing.offer import tie_margin
from ems.grid.demand import PeakKey
from ems.grid.outlook import GridOutlook
from ems.network.limits import power_tolerance_kw
from ems.plan import Plan
from gateway.site import Site

_OFF_TRACK = 0.9
"""A plan whose price holds this share of the imbalance price expects to miss the commitment."""


@dataclass(frozen=True)
class InForce:
    """The plan in force, with what it assumed and when it was made."""

    plan: Plan
    outlook: GridOutlook
    since: float

    @cached_property
    def tie_margin(self) -> float:
        return tie_margin(self.plan.price)

    @cached_property
    def peaks_kw(self) -> dict[PeakKey, float]:
        """The demand peaks that the plan accepts."""
        found: dict[PeakKey, float] = {}
        if demand := self.outlook.demand:
            for peak, kw in zip(demand.peaks, demand.levels_kw(self.plan.grid_p_kw), strict=True):
                found[peak.key] = min(found.get(peak.key, np.inf), float(kw))
        return found

    @cached_property
    def tolerance_kw(self) -> float:
        powers = np.array([*self.plan.p_kw.values(), self.outlook.unmetered_kw])
        return 10 * power_tolerance_kw(powers)

    def markups(self, site: Site, step: int) -> dict[str, float]:
        """A shared limit's part of a device's price is left out, since each tick finds it anew."""
        plan, prices = self.plan, dict(self.plan.price_p)
        sharing = {*site.shared.ruled, *(n for one in site.groups.values() for n in one.devices)}
        for name in sharing & prices.keys():
            prices[name] = plan.bus_price.get(site.devices[name].bus or "", plan.price)
        return {name: float(price[step] - plan.price[step]) for name, price in prices.items()}

    def grid_terms(self, site: Site, step: int) -> GridTerms:
        plan, outlook = self.plan, self.outlook
        weight, price = site.weights.purchase, float(plan.price[step])
        buy, sell = (weight * float(one[step]) for one in (outlook.buy_price, outlook.sell_price))
        planned_kw, charge = float(plan.grid_p_kw[step]), outlook.imbalance_charge
        premiums = 0.0, 0.0
        if site.balancing.follow_plan:
            premiums = FOLLOWING
        elif site.commitment and charge and np.isfinite(charge.committed_kw[step]):
            dear = weight * charge.price_per_kwh
            excess = price - (buy if planned_kw > 0 else sell)
            if not site.commitment.use_meter:
                buy = sell = price
            elif abs(excess) > _OFF_TRACK * dear:
                premiums = (np.copysign(dear, excess),) * 2
            else:
                premiums = -dear, dear
        margins = self.tie_margin, self.tolerance_kw
        limits_kw = -float(outlook.export_limit_kw[step]), float(outlook.import_limit_kw[step])
        return GridTerms(buy, sell, planned_kw, price, *margins, premiums, limits_kw)
