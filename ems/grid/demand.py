"""Demand charges: a price on the billing month's highest mean import over a demand interval."""

import calendar
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, field_validator

from ems.clock_window import ClockWindow
from ems.duration import Duration
from ems.horizon import Array, Horizon
from ems.solving.statement import Figures, Statement, Symbols, previous
from ems.strict import STRICT


class DemandCharge(ClockWindow):
    """One entry of `demand_charges`."""

    per_kw: float = Field(ge=0)
    floor_kw: float = Field(0.0, ge=0)


class PeakKey(NamedTuple):
    """Which peak: that of one window, by its label, in the billing month that starts this day."""

    month: date
    window: str


class Peak(NamedTuple):
    """One demand charge in one billing month of a plan."""

    key: PeakKey
    per_kw: float
    standing_kw: float
    """What is paid for already: the floor, or the peak so far."""
    counts: NDArray[np.bool_]
    """The steps that end a demand interval inside its window."""


@dataclass(frozen=True)
class DemandCost:
    """What one plan's import costs in demand charges. Arrays have a value for each step."""

    peaks: list[Peak]
    continues: Array
    """1 where a step is in the same demand interval as the one before."""
    share: Array
    """The step's weight in the mean of its interval."""
    so_far_kw: float = 0.0
    """What the first interval's mean has gathered before the plan."""

    def levels_kw(self, import_kw: Array) -> Array:
        """Each of the peaks under this import."""
        added = self._added_kw + self.share * import_kw
        total = np.cumsum(added)
        means = total - (total - added)[self._first_of_interval]
        return np.array([means[one.counts].max(initial=one.standing_kw) for one in self.peaks])

    def cost(self, import_kw: Array, hours: Array) -> float:
        return float(self.levels_kw(import_kw) @ [one.per_kw for one in self.peaks])

    @property
    def standing_cost(self) -> float:
        """The part that no plan can avoid."""
        return sum(one.per_kw * one.standing_kw for one in self.peaks)

    def figures(self, hours: Array) -> Figures:
        free = [np.where(one.counts, one.standing_kw, np.inf) for one in self.peaks]
        return {
            "peak_cost": np.array([one.per_kw for one in self.peaks]),
            "paid_for": np.concatenate(free),
            "same_interval": self.continues,
            "interval_share": self.share,
            "interval_added": self._added_kw,
        }

    @staticmethod
    def statement(g: cp.Expression, given: Symbols) -> Statement:
        mean, raised = cp.Variable(g.size), cp.Variable(given["peak_cost"].size)
        added = cp.multiply(given["interval_share"], g) + given["interval_added"]
        excess = cp.hstack([mean - raised[number] for number in range(raised.size)])
        constraints = [
            mean == cp.multiply(given["same_interval"], previous(mean)) + added,
            raised >= 0,
            excess <= given["paid_for"],
        ]
        return Statement(given["peak_cost"] @ raised, constraints)

    @cached_property
    def _added_kw(self) -> Array:
        return np.append(self.so_far_kw, np.zeros(self.share.size - 1))

    @cached_property
    def _first_of_interval(self) -> NDArray[np.intp]:
        return np.maximum.accumulate(np.where(self.continues, 0, np.arange(self.share.size)))


class DemandTerms(BaseModel):
    """The keys of `[grid]` that say how demand is billed."""

    model_config = STRICT

    demand_charges: list[DemandCharge] = Field([], max_length=24)
    demand_interval: Duration = 900.0
    billing_day: int = Field(1, ge=1, le=31)
    """A month without this day is billed on its last."""

    @field_validator("demand_interval")
    @classmethod
    def _divides_an_hour(cls, seconds: float) -> float:
        if seconds < 60 or 3600 % seconds:
            raise ValueError('must divide an hour, as "5min", "15min", "30min" and "1h" do')
        return seconds

    def interval_start(self, when: float, zone: ZoneInfo) -> float:
        """Intervals keep to the local clock."""
        offset = datetime.fromtimestamp(when, zone).utcoffset() or timedelta()
        return when - (when + offset.total_seconds()) % self.demand_interval

    def charges_in(self, start: float, zone: ZoneInfo) -> list[tuple[PeakKey, DemandCharge]]:
        """Those for which the interval that starts then counts."""
        local = datetime.fromtimestamp(start + self.demand_interval / 2, zone)
        month = self.billing_month(local.date())
        counting = (one for one in self.demand_charges if one.per_kw and one.holds(local))
        return [(PeakKey(month, one.label), one) for one in counting]

    def billing_month(self, day: date) -> date:
        """The billing day on or before this day."""

        def in_month_of(some: date) -> date:
            return some.replace(
                day=min(self.billing_day, calendar.monthrange(*some.timetuple()[:2])[1])
            )

        billed = in_month_of(day)
        return billed if billed <= day else in_month_of(day.replace(day=1) - timedelta(days=1))

    def demand_cost(
        self,
        horizon: Horizon,
        elapsed_s: float = 0.0,
        peaks_kw: Mapping[PeakKey, float] = {},
        interval_kwh: float | None = None,
    ) -> DemandCost | None:
        """`interval_kwh` has been imported in the interval under way, if that is known."""
        if not self.demand_charges:
            return None
        length, edges, hours = self.demand_interval, horizon.edges, horizon.hours_left(elapsed_s)
        edges[0] += elapsed_s
        starts = np.array([self.interval_start(edge, horizon.zone) for edge in edges[:-1].tolist()])
        continues = np.append(False, np.diff(starts) < 1) & (horizon.step_s < length)
        interval = np.cumsum(~continues) - 1
        spans = np.bincount(interval, hours)
        so_far_kw = 0.0
        if interval_kwh is not None and edges[1] <= starts[0] + length + 1e-3:
            spans[0] += (edges[0] - starts[0]) / 3600
            so_far_kw = interval_kwh / spans[0]
        peaks: dict[tuple[PeakKey, DemandCharge], Peak] = {}
        for step in np.flatnonzero(~np.append(continues[1:], False)).tolist():
            for start in np.arange(starts[step], edges[step + 1] - 1e-3, length).tolist():
                for key, charge in self.charges_in(start, horizon.zone):
                    if (key, charge) not in peaks:
                        standing_kw = max(charge.floor_kw, peaks_kw.get(key, 0.0))
                        per_kw = charge.per_kw * self.demand_charges.count(charge)
                        peaks[key, charge] = Peak(key, per_kw, standing_kw, hours < 0)
                    peaks[key, charge].counts[step] = True
        if not peaks:
            return None
        return DemandCost([*peaks.values()], 1.0 * continues, hours / spans[interval], so_far_kw)
