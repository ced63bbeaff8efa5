"""Balancing by price, at the coordinator. It sees offers, and never a device's model."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ems.balancing.clearing import Cleared, Market
from ems.balancing.command import Command, Reason, command_for
from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.grid_offer import Block, grid_blocks
from ems.balancing.limit_band import LimitBand
from ems.balancing.offer import SCARCITY_PRICE, Notice, Offer, Price
from ems.balancing.pulsing import Pulsing
from ems.balancing.rules import RULES, keep_grid_rules, narrowed, shared_limits
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot
from ems.balancing.switch_requests import Need, SwitchRequests, shared_need, site_need
from ems.balancing.voltage_support import support_voltage

_LEAST_MOVE = 2e-4
"""As a share of all that is on offer. The meter's noise raises it."""
_CAN_SWITCH = Notice.CAN_RAISE | Notice.CAN_LOWER


class Dispatcher:
    """The strategy that clears each tick's offers against the meter at one price."""

    def __init__(self, settings: Balancing) -> None:
        self._settings, self.requests = settings, SwitchRequests(settings)
        self._ordered_kw: dict[str, float] = {}
        self._discharging, self.at_rest = True, False
        self.forget_meter()

    def forget_meter(self) -> None:
        self._band = LimitBand(self._settings)
        self._pulsing = Pulsing(self._settings.longest_delay_s)

    def rest(self) -> None:
        self._ordered_kw, self.at_rest = {}, True

    def hold(self, tick: Snapshot) -> dict[str, Command]:
        self.at_rest, ordered_kw = False, self._ordered_kw
        return {
            name: command_for(
                offer,
                ordered_kw.get(name, offer.p_kw) if offer.is_held else offer.p_kw,
                Reason.HELD_FOR_TEST,
            )
            for name, offer in tick.offers.items()
        }

    def steer(self, tick: Snapshot, estimate: ExchangeEstimate) -> dict[str, Command]:
        offers, listed = tick.offers, tick.offers.values()
        if estimate.load_kw is None or estimate.kw is None or not offers:
            self._ordered_kw, self.at_rest = {}, not offers
            return {}
        span_kw = sum(offer.span_kw for offer in listed)
        delay_s = estimate.lag_s + sum(one.delay_s * one.span_kw for one in listed) / (
            span_kw or 1.0
        )
        least_kw = max(0.02 * estimate.size_kw, 2 * estimate.noise_kw)
        expected = self._pulsing.predict(tick.at, estimate.load_kw, estimate.kw, delay_s, least_kw)
        demand_kw = expected.kw + sum(offer.p_kw for offer in listed)
        ample_kw = 1 + abs(demand_kw) + sum(max(map(abs, offer.edges_kw)) for offer in listed)
        band_kw = [min(max(kw, -ample_kw), ample_kw) for kw in self._band.band(tick, expected)]
        marked = planned = np.array([tick.markups.get(name, 0.0) for name in offers])
        slack_kw, blocks = _LEAST_MOVE * ample_kw, grid_blocks(tick.terms, *band_kw)

        def market(some: Mapping[str, Offer], barred: int) -> Market:
            low_kw, high_kw = (0.0 if barred * kw > 0 else kw for kw in band_kw)
            grid = grid_blocks(tick.terms, low_kw, high_kw) if barred else blocks
            return Market([*some.values()], grid, demand_kw - low_kw)

        def clear(some: Mapping[str, Offer], barred: int) -> Cleared:
            nonlocal marked
            at_markups = partial(market(some, barred).clear, discharging=self._discharging)
            if tick.network is None:
                return at_markups(planned)
            found, marked = support_voltage(tick.network, at_markups, planned)
            return found

        ranges, need = narrowed(tick, RULES), None
        cleared, barred = keep_grid_rules(tick, ranges, demand_kw, slack_kw, clear)
        if any(offer.notice and offer.notice & _CAN_SWITCH for offer in listed):
            need = self._need(tick, partial(market, barred=0), slack_kw)
        wanted = dict(zip(offers, cleared.kw.tolist(), strict=True))
        import_kw, stood_in = demand_kw - sum(wanted.values()), {}
        if slow := _slow_and_due(estimate, ranges.offers, wanted, import_kw, band_kw, least_kw):
            stood_in = dict(
                zip(offers, clear(ranges.offers | slow, barred).kw.tolist(), strict=True)
            )
            wanted |= {name: kw for name, kw in stood_in.items() if name not in slow}
        if stored_kw := sum(kw for name, kw in wanted.items() if offers[name].is_battery):
            self._discharging = stored_kw > 0
        self._steady(tick, ranges.offers, wanted, estimate)
        asked, at_buses = self.requests.choose(tick, need), cleared.price + marked
        self.at_rest &= not (self.requests.is_pending or tick.metered.age_s or expected.above_kw)
        if abs(cleared.unmet_kw) > slack_kw:
            # So a device that has offered less than it might goes on trying for more.
            at_buses[:] = np.copysign(SCARCITY_PRICE, cleared.unmet_kw)
        commands = {}
        reason = (
            Reason.GRID_RULE
            if barred
            else _reason(tick, at_buses[0] - marked[0], blocks, import_kw, slack_kw)
        )
        for (name, offer), price, shift in zip(
            offers.items(), at_buses.tolist(), (marked - planned).tolist(), strict=True
        ):
            kw = self._ordered_kw[name]
            price = price if offer.is_at(offer.kw_at(price), kw) else offer.price_for(kw)
            is_local = abs(shift) > tick.terms.tie_margin
            why, limit = ranges.binding(name, kw) or (Reason.VOLTAGE if is_local else reason, "")
            message = Price(price, offer.number, switch_per_kwh=asked.get(name, 0.0))
            commands[name] = Command(message, why, kw, limit)
        return commands

    def _need(self, tick: Snapshot, market: "partial[Market]", slack_kw: float) -> Need | None:
        """What a start or a stop could relieve. No machine is started for a paced device's gap."""
        soon = narrowed(tick, (shared_limits,)).offers
        lasting = {
            name: offer.up_to(0.0, 1) if Notice.RUNS_OUT in offer.notice else offer
            for name, offer in soon.items()
        }
        markups = np.array([tick.markups.get(name, 0.0) for name in soon])
        ahead = market(lasting).clear(markups, self._discharging)
        return shared_need(soon, tick.sums, slack_kw) or site_need(
            soon, ahead, tick.terms, slack_kw
        )

    def _steady(
        self,
        tick: Snapshot,
        offers: Mapping[str, Offer],
        wanted: Mapping[str, float],
        estimate: ExchangeEstimate,
    ) -> None:
        """Choose the orders. A move within the noise is not made, unless it ends at an edge."""
        whole_kw = sum(offer.span_kw for offer in offers.values())
        share = max(_LEAST_MOVE, estimate.noise_kw / whole_kw if whole_kw else 0.0)
        ordered, self.at_rest = {}, estimate.is_settled(share * whole_kw + 1e-6)
        for name, offer in offers.items():
            kw, edges, last_kw = wanted[name], offer.edges_kw, self._ordered_kw.get(name, math.inf)
            is_small = abs(kw - last_kw) <= share * offer.span_kw + 1e-6
            is_at_edge = any(offer.is_at(kw, edge) for edge in edges)
            keeps = is_small and not is_at_edge and edges[0] <= last_kw <= edges[-1]
            ordered[name] = last_kw if keeps else kw
            is_still = is_small or not offer.span_kw or (not offer.is_held and kw == offer.p_kw)
            self.at_rest &= is_still and not (offer.notice and Notice.PACED in offer.notice)
        self._ordered_kw = ordered


