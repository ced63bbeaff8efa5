"""Each billing period's demand peaks, measured as the utility's meter does."""

import math
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ems.grid.demand import Aims, DemandTerms, PeakKey, allowance, by_period
from ems.grid.demand_charge import Allowance, DemandCharge

_AIM = 0.999
"""A peak that is only just passed in each interval would creep up through the month."""
_UNSEEN_SHARE = 0.02


class PeakPrice(NamedTuple):
    """Import above `kw` raises a peak, at this cost for each kWh."""

    kw: float
    per_kwh: float


class _Allowances(NamedTuple):
    """Those worked out so far, with the peaks and aims that they hold for."""

    peaks_kw: dict[PeakKey, float]
    aims_kw: Aims
    found: dict[tuple[PeakKey, DemandCharge], Allowance]


class PeakMeter:
    """Sums the import over each demand interval, and keeps the highest mean of each window.

    Time with no reading counts as no import. A peak that is thought too high would give away
    savings for the rest of the month.
    """

    def __init__(self, terms: DemandTerms, zone: ZoneInfo, peaks_kw: dict[PeakKey, float]) -> None:
        self.terms, self._zone = terms, zone
        self.peaks_kw = peaks_kw
        """Replaced when it changes, as plans read it from another thread."""
        self.aims_kw: Aims = {}
        """Replaced when it changes, too."""
        self._before_kw = peaks_kw
        self._allowances = _Allowances(peaks_kw, self.aims_kw, {})
        self._start = -math.inf
        self._charges: list[tuple[PeakKey, DemandCharge]] = []
        self._kws = self._seen_s = self._highest_kw = 0.0

    def under(self, terms: DemandTerms) -> "PeakMeter":
        """Itself, unless the terms differ. A new one keeps the peaks, and counts from now."""
        if all(getattr(terms, key) == getattr(self.terms, key) for key in DemandTerms.model_fields):
            return self
        return PeakMeter(terms, self._zone, self.peaks_kw)

    def add(self, now: float, seconds: float, import_kw: float | None) -> None:
        """A reading for the time that ends now."""
        at, length = now - seconds, self.terms.demand_interval
        while at < now - 1e-6:
            self._enter(at)
            part_s = min(now, self._start + length) - at
            if import_kw is not None:
                self._kws += max(import_kw, 0.0) * part_s
                self._seen_s += part_s
            at += part_s
        self._enter(now)

    @property
    def under_way(self) -> tuple[float, float, float] | None:
        """The open interval's start, its import in kW·s, and the seconds seen of it."""
        return (self._start, self._kws, self._seen_s) if self._seen_s else None

    def resume(self, start: float, kws: float, seen_s: float) -> None:
        """Go on with an interval that was `under_way`."""
        self._enter(start)
        self._kws, self._seen_s = kws, seen_s

    def take_highest_kw(self) -> float:
        """The highest mean of the intervals that have ended since the last call, in any window."""
        highest_kw, self._highest_kw = self._highest_kw, 0.0
        return highest_kw

    def forget_latest(self) -> None:
        """The readings of this interval and the last were wrong."""
        self.peaks_kw, self._kws, self._seen_s = self._before_kw, 0.0, 0.0

    def interval_kwh(self, now: float) -> float | None:
        """Imported so far in the interval under way, unless part of it went unseen."""
        unseen_s = now - self._start - self._seen_s
        is_known = abs(unseen_s) <= _UNSEEN_SHARE * self.terms.demand_interval
        return self._kws / 3600 if is_known else None

    def allowed(
        self, key: PeakKey, charge: DemandCharge, planned_kw: dict[PeakKey, float]
    ) -> Allowance:
        """What a charge allows, with the import that a plan accepts if that is more."""
        kept = self._allowances
        if kept.peaks_kw is not self.peaks_kw or kept.aims_kw is not self.aims_kw:
            kept = self._allowances = _Allowances(self.peaks_kw, self.aims_kw, {})
        if (known := kept.found.get((key, charge))) is None:
            known = kept.found[key, charge] = allowance(key, charge, kept.peaks_kw, kept.aims_kw)
        return Allowance(max(known.kw, planned_kw.get(key, 0.0)), known.per_kw)

    def prices(
        self, now: float, planned_kw: dict[PeakKey, float], least_s: float
    ) -> list[PeakPrice]:
        """For the rest of this interval. `planned_kw` are the peaks that a plan accepts.

        What was taken above or below a peak is evened out by the interval's end, though in no less
        than `least_s`.
        """
        length, found = self.terms.demand_interval, []
        left_s = max(self._start + length - now, least_s)
        for key, charge in self._charges:
            peak_kw, per_kw = self.allowed(key, charge, planned_kw)
            spare_kws = _AIM * peak_kw * self._seen_s - self._kws
            kw = max(_AIM * peak_kw + spare_kws / left_s, 0.0)
            found.append(PeakPrice(kw, per_kw * 3600 / length))
        return found

    def billed_kw(self, charge: DemandCharge, day: date) -> float:
        """This charge's peak so far in the period of this day, or NaN before its first."""
        period = self.terms.key_of(charge, day)[:2]
        peaks_kw = [kw for key, kw in self.peaks_kw.items() if key[:2] == period]
        return charge.billed_kw(peaks_kw) if peaks_kw else math.nan

    def cost(self) -> float:
        """Of every charge and period that it has seen."""
        return sum(
            charge.cost(charge.billed_kw(peaks_kw))
            for key, peaks_kw in by_period(self.peaks_kw.items()).items()
            for charge in self.terms.demand_charges
            if charge.label == key.window
        )

    def _close_interval(self) -> None:
        mean_kw, self._before_kw = self._kws / self.terms.demand_interval, self.peaks_kw
        self._highest_kw = max(self._highest_kw, mean_kw)
        raised = {
            key: mean_kw
            for key, _ in self._charges
            if self._seen_s and mean_kw > self.peaks_kw.get(key, -1.0)
        }
        self.peaks_kw = self.peaks_kw | raised if raised else self.peaks_kw
        self._kws = self._seen_s = 0.0

    def _enter(self, when: float) -> None:
        if not -1e-3 <= when - self._start < self.terms.demand_interval - 1e-6:
            self._close_interval()
            self._start = self.terms.interval_start(when + 1e-3, self._zone)
            self._charges = self.terms.charges_in(self._start, self._zone)
