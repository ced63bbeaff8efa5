"""A bid as values of `BidGGIO1`, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from device_adapters.mms import ber
from ems.planning.bid import BY_STEP, Bid, Store, Switch, terms
from gateway.iec61850.model.bid_node import NODE, PARTS, TERMS
from gateway.iec61850.model.logical_nodes import DER

MMS_NAME = f"{NODE}$SP"
_BID, _STORE, _SWITCH = 1, 2, 4
_NO_BOUND = 1e30


def bid_values(bid: Bid | None, length: int) -> dict[str, bytes]:
    """The values to show. Those of a part that the bid lacks stay as they are."""
    parts = _BID | _STORE * bool(bid.store) | _SWITCH * bool(bid.switch) if bid else 0
    values = {f"{DER}/{NODE}.{PARTS}.setVal": ber.integer(parts)}
    for term, value in terms(bid).items() if bid else ():
        place, finite = f"{DER}/{NODE}.{TERMS[term][0]}", np.clip(value, -_NO_BOUND, _NO_BOUND)
        if term in BY_STEP:
            values[f"{place}.numPts"] = ber.unsigned(finite.size)
            values[f"{place}.val"] = ber.reals(finite, length)
        else:
            values[f"{place}.setMag.f"] = ber.real(float(finite))
    return values


def read_bid(members: Sequence[Any]) -> Bid | None:
    """From the node's settings. Raises ValueError or TypeError if they have another form."""
    parts, found = ber.sole(members[0]), dict[str, Any]()
    for term, member in zip(TERMS, members[1:], strict=True):
        value = np.asarray(member[1][: member[0]] if term in BY_STEP else ber.sole(member), float)
        value = np.where(np.abs(value) > _NO_BOUND / 2, np.copysign(np.inf, value), value)
        found[term] = value if term in BY_STEP else float(value)
    store, switch = ([found.pop(term) for term in part._fields] for part in (Store, Switch))
    found["store"] = Store(*store) if parts & _STORE else None
    found["switch"] = Switch(*switch) if parts & _SWITCH else None
    return Bid(**found) if parts & _BID else None
