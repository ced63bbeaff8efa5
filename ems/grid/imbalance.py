"""What a plan pays for leaving the commitment: price·Σ|energy − committed energy| by the hour."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from ems.solving.statement import Figures, Statement, Symbols, previous

_WITHIN_HOUR = 0.01
"""The share of the price that a deviation costs for each hour that it waits to be made up.

Without it a correction could as well be left to the hour's last step, which has no second chance.
"""


@dataclass(frozen=True)
class ImbalanceCharge:
    """The cost of missing the committed energy, hour by hour.

    Arrays have one value for each step of a plan. `hours` is what is left of each step.
    """

    price_per_kwh: float
    hour: Array
    """The start of the hour in which the step counts."""
    committed_kw: Array
    """NaN where nothing is committed."""
    so_far_kwh: float = 0.0
    """How much more than committed the site has imported in the first hour."""

    def deviation_kw(self, import_kw: Array, hours: Array) -> Array:
        """The steady cut in import that would make each step's hour meet its commitment."""
        left = np.bincount(self._group, hours)
        return np.asarray((self._running_kwh(import_kw, hours)[self._closes] / left)[self._group])

    def cost(self, import_kw: Array, hours: Array) -> float:
        return float(self._prices(hours) @ np.abs(self._running_kwh(import_kw, hours)))

    def figures(self, hours: Array) -> Figures:
        counted, due = self._counted(hours)
        return {
            "imbalance_cost": self._prices(hours),
            "counted_hours": counted,
            "due_kwh": due,
            "same_hour": np.append(0.0, ~self._closes[:-1]),
        }

    @staticmethod
    def statement(g: cp.Expression, given: Symbols) -> Statement:
        """The deviation runs on through an hour's steps, so every plan has the same shape."""
        over, under = cp.Variable(g.size), cp.Variable(g.size)
        running = over - under
        carried = cp.multiply(given["same_hour"], previous(running))
        added = cp.multiply(given["counted_hours"], g) - given["due_kwh"]
        constraints = [over >= 0, under >= 0, running == carried + added]
        return Statement(given["imbalance_cost"] @ (over + under), constraints)

    @cached_property
    def _closes(self) -> NDArray[np.bool_]:
        return np.append(np.diff(self.hour) != 0, True)

    @cached_property
    def _group(self) -> NDArray[np.intp]:
        return np.cumsum(self._closes) - self._closes

    def _prices(self, hours: Array) -> Array:
        return self.price_per_kwh * np.where(self._closes, 1.0, _WITHIN_HOUR * hours)

    def _counted(self, hours: Array) -> tuple[Array, Array]:
        counted = hours * np.isfinite(self.committed_kw)
        due = counted * np.nan_to_num(self.committed_kw)
        due[0] -= self.so_far_kwh if counted[0] else 0.0
        return counted, due

    def _running_kwh(self, import_kw: Array, hours: Array) -> Array:
        counted, due = self._counted(hours)
        total = np.cumsum(counted * import_kw - due)
        return np.asarray(total - np.append(0.0, total[self._closes])[self._group])
