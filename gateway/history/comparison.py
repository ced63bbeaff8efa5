"""What dergate saved against the two yardsticks: in a span, and on its months' demand charges."""

from typing import Any

import numpy as np

from ems.horizon import Array
from gateway.history.columns import COSTS, DEMAND, PUT_OFF_COST, RULE, UNCONTROLLED
from gateway.history.totals import Totals
from gateway.state.steps import Key

REAL, YARDSTICKS = "dergate", (UNCONTROLLED, RULE)
_GAINS: dict[str, Key] = {REAL: ("site", "stored_gain_kwh"), RULE: (RULE, "stored_gain_kwh")}


class Comparison:
    """The three runs in each part of a span. NaN is a figure that the history lacks."""

    def __init__(self, parts: Totals, is_charged: bool) -> None:
        self._parts, self._is_charged, whole = parts, is_charged, parts.whole()
        self._worth = max((whole["grid", "buy_price"] + whole["grid", "sell_price"]) / 2, 0.0)

    def demand(self, run: str) -> Array:
        """The part of a run's cost that raised the month's demand charges."""
        parts, key = self._parts, DEMAND if run == REAL else (run, "demand")
        if not self._is_charged:
            return np.zeros(parts.seconds.size)
        # Rows of an earlier release hold an estimate's demand charges only within its cost.
        return np.where(parts.known_s(key) < parts.seconds - 1e-3, np.nan, parts.column(key))

    def like_for_like(self, run: str) -> Array:
        """A run's cost for the energy that was really taken, without demand charges."""
        put_off = np.nan_to_num(self._parts.column(PUT_OFF_COST)) * (run != REAL)
        return self._cost(run) - self.demand(run) - put_off

    def saving(self, yardstick: str) -> Array:
        """What dergate saved without demand charges, with the batteries' energy valued."""
        gained = self._worth * (self._gain_kwh(REAL) - self._gain_kwh(yardstick))
        return self.like_for_like(yardstick) - self.like_for_like(REAL) + gained

    def total(self, values: Array) -> float | None:
        """The sum over the recorded parts, or None if it is unknown in one."""
        total = float(values[self._parts.seconds > 0].sum())
        return None if np.isnan(total) else total

    def figures(self, months: "Comparison | None", is_whole_months: bool) -> dict[str, Any]:
        """The `comparison` of /history.json. `months` are the billing months around the span."""
        whole, runs = self._parts.whole(), dict[str, Any]()
        for run in *YARDSTICKS, REAL:
            cost, kwh = (float(np.nansum(one)) for one in (self._cost(run), self._gain_kwh(run)))
            runs[run] = {
                "cost": cost,
                "stored_gain_kwh": kwh,
                "bill": cost - kwh * self._worth,
                "demand": self.total(self.demand(run)),
                "months_demand": months.total(months.demand(run)) if months else 0.0,
            }
        real = runs[REAL]
        real |= {"put_off_kwh": whole["site", "put_off_kwh"], "put_off_cost": whole[PUT_OFF_COST]}
        real["bill"] += real["put_off_cost"]
        for run in YARDSTICKS:
            own, saving = runs[run], self.total(self.saving(run))
            own["saving"] = (
                own["bill"] - real["bill"] if saving is None and is_whole_months else saving
            )
            is_known = own["months_demand"] is not None
            own["demand_saving"] = (
                own["months_demand"] - real["months_demand"] if is_known else None
            )
        return {"stored_worth_per_kwh": self._worth, **runs}

    def _cost(self, run: str) -> Array:
        """Only dergate commits, so its imbalance is left out."""
        keys = [("costs", n) for n in COSTS if n != "imbalance"] if run == REAL else [(run, "cost")]
        return np.asarray(np.sum([self._parts.column(key) for key in keys], axis=0))

    def _gain_kwh(self, run: str) -> Array:
        parts = self._parts
        return parts.column(_GAINS[run]) if run in _GAINS else np.zeros(parts.seconds.size)
