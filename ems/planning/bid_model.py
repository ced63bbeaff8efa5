"""A device's model for one plan, as the coordinator states it from a bid."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ems.horizon import Array, Horizon
from ems.planning.bid import Bid, Store
from ems.planning.model import Model
from ems.planning.on_off import OnOffModel
from ems.planning.power_range import range_statement
from ems.planning.store import (
    hedge_figures,
    limit_ratio,
    storage_repair,
    storage_statement,
)
from ems.solving.statement import Figures, Repair, Statement, Symbols

_ROUNDING = 2e-6
"""In hours at the device's size: room for the 32-bit floats in which a bid travels."""


class BidModel(Model):
    """The convex problem that a bid describes. `is_loop` is false for a single plan."""

    def __init__(self, bid: Bid, horizon: Horizon, size_kw: float, is_loop: bool) -> None:
        self._bid, hours = bid, horizon.hours_left(bid.elapsed_s)
        self.rating_kva, self.kvar_per_kw = bid.rating_kva or None, bid.kvar_per_kw
        figures: Figures = {"low": bid.low_kw, "high": bid.high_kw, "slope": bid.price * hours}
        figures["square_cost"] = bid.square_price * hours
        if np.isfinite(bid.ramp_kw) and horizon.steps > 1:
            figures["ramp"] = bid.ramp_kw
        if bid.switch and bid.first_kw:
            figures["first"] = bid.first_kw
        if bid.store:
            figures |= _store_figures(bid, bid.store, hours, _ROUNDING * size_kw)
        on_off = bid.switch and OnOffModel(bid.switch, horizon, bid.elapsed_s, is_loop)
        super().__init__(_statement, figures, horizon.steps, size_kw, bid.weight, on_off)

    @property
    def range_kw(self) -> tuple[Array, Array]:
        return self._bid.low_kw, self._bid.high_kw

    def _repair(self, solution: Mapping[str, Array]) -> Repair | None:
        if (store := self._bid.store) is None:
            return None
        low, high = self.range_kw
        capacity_kwh = float(store.ceiling_kwh.max())
        return storage_repair(solution, self.figures, capacity_kwh, (low.min(), high.max()))


def _store_figures(bid: Bid, store: Store, hours: Array, room_kwh: float) -> Figures:
    figures: Figures = {
        "charge_limit": np.maximum(-bid.low_kw, 0),
        "discharge_limit": np.maximum(bid.high_kw, 0),
        "gain": store.gain_h,
        "drain": store.gain_h * store.loss,
        "keep": store.keep,
        "start": store.inflow_kwh,
        "wanted": store.wanted_kwh,
        "allowed": store.allowed_kwh,
        "floor": store.floor_kwh - room_kwh,
        "ceiling": store.ceiling_kwh + room_kwh,
        "throughput_cost": store.wear_price * hours,
    }
    if store.below_price.any() or store.above_price.any():
        figures |= hedge_figures(store.aim_kwh, store.below_price, store.above_price)
    if store.level_price:
        figures["level_cost"] = store.level_price * hours
    return figures | limit_ratio(bid.low_kw, bid.high_kw, store.loss)


def _statement(p: cp.Variable, given: Symbols) -> Statement:
    stated = range_statement(p, given)
    if "keep" in given:
        stored, level = storage_statement(p, given)
        stated += stored
        if "level_cost" in given:
            stated.cost += given["level_cost"] @ cp.square(level)
    return stated
