"""From a file to a curve: that of one column, or the sum of several."""

from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gateway.errors import InputError
from gateway.series.curve import Curve, Note
from gateway.series.parsing.cache import table_in
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.column_loading import ColumnLoading
from gateway.series.parsing.readings import read_clocks
from gateway.series.parsing.remarks import implied_zone
from gateway.series.parsing.values import value_columns
from gateway.series.spec import Purpose, SeriesSpec


def load_curve(path: Path, spec: SeriesSpec, purpose: Purpose) -> Curve:
    """The values before `scale`."""
    try:
        table = table_in(path, spec.sheet, spec.encoding)
        own = ZoneInfo(spec.timezone) if spec.timezone else implied_zone(table) or purpose.zone
        readings = read_clocks(table, spec.time_column, spec.date_order, own)
        loadings = [
            ColumnLoading(table, readings, column, own, spec, purpose)
            for column in value_columns(table, readings, spec)
        ]
        return _sum(loadings) if len(loadings) > 1 else loadings[0].curve()
    except Unreadable as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        pass  # Told of below, once the arrays are freed.
    raise InputError(
        f"{path}: there is too little memory to read it; export a shorter span or fewer columns"
    )


def _sum(loadings: list[ColumnLoading]) -> Curve:
    """Each column is read on its own, since it may have its own unit, gaps and resets."""
    first, units = loadings[0], [one.source.unit for one in loadings]
    is_converted = first.quantity and None not in units
    if len(set(units)) > 1 and not (is_converted or first.spec.unit):
        names = " and ".join(str(one.source.column) for one in loadings)
        raise Unreadable(f"{names} do not name one unit; set `unit`, or sum other columns")
    if not first.spec.cumulative and all(
        np.array_equal(one.timeline.times, first.timeline.times) for one in loadings
    ):
        # Tariff registers take turns, and the idle one may be left blank.
        filled = np.sum([~np.isnan(one.values) for one in loadings], axis=0)
        if np.mean(filled[filled > 0] == len(loadings)) < 0.5:
            for one in loadings:
                one.values[np.isnan(one.values) & (filled > 0)] = 0
            first.notes.append(Note("sum", "a blank beside a value counts as zero in the sum"))
    curves = [one.curve() for one in loadings]
    start, end = max(c.edges[0] for c in curves), min(c.edges[-1] for c in curves)
    edges = np.unique(np.concatenate([c.edges for c in curves]).clip(start, end))
    values = np.sum([c.means(edges) for c in curves], axis=0) if start < end else np.empty(0)
    if np.isnan(values).all():
        raise Unreadable("the columns of the sum have no time in common; name others")
    others = "".join(f"{one.source.column} plus " for one in loadings[:-1])
    notes = tuple(dict.fromkeys(note for curve in curves for note in curve.notes))
    return Curve(
        edges, values, notes, others + curves[-1].description, first.table.ends_in_line_end
    )
