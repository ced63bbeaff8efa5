"""Groups, line ratings and grid rules between plans. Each narrows what the offers may do."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ems.balancing.clearing import Cleared, Market
from ems.balancing.offer import Offer
from ems.balancing.voltage_support import NetworkState
from ems.network.groups import GridRule, Group

_NEARLY = 0.02


class SumLimit(NamedTuple):
    """The range of some devices' power together."""

    name: str
    devices: Sequence[str]
    low_kw: float
    high_kw: float
    rating_kw: float

    def excess_kw(self, offers: Mapping[str, Offer]) -> float:
        """By their readings. It is negative where they take too much, and zero within the range."""
        kw = sum(offers[name].p_kw for name in self.devices)
        return kw - min(max(kw, self.low_kw), self.high_kw)

    def binds(self, offers: Mapping[str, Offer]) -> bool:
        """Whether their readings are at an end of the range, or past it."""
        kw = sum(offers[name].p_kw for name in self.devices if name in offers)
        return min(kw - self.low_kw, self.high_kw - kw) < _NEARLY * self.rating_kw


def group_limits(
    groups: Mapping[str, Group], offers: Mapping[str, Offer], counted_kw: Mapping[str, float]
) -> list[SumLimit]:
    """A device with no offer is taken to deliver its `counted_kw`."""
    found = []
    for name, group in groups.items():
        seen = [one for one in group.devices if one in offers]
        rest_kw = sum(counted_kw.get(one, 0.0) for one in group.devices if one not in offers)
        low_kw, high_kw = (kw - rest_kw for kw in group.range_kw)
        rating_kw = max(group.max_deliver_kw or 0.0, group.max_take_kw or 0.0)
        found.append(SumLimit(f"the group {name}", seen, low_kw, high_kw, rating_kw))
    return found


def line_limits(network: NetworkState, offers: Mapping[str, Offer]) -> list[SumLimit]:
    """For the devices beyond each rated line, with its reactive power and voltage as they are."""
    feeder, kw = network.feeder, np.array([offer.p_kw for offer in offers.values()])
    flows, found = network.flows(kw), []
    for line, kva, name in zip(feeder.rated, feeder.rated_kva, feeder.rated_names, strict=True):
        sent, volts = flows.sent_kva[line, 0], flows.voltage_pu[feeder.parents[line], 0]
        room_kw = float(np.sqrt(max((kva * volts) ** 2 - sent.imag**2, 0.0)))
        beyond = feeder.beyond(int(line))[network.buses]
        idle_kw = float(kw[beyond].sum() + sent.real)
        names = [device for device, is_beyond in zip(offers, beyond, strict=True) if is_beyond]
        found.append(SumLimit(f"the line {name}", names, idle_kw - room_kw, idle_kw + room_kw, kva))
    return found


def narrowed(
    offers: Mapping[str, Offer], limits: Sequence[SumLimit], markups: Mapping[str, float]
) -> dict[str, Offer]:
    """The offers, cut off at the price at which each limit's devices together would reach it."""
    offers = dict(offers)
    for limit in sorted(limits, key=lambda one: len(one.devices)):
        for way, end, kw in (1, -1, limit.high_kw), (-1, 0, limit.low_kw):
            members = [offers[name] for name in limit.devices]
            if members and way * (sum(offer.edges_kw[end] for offer in members) - kw) > 0:
                marked = np.array([markups.get(name, 0.0) for name in limit.devices])
                reached = Market(members, [(0.0, 0.0)], kw).clear(marked, way > 0).kw.tolist()
                for name, edge_kw in zip(limit.devices, reached, strict=True):
                    offers[name] = offers[name].up_to(edge_kw, way)
    return offers


def moving_alone(offers: Mapping[str, Offer], limits: Sequence[SumLimit]) -> dict[str, Offer]:
    """Each offer, cut off where it would reach a limit with the other devices as they are."""
    offers = dict(offers)
    for limit in limits:
        kw = sum(offers[name].p_kw for name in limit.devices)
        for name in limit.devices:
            offer = offers[name].up_to(offers[name].p_kw + max(limit.high_kw - kw, 0.0), 1)
            offers[name] = offer.up_to(offer.p_kw + min(limit.low_kw - kw, 0.0), -1)
    return offers


def keep_grid_rules(
    rules: Sequence[GridRule],
    offers: Mapping[str, Offer],
    demand_kw: float,
    slack_kw: float,
    clear: Callable[[Mapping[str, Offer], int], Cleared],
) -> Cleared:
    """`clear(offers, way)` bars import if `way` is 1, export if it is -1, and neither if 0.

    Where a rule is broken the exchange stops at zero, or if that is not enough, the batteries do.
    """
    cleared, barred = clear(offers, 0), 0

    def breaks(rule: GridRule, found: Cleared, kw: float) -> bool:
        powers = zip(offers, (rule.way * found.kw).tolist(), strict=True)
        return any(name in rule.devices and p_kw < -kw for name, p_kw in powers)

    for rule in [*rules, *rules[:-1]]:
        if rule.way * (demand_kw - cleared.kw.sum()) > slack_kw and breaks(rule, cleared, slack_kw):
            cleared = clear(offers, rule.way)
            if abs(cleared.unmet_kw) <= slack_kw and breaks(rule, cleared, slack_kw):
                barred = rule.way
                continue
            held = {n: offers[n].up_to(0.0, -rule.way) for n in rule.devices if n in offers}
            offers = {**offers, **held}
            cleared = clear(offers, barred)
    return cleared
