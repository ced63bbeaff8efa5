"""One tick's clearing: the offers and the grid's band against the site's demand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ems.balancing.clearing import Cleared, Market
from ems.balancing.command import Reason
from ems.balancing.grid_offer import grid_blocks
from ems.balancing.offer import SCARCITY_PRICE, Offer
from ems.balancing.rules import Ranges
from ems.balancing.snapshot import Snapshot, SumLimit
from ems.balancing.voltage_support import support_voltage
from ems.network.groups import GridRule

LEAST_MOVE = 2e-4
"""The least change that is made, as a share of all that is on offer."""


class Auction:
    """Finds the price at which the offers and the grid meet the demand of one tick."""

    def __init__(
        self, tick: Snapshot, import_kw: float, band_kw: tuple[float, float], discharging: bool
    ) -> None:
        """`import_kw` is with each device at its reading, and `band_kw` is the import allowed."""
        self._tick, self._discharging, self._barred = tick, discharging, 0
        offers = tick.offers.values()
        self._demand_kw = import_kw + sum(offer.p_kw for offer in offers)
        ample_kw = 1 + abs(self._demand_kw) + sum(max(map(abs, one.edges_kw)) for one in offers)
        self._low_kw, self._high_kw = (min(max(kw, -ample_kw), ample_kw) for kw in band_kw)
        self._blocks = grid_blocks(tick.terms, self._low_kw, self._high_kw)
        self._markups = self._planned = np.array([tick.markups.get(n, 0.0) for n in tick.offers])
        self.slack_kw = LEAST_MOVE * ample_kw

    def excess_kw(self, delivered_kw: float) -> float:
        """How far the exchange is outside its band while the devices deliver this."""
        import_kw = self._demand_kw - delivered_kw
        return max(self._low_kw - import_kw, import_kw - self._high_kw)

    def import_kw(self, cleared: Cleared) -> float:
        return self._demand_kw - float(cleared.kw.sum())

    def cost(self, cleared: Cleared, offers: Mapping[str, Offer]) -> float:
        """The hourly cost of a clearing at these offers' prices, from a fixed starting point."""
        edges = np.array([one.edges_kw for one in offers.values()])
        prices = np.array([one.prices for one in offers.values()])
        widths_kw, starts = np.diff(edges), prices[:, ::2]
        taken_kw = (cleared.kw[:, None] - edges[:, :-1]).clip(0, widths_kw)
        rises = (prices[:, 1::2] - starts) * taken_kw / np.maximum(widths_kw, 1e-12)
        cost = float((taken_kw * (starts + rises / 2)).sum() - self._planned @ cleared.kw)
        left_kw = self.import_kw(cleared) - self._low_kw
        for kw, price in self._blocks:
            cost, left_kw = cost + price * min(max(left_kw, 0.0), kw), left_kw - kw
        return cost + SCARCITY_PRICE * abs(cleared.unmet_kw) * (abs(cleared.unmet_kw) > 1e-6)

    def clear_plainly(self, offers: Mapping[str, Offer]) -> Cleared:
        """The clearing with no regard for voltages or grid rules."""
        return self._market(offers, 0).clear(self._planned, self._discharging)

    def clear(self, offers: Mapping[str, Offer]) -> Cleared:
        at_markups = partial(
            self._market(offers, self._barred).clear, discharging=self._discharging
        )
        if self._tick.network is None:
            return at_markups(self._planned)
        cleared, self._markups = support_voltage(self._tick.network, at_markups, self._planned)
        return cleared

    def clear_within_grid_rules(self, ranges: Ranges) -> Cleared:
        """Return a clearing that stops the exchange at zero, or else batteries, at a grid rule."""
        cleared, rules, slack_kw = self.clear(ranges.offers), self._tick.grid_rules, self.slack_kw

        def breaks(rule: GridRule) -> bool:
            powers = zip(ranges.offers, (rule.way * cleared.kw).tolist(), strict=True)
            return any(name in rule.devices and kw < -slack_kw for name, kw in powers)

        for rule in [*rules, *rules[:-1]]:
            if rule.way * (self._demand_kw - cleared.kw.sum()) > slack_kw and breaks(rule):
                before, self._barred = self._barred, rule.way
                cleared = self.clear(ranges.offers)
                if abs(cleared.unmet_kw) > slack_kw or not breaks(rule):
                    for name in ranges.offers.keys() & set(rule.devices):
                        ranges.cut(name, 0.0, -rule.way, Reason.GRID_RULE)
                    self._barred = before
                    cleared = self.clear(ranges.offers)
        return cleared

    def prices(self, cleared: Cleared) -> list[float]:
        """The price at each offer's bus. Scarcity makes a limited device go on trying for more."""
        if abs(cleared.unmet_kw) > self.slack_kw:
            return [math.copysign(SCARCITY_PRICE, cleared.unmet_kw)] * len(self._markups)
        return list((cleared.price + self._markups).tolist())

    def locally_priced(self) -> set[str]:
        """The devices whose price a voltage limit has shifted."""
        shifts = zip(self._tick.offers, (self._markups - self._planned).tolist(), strict=True)
        return {name for name, shift in shifts if abs(shift) > self._tick.terms.tie_margin}

    def reason(self, cleared: Cleared) -> Reason:
        """What set this price. A limit did if the grid offers nothing at it."""
        limits, terms, slack_kw = self._tick.limits, self._tick.terms, self.slack_kw
        import_kw, margin = self._demand_kw - float(cleared.kw.sum()), terms.tie_margin / 10
        is_dear = cleared.unmet_kw > slack_kw or cleared.price > self._blocks[-1][1] + margin
        is_cheap = cleared.unmet_kw < -slack_kw or cleared.price < self._blocks[0][1] - margin
        reasons = {
            Reason.ISLAND: limits.islanded,
            Reason.SETPOINT: limits.setpoint_kw is not None,
            Reason.GRID_RULE: self._barred,
            Reason.IMPORT_LIMIT: is_dear and math.isfinite(limits.import_kw),
            Reason.EXPORT_LIMIT: is_cheap and math.isfinite(limits.export_kw),
            Reason.PEAK: any(import_kw > max(one.kw - slack_kw, slack_kw) for one in terms.peaks),
            Reason.AS_PLANNED: any(terms.premiums),
            Reason.SELF_SUPPLY: abs(import_kw) <= slack_kw,
        }
        return next((reason for reason, holds in reasons.items() if holds), Reason.PRICE)

    def _market(self, offers: Mapping[str, Offer], barred: int) -> Market:
        """`barred` is 1 to bar import, -1 to bar export, and 0 to bar neither."""
        low_kw, high_kw = (0.0 if barred * kw > 0 else kw for kw in (self._low_kw, self._high_kw))
        grid = grid_blocks(self._tick.terms, low_kw, high_kw) if barred else self._blocks
        return Market([*offers.values()], grid, self._demand_kw - low_kw)


@dataclass(frozen=True)
class Trial:
    """One way to clear a tick. `offers` are those before any limit cut them."""

    tick: Snapshot
    offers: Mapping[str, Offer]
    ranges: Ranges
    auction: Auction
    cleared: Cleared

    @cached_property
    def kw(self) -> dict[str, float]:
        return dict(zip(self.tick.offers, self.cleared.kw.tolist(), strict=True))

    @property
    def import_kw(self) -> float:
        return self.auction.import_kw(self.cleared)

    @cached_property
    def cost(self) -> float:
        """For an hour, with each broken limit at the price of scarcity."""
        over_kw = sum(kw for kw, _ in self._overloads)
        return self.auction.cost(self.cleared, self.offers) + SCARCITY_PRICE * over_kw

    @property
    def overloaded(self) -> set[str]:
        """The devices that together take more than some limit allows."""
        if self.cleared.unmet_kw > 1e-6:
            return set(self.kw)
        return {name for _, limit in self._overloads for name in limit.devices}

    @cached_property
    def _overloads(self) -> list[tuple[float, SumLimit]]:
        over = ((one.low_kw - one.total_kw(self.kw.__getitem__), one) for one in self.tick.sums)
        return [(kw, limit) for kw, limit in over if kw > 1e-6]
