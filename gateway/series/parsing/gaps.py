"""From rows to an unbroken curve. Short gaps and a PV logger's nights are filled, and noted."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ems.duration import show_length
from ems.horizon import Array
from gateway.series.curve import Curve, Note, show_time
from gateway.series.parsing.screening import hours_of_day, is_deep_night
from gateway.series.parsing.spacing import Spacing

_LONGEST_NIGHT_S = 20 * 3600
_DARKEST_HOUR = 1
_TWILIGHT_SHARE = 0.15
_MOST_NOTES = 5000


def fill_gaps(
    spacing: Spacing, values: Array, max_gap: float, is_solar: bool, zone: ZoneInfo
) -> Curve:
    """At least one of the values must be known."""
    known = ~np.isnan(values)
    # Most long files have nothing to fill, and the rest of this would copy them several times.
    if known.all() and not is_solar and np.array_equal(spacing.starts[1:], spacing.ends[:-1]):
        return Curve(np.append(spacing.starts, spacing.ends[-1]), values)
    starts, ends, values = spacing.starts[known], spacing.ends[known], values[known]
    twilight = _TWILIGHT_SHARE * np.abs(values).max() if is_solar else -np.inf
    dim = np.abs(values) <= twilight

    # Gap n comes before value n, and one more follows the last value.
    first, last = spacing.starts[0], spacing.ends[-1]
    dawn, dusk = _midnight(starts[0], zone, 0), _midnight(ends[-1] - 1, zone, 1)
    skips_nights = is_solar and not is_deep_night(spacing.starts, zone).any()
    if skips_nights and dim[0] and starts[0] - dawn < _LONGEST_NIGHT_S / 2:
        first = dawn
    if skips_nights and dim[-1] and dusk - ends[-1] < _LONGEST_NIGHT_S / 2:
        last = dusk
    opens, closes = np.append(first, ends), np.append(starts, last)
    lengths = closes - opens
    is_outer = np.zeros(len(lengths), bool)
    is_outer[[0, -1]] = True
    over_night = (_DARKEST_HOUR - hours_of_day(opens, zone)) % 24 * 3600 < lengths
    over_night[[0, -1]] = skips_nights and first == dawn, skips_nights and last == dusk
    is_night = np.append(True, dim) & np.append(dim, True) & over_night & (lengths > 0)
    is_night &= lengths <= _LONGEST_NIGHT_S
    is_short = ~is_night & (lengths <= max_gap)
    fills = np.select([is_night, is_short], [0.0, np.append(values[0], values)], np.nan)
    # Blank rows at either end, as for prices that are not yet published, are not part of the span.
    exists = (lengths > 0) & ~(is_outer & np.isnan(fills))

    notes = []
    if nights := np.count_nonzero(is_night):
        notes.append(Note("nights", f"nights with no rows count as zero, as for PV: {nights}"))
    gaps = np.flatnonzero(exists & ~is_night)
    for gap in gaps[np.argsort(is_short[gaps], kind="stable")][:_MOST_NOTES]:
        span = f"no values for {show_length(lengths[gap])} from {show_time(opens[gap], zone)}"
        kind, outcome = "gaps left open", f"more than the {show_length(max_gap)} that is filled"
        if is_short[gap]:
            kind, outcome = "gaps filled", f"filled with the value {'before' if gap else 'after'}"
        notes.append(Note(kind, f"{span}: {outcome}", opens[gap], closes[gap]))
    if len(gaps) > _MOST_NOTES:
        notes.append(Note("gaps", f"it has {len(gaps)} gaps in all"))

    edges = np.insert(starts, np.flatnonzero(exists), opens[exists])
    levels = np.insert(values, np.flatnonzero(exists), fills[exists])
    return Curve(np.append(edges, closes[-1] if exists[-1] else ends[-1]), levels, tuple(notes))


def _midnight(when: float, zone: ZoneInfo, days_on: int) -> float:
    day = datetime.fromtimestamp(when, zone).date() + timedelta(days=days_on)
    return datetime.combine(day, time(), zone).timestamp()
