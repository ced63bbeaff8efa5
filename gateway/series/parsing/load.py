"""From a file to a curve: that of one column, or the sum of several."""

from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gateway.errors import InputError
from gateway.series.curve import Curve
from gateway.series.parsing.cache import table_in
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.column_loading import ColumnLoading
from gateway.series.parsing.readings import read_clocks
from gateway.series.parsing.registers import zero_idle
from gateway.series.parsing.remarks import is_pvgis
from gateway.series.parsing.values import value_columns
from gateway.series.spec import Purpose, SeriesSpec


def load_curve(path: Path, spec: SeriesSpec, purpose: Purpose) -> Curve:
    """The values before `scale`."""
    try:
        table = table_in(path, spec.sheet, spec.encoding)
        # PVGIS always writes UTC, and never says so.
        zone = spec.timezone or ("UTC" if is_pvgis(table) else purpose.zone.key)
        readings = read_clocks(table, spec.time_column, spec.date_order, ZoneInfo(zone))
        columns = value_columns(readings, spec)
        loadings = [ColumnLoading(readings, column, spec, purpose) for column in columns]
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
    first, units = loadings[0], [one.unit for one in loadings]
    is_converted = first.quantity and None not in units
    if len(set(units)) > 1 and not is_converted:
        names = " and ".join(str(one.column) for one in loadings)
        raise Unreadable(f"{names} do not name one unit; set `unit`, or sum other columns")
    if not first.spec.cumulative and all(
        np.array_equal(one.timeline.times, first.timeline.times) for one in loadings
    ):
        columns = np.array([one.values for one in loadings])
        first.notes += zero_idle(columns)
        for one, column in zip(loadings, columns, strict=True):
            one.values = column
    curves = [one.curve() for one in loadings]
    start, end = max(c.edges[0] for c in curves), min(c.edges[-1] for c in curves)
    edges = np.unique(np.concatenate([c.edges for c in curves]).clip(start, end))
    values = np.sum([c.means(edges) for c in curves], axis=0) if start < end else np.empty(0)
    if np.isnan(values).all():
        raise Unreadable("the columns of the sum have no time in common; name others")
    others = "".join(f"{one.column} plus " for one in loadings[:-1])
    notes = tuple(dict.fromkeys(note for curve in curves for note in curve.notes))
    description = others + curves[-1].description
    return replace(curves[-1], edges=edges, values=values, notes=notes, description=description)
