"""The rules that narrow what each device may do in a tick, in the order in which they apply."""

from collections.abc import Callable, Mapping

import numpy as np

from ems.balancing.clearing import Market
from ems.balancing.command import Reason
from ems.balancing.offer import Notice, Offer
from ems.balancing.snapshot import Snapshot, SumLimit


class Ranges:
    """The offers as the rules have narrowed them so far, with the rule behind each cut."""

    def __init__(self, offers: Mapping[str, Offer]) -> None:
        self.offers = dict(offers)
        self._cuts: dict[tuple[str, int], tuple[Reason, str]] = {}

    def copy(self) -> "Ranges":
        copied = Ranges(self.offers)
        copied._cuts = dict(self._cuts)
        return copied

    def cut(self, name: str, kw: float, way: int, reason: Reason, limit: str = "") -> None:
        """Leave a device nothing above this power if `way` is 1, or below it if -1."""
        if way * (self.offers[name].end_kw(way) - kw) > 0:
            self.offers[name] = self.offers[name].up_to(kw, way)
            self._cuts[name, way] = reason, limit

    def binding(self, name: str, kw: float) -> tuple[Reason, str] | None:
        """The reason and the limit's name of the cut that holds a device at this power, if any."""
        offer = self.offers[name]
        for way in 1, -1:
            if (name, way) in self._cuts and offer.is_at(kw, offer.end_kw(way)):
                return self._cuts[name, way]
        return None


def pacing(tick: Snapshot, ranges: Ranges) -> None:
    """A device that takes no new setpoint in this tick stays where it is."""
    for name, offer in tick.offers.items():
        if offer.notice and Notice.PACED in offer.notice:
            ranges.cut(name, offer.p_kw, 1, Reason.PACED)
            ranges.offers[name] = offer.fixed_at(offer.p_kw)


def shared_limits(tick: Snapshot, ranges: Ranges) -> None:
    """The devices of a group, a line or a fuse stop where they together reach its limit."""
    for limit in sorted(tick.sums, key=lambda one: len(one.devices)):
        hold(tick, ranges, limit, Reason.SHARED_LIMIT)


def hold(tick: Snapshot, ranges: Ranges, limit: SumLimit, reason: Reason) -> None:
    """Cut the devices' offers at the one price at which they reach this limit."""
    offers, weights = ranges.offers, [limit.weights.get(name, 1.0) for name in limit.devices]
    for way, kw in (1, limit.high_kw), (-1, limit.low_kw):
        members = [offers[name] for name in limit.devices]
        end_kw = sum(w * one.end_kw(way) for w, one in zip(weights, members, strict=True))
        if members and way * (end_kw - kw) > 0:
            members = [one.scaled(w) for w, one in zip(weights, members, strict=True)]
            markups = np.array([tick.markups.get(name, 0.0) for name in limit.devices])
            reached = Market(members, [(0.0, 0.0)], kw).clear(markups, way > 0).kw / weights
            for name, edge_kw in zip(limit.devices, reached.tolist(), strict=True):
                ranges.cut(name, edge_kw, way, reason, limit.name)


def narrowed(tick: Snapshot, rule: Callable[[Snapshot, Ranges], None]) -> Ranges:
    rule(tick, ranges := Ranges(tick.offers))
    return ranges


def moving_alone(tick: Snapshot) -> dict[str, Offer]:
    """Each offer, cut off where it would break a rule with the other devices as they are."""
    ranges, offers = Ranges(tick.offers), tick.offers
    for limit in tick.sums:
        kw = limit.total_kw(lambda name: offers[name].p_kw)
        for name in limit.devices:
            for way, room_kw in (1, limit.high_kw - kw), (-1, kw - limit.low_kw):
                edge_kw = offers[name].p_kw + way * max(room_kw, 0) / limit.weights.get(name, 1.0)
                ranges.cut(name, edge_kw, way, Reason.SHARED_LIMIT)
    for name, offer in offers.items():
        if offer.least_kw:  # A test neither starts nor stops a car.
            is_on = -offer.p_kw > offer.least_kw / 2
            ranges.cut(name, -offer.least_kw * is_on, 1 if is_on else -1, Reason.LEAST_CURRENT)
    if network := tick.network:
        powers_kw = np.array([offer.p_kw for offer in offers.values()])
        for index, (name, offer) in enumerate(offers.items()):
            for way in 1, -1:
                edge_kw = network.furthest_kw(powers_kw, index, offer.end_kw(way))
                ranges.cut(name, edge_kw, way, Reason.VOLTAGE)
    return ranges.offers
