"""The reserve against forecast error: a margin inside the grid's limits, which costs to use."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ems.horizon import Array, Horizon
from ems.solving.statement import Figures, Statement, Symbols

_ERRORS = 1.0
"""The margin, in root-mean-square errors of the forecast."""
_LEAD_S = 7200.0
"""The time in which a forecast's error grows to most of its size."""


def margin_kw(errors_kw: Array, horizon: Horizon) -> Array:
    """From independent errors, by source and step. The step under way is measured, and has none."""
    grown = -np.expm1(-(horizon.edges[:-1] - horizon.start) / _LEAD_S)
    return np.asarray(_ERRORS * np.sqrt((errors_kw**2).sum(axis=0)) * grown)


@dataclass(frozen=True)
class Reserve:
    """The band of import that leaves the margin free, and the price of each kWh outside it.

    It is a price and not a limit, so it never leaves a site without a plan.
    """

    low_kw: Array
    high_kw: Array
    price_per_kwh: float

    def cost(self, import_kw: Array, hours: Array) -> float:
        used = np.maximum(np.maximum(import_kw - self.high_kw, self.low_kw - import_kw), 0)
        return self.price_per_kwh * float(used @ hours)

    def figures(self, hours: Array) -> Figures:
        band: Figures = {"reserve_low": self.low_kw, "reserve_high": self.high_kw}
        return band | {"reserve_cost": self.price_per_kwh * hours}

    @staticmethod
    def statement(g: cp.Expression, given: Symbols) -> Statement:
        used = cp.Variable(g.size)
        constraints = [
            used >= 0,
            used >= g - given["reserve_high"],
            used >= given["reserve_low"] - g,
        ]
        return Statement(given["reserve_cost"] @ used, constraints)
