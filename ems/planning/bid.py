"""A bid: all that a controller tells the coordinator so that machines can be committed.

Arrays have a value for each step. Power delivered into the site is positive.
"""

import math
from typing import NamedTuple

import numpy as np

from ems.horizon import Array


class Store(NamedTuple):
    """An envelope of energy, such as a battery's charge or what a pump has taken, in kWh.

    In each step, level = keep·(level before) + inflow + gain·(kW taken − loss·kW delivered).
    """

    keep: Array
    inflow_kwh: Array
    gain_h: Array
    floor_kwh: Array
    ceiling_kwh: Array
    wanted_kwh: Array
    """The least level, unless the site cannot keep its limits otherwise."""
    allowed_kwh: Array
    """The highest level, unless the site cannot keep its limits otherwise."""
    aim_kwh: Array
    below_price: Array
    """What each kWh of level up to `aim_kwh` earns."""
    above_price: Array
    """What each kWh above it earns, which is no more."""
    loss: float = 1.0
    """The kWh that it must take to deliver one."""
    wear_price: float = 0.0
    """Per kWh taken or delivered."""
    level_price: float = 0.0
    """Per kWh² of level, for each hour."""


class Switch(NamedTuple):
    """The terms of a machine: a device that is off, or on at a least power or more."""

    way: float
    """1 if it delivers power while it is on, and -1 if it takes it."""
    least_kw: float
    most_kw: float
    reverse_kw: float
    """The most that it gives the other way while it is off."""
    was_on: float
    """1 if it is on as the plan begins, and otherwise 0."""
    off_steps: float
    """The number of first steps in which it must be off."""
    on_steps: float
    """The number of steps after those in which it must be on."""
    min_run_s: float
    min_off_s: float
    hourly_price: float
    start_price: float


class Bid(NamedTuple):
    """A device's range of power and its prices, with its store and its switch if it has them."""

    low_kw: Array
    high_kw: Array
    price: Array
    """Per kWh delivered."""
    square_price: float = 0.0
    """Per kW² delivered, for each hour."""
    ramp_kw: float = math.inf
    """The largest change from one step to the next, except at a start or a stop."""
    first_kw: float = 0.0
    """With a ramp, the least power in the first step of a machine that does not stop."""
    rating_kva: float = 0.0
    """Zero if its reactive power follows its active power, by `kvar_per_kw`."""
    kvar_per_kw: float = 0.0
    weight: float = 1.0
    """The site's factor on all of its prices."""
    elapsed_s: float = 0.0
    """How much of the first step was over when it measured its state."""
    store: Store | None = None
    switch: Switch | None = None


_SIGNED = {"low_kw", "high_kw", "price", "kvar_per_kw", "way", "hourly_price"}
_SIGNED |= {"aim_kwh", "below_price", "above_price"}
_SIGNED |= {"inflow_kwh", "floor_kwh", "ceiling_kwh", "wanted_kwh", "allowed_kwh"}
_ENDLESS = {"floor_kwh": -1, "wanted_kwh": -1, "ceiling_kwh": 1, "allowed_kwh": 1, "ramp_kw": 1}
"""The terms that may be infinite, with the sign of that."""
_LARGEST = 1e12


def terms(bid: Bid) -> dict[str, Array | float]:
    """Every number of a bid, its store's and its switch's included, by the name of its field."""
    found = bid._asdict()
    for part in found.pop("store"), found.pop("switch"):
        found |= part._asdict() if part else {}
    return found


def is_well_formed(bid: Bid, steps: int) -> bool:
    """Whether each term has its shape and its sign, so that a problem can be stated from them."""
    for name, value in terms(bid).items():
        is_sized = (np.abs(value) < _LARGEST) | (value == _ENDLESS.get(name, math.nan) * math.inf)
        has_sign = name in _SIGNED or np.all(value >= 0)
        if not (np.shape(value) == (steps,) * (name in BY_STEP) and is_sized.all() and has_sign):
            return False
    if bid.store and np.any(bid.store.below_price < bid.store.above_price):
        return False
    if switch := bid.switch:
        return abs(switch.way) == 1 and switch.was_on in (0, 1) and switch.most_kw > 0
    return True


BY_STEP = frozenset(
    name for part in (Bid, Store) for name, kind in part.__annotations__.items() if kind is Array
)
"""The terms that have a value for each step."""
