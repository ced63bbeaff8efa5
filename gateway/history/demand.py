"""The demand charges and the peak of the billing months that a span touches."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ems.commitment.hours import day_of
from gateway.history.columns import CHARGES, DEMAND, PEAK
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.history.totals import Totals
from gateway.state.steps import Step, keys_of, values_of

_LONGEST_MONTH_S = 31 * 86400 + 3600


class Months(NamedTuple):
    """Whole billing months: their totals, and for each that was recorded its demand charges."""

    totals: Totals
    charges: list[dict[str, Any]]


def is_charged(span: Span, parts: Totals) -> bool:
    """Whether the site has demand charges, or had any in these parts of the span."""
    totals = parts.totals()
    has_any = any(key[0] == CHARGES for key in totals) or totals[DEMAND] > 0
    return has_any or any(charge.is_priced for charge in span.site.grid.demand_charges)


def billing_months(history: HistoryRecorder, span: Span) -> Months:
    """Those that the span touches, each from its first day to its last."""
    site, months = span.site, span.whole_months()
    totals, found = Totals(months.month_edges()), []
    for place, (start, end) in enumerate(pairwise(totals.edges)):
        latest: list[Step] = []
        for day in Span(site, start, end).days():
            totals.add(steps := history.steps(*day))
            latest = steps or latest
        if latest:
            month, cost = day_of(start, site.zone), float(totals.column(DEMAND)[place])
            found.append({"month": str(month), "cost": cost, "charges": _charges(latest)})
    return Months(totals, found)


def _charges(steps: list[Step]) -> list[dict[str, Any]]:
    """As they stood in the last of these steps. A window that is yet to come has no peak."""
    last = max(step.start for step in steps)
    totals, found = Totals.by_step([one for one in steps if one.start == last]).totals(), []
    for window in dict.fromkeys(key[1] for key in totals if key[0] == CHARGES):
        kw, floor_kw, per_kw = (
            totals[CHARGES, window, n] for n in ("peak_kw", "floor_kw", "per_kw")
        )
        is_tiered = (CHARGES, window, "tier_price") in totals
        price = totals[CHARGES, window, "tier_price"] if is_tiered else per_kw * max(kw, floor_kw)
        cost, peak_kw = (0.0, None) if math.isnan(kw) else (price, kw)
        terms = {"window": window, "per_kw": None if is_tiered else per_kw, "floor_kw": floor_kw}
        found.append({**terms, "peak_kw": peak_kw, "cost": cost})
    return found


def peak(history: HistoryRecorder, span: Span, parts: Totals) -> dict[str, Any] | None:
    """Of the billing month in which the span ends, or of the whole of a longer span."""
    site, month = span.site, None
    if span.end - span.start <= _LONGEST_MONTH_S:
        last_day = max(min(span.last_day, day_of(history.now, site.zone)), span.first_day)
        span = Span.of_period(site, "month", last_day)
        month = span.first_day.isoformat()
    else:
        highest = int(np.nan_to_num(parts.columns()[PEAK]).argmax())
        span = Span(site, parts.edges[highest], parts.edges[highest + 1])
    kw, at = max(
        (found for day in span.days() for found in _peaks(history.steps(*day))), default=(0, 0)
    )
    return (
        {"kw": kw, "at": at, "month": month, "mean_of_s": site.grid.demand_interval} if kw else None
    )


def _peaks(steps: list[Step]) -> Iterator[tuple[float, float]]:
    for layout in {step.layout for step in steps}:
        alike = [step for step in steps if step.layout == layout]
        peaks_kw = np.nan_to_num(values_of(alike)[:, keys_of(layout).index(PEAK)], posinf=0.0)
        yield float(peaks_kw.max()), alike[peaks_kw.argmax()].start
