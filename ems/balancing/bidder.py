"""A controller's side of balancing by price: it makes offers, and turns a price into power."""

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from ems.balancing.monitors.device import Ceiling, DeviceMonitor
from ems.balancing.offer import Offer, Price
from ems.balancing.offer_curve import Terms, offer_curve
from ems.balancing.settings import Balancing
from ems.devices.base import Device
from ems.devices.inputs import Moment, State

_KEPT_OFFERS = 8
_LAST_NUMBER = 2**31 - 1
_SUSTAINED_PERIODS = 10
"""It offers only what it can keep up for this long, so others take over before it stops."""


class _Bid(NamedTuple):
    offer: Offer
    base_kw: float
    offset_kw: float
    ceilings: Mapping[int, Ceiling]
    without_ceilings: Offer


class Bidder:
    """Makes one device's offers, and remembers the last few until their price comes."""

    def __init__(self, device: Device, monitor: DeviceMonitor, settings: Balancing) -> None:
        self._device, self._monitor, self._settings = device, monitor, settings
        self.told_kw = -math.inf, math.inf
        """The range that a battery says it has just now."""
        self._bids: deque[_Bid] = deque(maxlen=_KEPT_OFFERS)
        self._lock = threading.Lock()  # A commit renews the offer from another thread.
        self._number, self._heard = 0, -math.inf
        self._order: tuple[float, float] | None = None
        self.carried_kw: float | None = None
        """The most that the site could take from it at the last price. None before any message."""

    def fixed(self, p_kw: float) -> Offer:
        """The offer of a device that cannot be driven."""
        return Offer.fixed(self._next_number(), p_kw)

    def offer(
        self, terms: Terms, base_kw: float, p_kw: float, is_held: bool, state: State, moment: Moment
    ) -> Offer:
        """`base_kw` is what the plan asks for now, and `p_kw` is the reading."""
        device, number = self._device, self._next_number()
        low, high = device.operating_range(state, moment)
        base_kw = min(max(base_kw, low), high)
        longer_s = _SUSTAINED_PERIODS * self._settings.period_s
        longer = Moment(moment.start, longer_s, moment.zone, moment.series)
        least, most = device.operating_range(state, longer)
        powers_kw = [min(max(low, least), base_kw), base_kw, max(min(high, most), base_kw)]
        for least, most in self.told_kw, self._monitor.range_kw:
            powers_kw = [min(max(kw, least), most) for kw in powers_kw]
        offset_kw, ceilings = self._monitor.offset_kw, self._monitor.ceilings

        def between(low: float, planned: float, high: float) -> Offer:
            edges, prices = offer_curve(device, terms, (low, planned, high), state, moment)
            edges = tuple(edge + offset_kw for edge in edges)
            return Offer(number, p_kw, edges, prices, is_held, device.soc_limits is not None)

        offer = whole = between(*powers_kw)
        base_kw = powers_kw[1]
        for way, ceiling in ceilings.items():
            powers_kw = [way * min(way * kw, way * (ceiling.kw - offset_kw)) for kw in powers_kw]
            offer = between(*powers_kw)
        with self._lock:
            self._bids.append(_Bid(offer, base_kw, offset_kw, ceilings, whole))
        return offer

    def hear(self, price: Price, now: float) -> None:
        """Turn a price into an order. A price for an offer that has expired is ignored."""
        with self._lock:
            bid = next((bid for bid in self._bids if bid.offer.number == price.offer), None)
        if bid is None or not math.isfinite(price.per_kwh):
            return
        kw = bid.offer.kw_at(price.per_kwh)
        for ceiling in bid.ceilings.values():
            if math.isclose(kw, ceiling.kw, abs_tol=1e-9):
                least, most = sorted((kw, ceiling.probe_kw))
                kw = min(max(bid.without_ceilings.kw_at(price.per_kwh), least), most)
        self._order, self._heard = (kw - bid.offset_kw, bid.base_kw), now
        self.carried_kw = bid.offer.p_kw + price.room_kw

    def rest(self) -> None:
        self._order, self.carried_kw = None, math.inf

    def order(self, now: float, seconds: float) -> tuple[float, float] | None:
        """The power that the last price asked for, and what the plan did. None after a silence."""
        if abs(now - self._heard) > self._settings.hold_s(seconds):
            self._order = None
        return self._order

    def _next_number(self) -> int:
        with self._lock:
            self._number = self._number % _LAST_NUMBER + 1
            return self._number
