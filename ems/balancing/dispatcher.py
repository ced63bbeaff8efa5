"""Balancing by price, at the coordinator. It sees offers, and never a device's model."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from ems.balancing.auction import LEAST_MOVE, Auction, Trial
from ems.balancing.car_switching import CarSwitching
from ems.balancing.command import Command, Reason, command_for
from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.limit_band import LimitBand
from ems.balancing.offer import Notice, Offer, Price
from ems.balancing.pulsing import Pulsing
from ems.balancing.rules import Ranges, hold, narrowed, pacing, shared_limits
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot, SumLimit
from ems.balancing.sun_only import SunOnly
from ems.balancing.switch_requests import Need, SwitchRequests, shared_need, site_need

_CAN_SWITCH = Notice.CAN_RAISE | Notice.CAN_LOWER


class Dispatcher:
    """The strategy that clears each tick's offers against the meter at one price."""

    def __init__(self, settings: Balancing) -> None:
        self._settings, self._requests = settings, SwitchRequests(settings)
        self.rest()
        self._discharging, self._is_standing_in, self.at_rest = True, False, False

    def rest(self) -> None:
        self._ordered_kw: dict[str, float] = {}
        self._band, self.at_rest = LimitBand(self._settings), True
        self._pulsing = Pulsing(self._settings.longest_delay_s)
        self._cars, self._sun = CarSwitching(), SunOnly()

    def hold(self, tick: Snapshot) -> dict[str, Command]:
        self.at_rest, commands = False, {}
        for name, offer in tick.offers.items():
            kw = self._ordered_kw.get(name, offer.p_kw) if offer.is_held else offer.p_kw
            commands[name] = command_for(offer, kw, Reason.HELD_FOR_TEST)
        return commands

    def steer(self, tick: Snapshot, estimate: ExchangeEstimate) -> dict[str, Command]:
        if estimate.load_kw is None or not tick.offers:
            self._ordered_kw, self.at_rest = {}, not tick.offers
            return {}
        expected, paced = self._pulsing.predict(tick, estimate), narrowed(tick, pacing)
        auction_of = partial(
            Auction, tick, expected.kw, self._band.band(tick, expected), self._discharging
        )
        # Each trial is priced by the offers as they are when it is made, and so after `allot`.
        clear = partial(_clear, tick, auction_of, paced.offers)
        self._sun.allot(tick, paced, clear)
        trial = self._cars.choose(tick, paced, clear, self._ordered_kw)
        auction, ranges, cleared = trial.auction, trial.ranges, trial.cleared
        reason = auction.reason(cleared)
        wanted = dict(trial.kw)
        at_buses, local = auction.prices(cleared), auction.locally_priced()
        wanted |= self._stand_in(auction, ranges.offers, wanted, estimate)
        if stored_kw := sum(kw for name, kw in wanted.items() if tick.offers[name].is_battery):
            self._discharging = stored_kw > 0
        self._steady(ranges.offers, wanted, estimate)
        asked, commands = self._requests.choose(tick, _need(tick, auction)), {}
        self.at_rest &= not (self._requests.is_pending or tick.metered.age_s or expected.above_kw)
        self.at_rest &= not (self._cars.is_pending or self._sun.is_pending)
        for (name, offer), price in zip(tick.offers.items(), at_buses, strict=True):
            kw = self._ordered_kw[name]
            per_kwh = price if offer.is_at(offer.kw_at(price), kw) else offer.price_for(kw)
            usual = Reason.VOLTAGE if name in local else reason
            why, limit = ranges.binding(name, kw) or (usual, "")
            message = Price(per_kwh, offer.number, switch_per_kwh=asked.get(name, 0.0))
            commands[name] = Command(message, why, kw, limit)
        return commands

    def _stand_in(
        self,
        auction: Auction,
        offers: dict[str, Offer],
        wanted: Mapping[str, float],
        estimate: ExchangeEstimate,
    ) -> dict[str, float]:
        """The quick devices' powers, if a limit would be broken until the slow ones have moved."""
        quickest_s = min((one.delay_s for one in offers.values() if one.span_kw), default=0.0)
        slow = {
            name: offer.fixed_at(offer.p_kw)
            for name, offer in offers.items()
            if self._settings.is_slower(offer.delay_s, quickest_s)
            or estimate.moves.is_overdue(name)
        }
        meanwhile_kw = sum(slow[name].p_kw if name in slow else kw for name, kw in wanted.items())
        # The echo of an earlier move must not start this, or the two would keep each other going.
        least_kw = max(estimate.least_kw, 0.0 if self._is_standing_in else estimate.doubt_kw / 2)
        self._is_standing_in = bool(slow) and auction.excess_kw(meanwhile_kw) > least_kw
        if not self._is_standing_in:
            return {}
        powers = zip(offers, auction.clear(offers | slow).kw.tolist(), strict=True)
        return {name: kw for name, kw in powers if name not in slow}

    def _steady(
        self, offers: Mapping[str, Offer], wanted: Mapping[str, float], estimate: ExchangeEstimate
    ) -> None:
        """Choose the orders. A move within the noise is not made, unless it ends at an edge."""
        whole_kw = sum(offer.span_kw for offer in offers.values())
        share = max(LEAST_MOVE, estimate.noise_kw / whole_kw if whole_kw else 0.0)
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


def _clear(
    tick: Snapshot, auction_of: Callable[[], Auction], offers: Mapping[str, Offer], given: Ranges
) -> Trial:
    """Clear within the shared limits, and with no battery feeding a car that forbids it."""

    def cleared(ranges: Ranges) -> Trial:
        shared_limits(tick, ranges)
        auction = auction_of()
        return Trial(tick, offers, ranges, auction, auction.clear_within_grid_rules(ranges))

    trial = cleared(given.copy())
    cars = [n for n, one in offers.items() if one.notice and Notice.NO_BATTERY in one.notice]
    batteries = [name for name, one in offers.items() if one.is_battery] if cars else []
    cars_kw, stored_kw = (sum(trial.kw[name] for name in names) for names in (cars, batteries))
    house_kw, slack_kw = max(trial.import_kw + stored_kw + cars_kw, 0.0), trial.auction.slack_kw
    if cars_kw > -slack_kw or stored_kw < house_kw + slack_kw:
        return trial
    ranges = given.copy()
    hold(tick, ranges, SumLimit("", batteries, -math.inf, house_kw, 0.0), Reason.NOT_INTO_CARS)
    if sum((trial := cleared(ranges)).kw[name] for name in cars) < -slack_kw:
        return trial
    # They do not buy at the grid's price, so the batteries are free.
    ranges = given.copy()
    for name in cars:
        ranges.cut(name, 0.0, -1, Reason.NOT_INTO_CARS)
    return cleared(ranges)


def _need(tick: Snapshot, auction: Auction) -> Need | None:
    """What a start or a stop could relieve. No machine is started for a paced device's gap."""
    if not any(offer.notice and offer.notice & _CAN_SWITCH for offer in tick.offers.values()):
        return None
    soon, slack_kw = narrowed(tick, shared_limits).offers, auction.slack_kw
    lasting = {
        n: one.up_to(0.0, 1) if Notice.RUNS_OUT in one.notice else one for n, one in soon.items()
    }
    ahead = auction.clear_plainly(lasting)
    return shared_need(soon, tick.sums, slack_kw) or site_need(soon, ahead, tick.terms, slack_kw)
