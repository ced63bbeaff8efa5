"""An exchange that the grid's operator has asked for, and what a plan pays for missing it."""

from dataclasses import dataclass
from typing import Self

import cvxpy as cp
import numpy as np

from ems.horizon import Array
from ems.quantity import ANY_PRICE
from ems.solving.statement import Figures, Statement, Symbols

_PRICE = 30.0
"""As a multiple of the dearest purchase, so that no trade or fuel outweighs a setpoint."""


@dataclass(frozen=True)
class ExchangeSetpoint:
    """The wanted import in each step, or NaN, and the price of each kWh away from it.

    It is a price and not a limit, so a plan breaks no limit in one step to come nearer in another.
    """

    import_kw: Array
    price_per_kwh: float

    @classmethod
    def of(cls, import_kw: Array, buy_price: Array) -> Self | None:
        if np.isnan(import_kw).all():
            return None
        # A floor, since fuel is no cheaper on a day when the tariff is next to nothing.
        return cls(import_kw, _PRICE * max(float(np.abs(buy_price).max()), ANY_PRICE))

    def cost(self, import_kw: Array, hours: Array) -> float:
        return self.price_per_kwh * float(np.nansum(np.abs(import_kw - self.import_kw) * hours))

    def figures(self, hours: Array) -> Figures:
        return {
            "has_setpoint": np.isfinite(self.import_kw).astype(float),
            "setpoint_kw": np.nan_to_num(self.import_kw),
            "setpoint_cost": self.price_per_kwh * hours,
        }

    @staticmethod
    def statement(g: cp.Expression, given: Symbols) -> Statement:
        missed = cp.Variable(g.size)
        away = cp.multiply(given["has_setpoint"], g) - given["setpoint_kw"]
        return Statement(given["setpoint_cost"] @ missed, [missed >= away, missed >= -away])
