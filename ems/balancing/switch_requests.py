"""The coordinator's part in starting and stopping between plans.

When power is short, or will be once storage runs out, it tells one device the price that this would
bring. The device knows its own costs, and decides.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ems.balancing.clearing import Cleared
from ems.balancing.grid_offer import GridTerms
from ems.balancing.offer import SCARCITY_PRICE, USUAL_MARGINS, Notice, Offer
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot, SumLimit

_LEAST_S, _PERIODS = 5.0, 2
"""How long a need must last. A motor's inrush starts no set."""


class Need(NamedTuple):
    """A shortage, or with a negative `kw` a surplus, that these devices could relieve."""

    kw: float
    price: float
    devices: Collection[str]


def site_need(
    names: Collection[str], ahead: Cleared, terms: GridTerms, slack_kw: float
) -> Need | None:
    """`ahead` is the clearing without the batteries that are running out."""
    if abs(ahead.unmet_kw) > slack_kw:
        return Need(ahead.unmet_kw, math.copysign(SCARCITY_PRICE, ahead.unmet_kw), names)
    is_dear = ahead.price > max(terms.planned_price, 0.0) + USUAL_MARGINS * terms.tie_margin
    return Need(slack_kw, ahead.price, names) if is_dear else None


def shared_need(
    offers: Mapping[str, Offer], sums: Sequence[SumLimit], slack_kw: float
) -> Need | None:
    """Of a limit that its devices cannot keep while they stay on or off."""
    for limit in sums:
        least = limit.total_kw(lambda name: offers[name].edges_kw[0])
        most = limit.total_kw(lambda name: offers[name].edges_kw[-1])
        if abs(kw := max(limit.low_kw - most, 0) + min(limit.high_kw - least, 0)) > slack_kw:
            return Need(kw, math.copysign(SCARCITY_PRICE, kw), limit.devices)
    return None


class SwitchRequests:
    """Asks one device at a time, so that like machines do not all start together."""

    def __init__(self, settings: Balancing) -> None:
        self._delay_s = max(_LEAST_S, _PERIODS * settings.period_s)
        self._since: float | None = None
        self._asked: list[str] = []
        self._prices: list[tuple[float, float]] = []
        """The need's price in each tick of the last wait, with its time."""
        self.is_pending = False
        """A need is being timed, or a set is starting."""

    def choose(self, tick: Snapshot, need: Need | None) -> dict[str, float]:
        """The device to ask in this tick, if any, with its price."""
        now, offers, sizes_kw = tick.at, tick.offers, tick.sizes_kw
        self.is_pending = is_switching = any(
            offer.notice and Notice.SWITCHING in offer.notice for offer in offers.values()
        )
        able = Notice.CAN_RAISE if need and need.kw > 0 else Notice.CAN_LOWER
        names = [name for name in need.devices if able in offers[name].notice] if need else []
        if not (need and names) or is_switching:
            self._since, self._asked, self._prices = None, [], []
            return {}
        self._since = now if self._since is None else self._since
        lately = (one for one in self._prices if now - one[0] <= self._delay_s)
        self._prices = [*lately, (now, need.price)]
        if now - self._since < self._delay_s:
            self.is_pending = True
            return {}

        def rank(name: str) -> tuple[bool, bool, float]:
            """To stop costs less than to start. Then the least that suffices, or the largest."""
            is_small = sizes_kw[name] < abs(need.kw)
            is_idle = offers[name].p_kw * need.kw >= 0
            return is_idle, is_small, -sizes_kw[name] if is_small else sizes_kw[name]

        if not (waiting := [name for name in names if name not in self._asked]):
            waiting, self._asked = names, []
        self._asked.append(name := min(waiting, key=rank))
        # Its answer shows in the next offers but one, and no other is asked before that.
        self._since = now - self._delay_s / 2
        # The price that has lasted, so that a brief peak on top of a mild need starts nothing.
        return {name: min((price for _, price in self._prices), key=abs)}
