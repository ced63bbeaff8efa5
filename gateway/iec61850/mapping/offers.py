"""A controller's offer as values of `FastGGIO1`, and back."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from device_adapters.mms import ber
from ems.balancing.offer import ALL_PHASES, BLOCKS, Notice, Offer
from ems.balancing.safe_range import Rank, Supply
from gateway.iec61850.model.cdc import GOOD, INVALID
from gateway.iec61850.model.data_sets import OFFER_VALUES
from gateway.iec61850.model.logical_nodes import DER
from gateway.state.status import Status

_NODE = f"{DER}/FastGGIO1"
_PRESENT, _HELD, _BATTERY, _NO_FIELD, _ONLY_READ = 1, 2, 4, 8, 2048
_COUNTED, _NO_TIMER, _RANK = 4096, 8192, 16384
"""The rank takes two bits, and is zero while the supply is not known."""
_LIVE, _CAR, _PHASES, _NEWS = 1 << 17, 1 << 20, 1 << 21, 1 << 24
"""The phases take three bits, and the news are counted in six."""
_NOTICES = sum(Notice)
_NONE = Offer.fixed(0, 0.0)


def offer_values(status: Status, now: float) -> dict[str, bytes]:
    """The number's time is new in every tick, even with no offer."""
    offer = status.offer or _NONE
    rank, *supply_kw = status.supply or (0, 0.0, 0.0)
    numbers = (
        offer.p_kw,
        *offer.edges_kw,
        *offer.prices,
        *supply_kw,
        offer.delay_s,
        offer.least_kw,
        offer.revised_kw,
    )
    flags = _PRESENT * (offer is not _NONE) | _HELD * offer.is_held | _BATTERY * offer.is_battery
    flags |= _NO_FIELD * (not status.has_field) | _ONLY_READ * status.is_only_read
    flags |= _COUNTED * status.is_counted | _NO_TIMER * status.lacks_timer
    flags |= int(offer.notice) | _RANK * rank | _LIVE * offer.is_live
    flags |= _CAR * offer.is_car | _PHASES * offer.phases | _NEWS * (offer.news % 64)
    values = {}
    for name, number in zip(OFFER_VALUES, numbers, strict=True):
        values[f"{_NODE}.{name}.mag.f"] = ber.real(number)
        values[f"{_NODE}.{name}.q"] = GOOD if flags & _PRESENT else INVALID
    return values | {
        f"{_NODE}.OfrFlg.stVal": ber.integer(flags),
        f"{_NODE}.OfrFlg.q": GOOD,
        f"{_NODE}.OfrNum.t": ber.time(now),
        f"{_NODE}.OfrNum.q": GOOD,
        f"{_NODE}.OfrNum.stVal": ber.integer(offer.number or -(int(now * 1000) % 2**31)),
    }


def read_offer(members: Sequence[Any]) -> tuple[float, dict[str, Any]]:
    """Its time, and its fields of a `Status`. Raises ValueError if they make no sense."""
    p_kw, *curve, least_kw, most_kw, delay_s, min_kw, revised_kw, flags, (number, _, at) = members
    edges, prices = tuple(curve[: BLOCKS + 1]), tuple(curve[BLOCKS + 1 :])
    is_rising = all(a <= b for values in (edges, prices) for a, b in pairwise(values))
    if not (is_rising and math.isfinite(p_kw + sum(curve))):
        raise ValueError("its offer is not a rising curve of numbers")
    if not 0 <= least_kw <= most_kw < math.inf:
        raise ValueError("its supply is not a range of powers")
    if not 0 <= delay_s < math.inf:
        raise ValueError("its delay is not a time")
    if not (0 <= min_kw < math.inf and math.isfinite(revised_kw)):
        raise ValueError("its car's powers are not numbers")
    phases, news = flags // _PHASES % 8 or ALL_PHASES, flags // _NEWS % 64
    car = phases, bool(flags & _CAR), min_kw, revised_kw, news
    rank = flags // _RANK % 4
    told = bool(flags & _HELD), bool(flags & _BATTERY), Notice(flags & _NOTICES)
    offer = Offer(number, p_kw, edges, prices, *told, bool(flags & _LIVE), delay_s, *car)
    return float(at), {
        "offer": offer if flags & _PRESENT else None,
        "has_field": not flags & _NO_FIELD,
        "is_only_read": bool(flags & _ONLY_READ),
        "supply": Supply(Rank(rank), least_kw, most_kw) if rank else None,
        "is_counted": bool(flags & _COUNTED),
        "lacks_timer": bool(flags & _NO_TIMER),
    }