def _slow_and_due(
    estimate: ExchangeEstimate,
    offers: Mapping[str, Offer],
    wanted: Mapping[str, float],
    import_kw: float,
    band_kw: list[float],
    slack_kw: float,
) -> dict[str, Offer]:
    """The slow devices as they are now, if a limit would be broken until they have moved."""
    quickest_s = min((one.delay_s for one in offers.values() if one.span_kw), default=0.0)
    slow = {
        n: one.fixed_at(one.p_kw)
        for n, one in offers.items()
        if one.delay_s > quickest_s + 1.5 or estimate.is_overdue(n)
    }
    import_kw += sum(wanted[name] - offer.p_kw for name, offer in slow.items())
    return {} if band_kw[0] - slack_kw <= import_kw <= band_kw[1] + slack_kw else slow


def _reason(
    tick: Snapshot, price: float, blocks: list[Block], import_kw: float, slack_kw: float
) -> Reason:
    """What set this price. A limit did if the grid offers nothing at it."""
    limits, terms = tick.limits, tick.terms
    if limits.islanded:
        return Reason.ISLAND
    if limits.setpoint_kw is not None:
        return Reason.SETPOINT
    if price > blocks[-1][1] + terms.tie_margin / 10 and math.isfinite(limits.import_kw):
        return Reason.IMPORT_LIMIT
    if price < blocks[0][1] - terms.tie_margin / 10 and math.isfinite(limits.export_kw):
        return Reason.EXPORT_LIMIT
    if any(import_kw >= peak.kw - slack_kw and import_kw > slack_kw for peak in terms.peaks):
        return Reason.PEAK
    if any(terms.premiums):
        return Reason.AS_PLANNED
    return Reason.SELF_SUPPLY if abs(import_kw) <= slack_kw else Reason.PRICE
