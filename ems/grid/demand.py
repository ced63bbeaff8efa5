"""Demand charges: a price on a billing period's highest mean import over a demand interval."""

import calendar
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, field_validator

from ems.duration import Duration
from ems.grid.demand_charge import Allowance, DemandCharge
from ems.horizon import Array, Horizon
from ems.solving.statement import Figures, Statement, Symbols, previous
from ems.strict import STRICT


class PeakKey(NamedTuple):
    """Which peak: that of one charge, by its label, in the billing period that starts this day."""

    month: date
    window: str
    day: date | None = None
    """Given where the mean of several days' peaks is billed."""

    @classmethod
    def parse(cls, month: str, window: str, day: str | None = None) -> "PeakKey":
        """From stored dates. Raises TypeError or ValueError if they are none."""
        return cls(date.fromisoformat(month), window, date.fromisoformat(day) if day else None)

    @property
    def period(self) -> "PeakKey":
        """The key of the whole period."""
        return PeakKey(self.month, self.window)


Aims: TypeAlias = Mapping[tuple[PeakKey, DemandCharge], float]
"""By period and charge: the billed peak in kW that control aims at."""


def allowance(
    key: PeakKey, charge: DemandCharge, peaks_kw: Mapping[PeakKey, float], aims_kw: Aims
) -> Allowance:
    """What this charge allows under this key, after these peaks."""
    others_kw = [kw for one, kw in peaks_kw.items() if one != key and one[:2] == key[:2]]
    return charge.allowance(peaks_kw.get(key, 0.0), others_kw, aims_kw.get((key.period, charge), 0))


def by_period(peaks_kw: Iterable[tuple[PeakKey, float]]) -> dict[PeakKey, list[float]]:
    """The peaks of each period's days, or its one peak."""
    found: dict[PeakKey, list[float]] = {}
    for key, kw in peaks_kw:
        found.setdefault(key.period, []).append(kw)
    return found


class Peak(NamedTuple):
    """One peak of one demand charge in a plan."""

    key: PeakKey
    charge: DemandCharge
    per_kw: float
    standing_kw: float
    """What is paid for anyway: the floor, the peak so far, or the one that is aimed at."""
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
        means = self._means_kw(import_kw)
        return np.array([means[one.counts].max(initial=one.standing_kw) for one in self.peaks])

    def inside(self, peak: Peak) -> NDArray[np.bool_]:
        """The steps whose import counts towards this peak."""
        return np.isin(self._first_of_interval, self._first_of_interval[peak.counts])

    def bill(self, import_kw: Array, charges: Iterable[DemandCharge]) -> float:
        """What these charges bill for periods that hold nothing but this import."""
        return sum(
            one.cost(kw) for one in charges for kw in self.billed_kw(import_kw, one).values()
        )

    def billed_kw(self, import_kw: Array, charge: DemandCharge) -> dict[PeakKey, float]:
        """This charge's peak in each period, if that holds nothing but this import."""
        means, own = self._means_kw(import_kw), (one for one in self.peaks if one.charge == charge)
        periods = by_period((one.key, float(means[one.counts].max(initial=0))) for one in own)
        return {period: charge.billed_kw(peaks_kw) for period, peaks_kw in periods.items()}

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

    def _means_kw(self, import_kw: Array) -> Array:
        """By step: what its demand interval's mean has gathered by its end."""
        added = self._added_kw + self.share * import_kw
        total = np.cumsum(added)
        return np.asarray(total - (total - added)[self._first_of_interval])

    @cached_property
    def _added_kw(self) -> Array:
        return np.append(self.so_far_kw, np.zeros(self.share.size - 1))

    @cached_property
    def _first_of_interval(self) -> NDArray[np.intp]:
        return np.maximum.accumulate(np.where(self.continues, 0, np.arange(self.share.size)))


DemandLayout: TypeAlias = Callable[[Horizon, float], DemandCost | None]
"""Gives the demand cost of a horizon, of which so many seconds have elapsed."""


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
        middle = datetime.fromtimestamp(start + self.demand_interval / 2, zone)
        counting = (one for one in self.demand_charges if one.is_priced and one.holds(middle))
        return [(self.key_of(one, middle.date()), one) for one in counting]

    def key_of(self, charge: DemandCharge, day: date) -> PeakKey:
        """The peak of this charge that this day adds to. A year begins with January's bill."""
        first = self.billing_month(day)
        if charge.period == "year":
            first = date(first.year, 1, self.billing_day)
        return PeakKey(first, charge.label, day if charge.highest_days > 1 else None)

    def period_end(self, key: PeakKey, charge: DemandCharge) -> date:
        """The first day of the period after this one."""
        within_next = timedelta(days=370 if charge.period == "year" else 40)
        return self.billing_month(key.month + within_next)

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
                        peaks[key, charge] = self._peak(key, charge, hours < 0, peaks_kw, {})
                    peaks[key, charge].counts[step] = True
        if not peaks:
            return None
        return DemandCost([*peaks.values()], 1.0 * continues, hours / spans[interval], so_far_kw)

    def aiming(
        self, demand: DemandCost, aims_kw: Aims, peaks_kw: Mapping[PeakKey, float] = {}
    ) -> DemandCost:
        """The same cost, with nothing to pay up to these aims."""
        peaks = [self._peak(*one[:2], one.counts, peaks_kw, aims_kw) for one in demand.peaks]
        return replace(demand, peaks=peaks)

    def _peak(
        self,
        key: PeakKey,
        charge: DemandCharge,
        counts: NDArray[np.bool_],
        peaks_kw: Mapping[PeakKey, float],
        aims_kw: Aims,
    ) -> Peak:
        kw, per_kw = allowance(key, charge, peaks_kw, aims_kw)
        return Peak(key, charge, per_kw * self.demand_charges.count(charge), kw, counts)
