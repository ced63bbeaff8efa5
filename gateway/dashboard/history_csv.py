"""A span of the history as CSV: plain for programs, or as a sheet for people."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gateway.dashboard.export import csv_cells, csv_header, csv_text, utc_time
from gateway.history.columns import SITE_COLUMNS
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.history.totals import Totals
from gateway.state.steps import keys_of


def history_csv(history: HistoryRecorder, span: Span, as_sheet: bool) -> Iterator[str]:
    """A line for each recorded step, in pieces of a day or less. Some pieces are empty.

    A sheet's lines start with the site's own time, and its last line is their total.
    """
    keys = dict.fromkeys(SITE_COLUMNS)
    for day in span.days():
        for layout in dict.fromkeys(step.layout for step in history.steps(*day)):
            keys |= dict.fromkeys(keys_of(layout))
        yield ""
    local = ["local_time", "utc_offset_h"] * as_sheet
    yield csv_text([[*local, *csv_header([("seconds",), *keys])]])
    whole, zone = Totals([span.start, span.end]), span.site.zone
    for day in span.days():
        parts = Totals.by_step(steps := history.steps(*day))
        found, unknown = parts.columns(), parts.seconds * np.nan
        values = np.array([parts.seconds, *(found.get(key, unknown) for key in keys)]).T
        yield csv_text(
            [*(_local(start, zone) if as_sheet else ()), utc_time(start), *csv_cells(line)]
            for start, line in zip(parts.edges, values, strict=False)
            if line[0] > 0
        )
        if as_sheet:
            whole.add(steps)
    if as_sheet:
        totals = whole.totals()
        cells = csv_cells([whole.seconds[0], *(totals.get(key, math.nan) for key in keys)])
        yield csv_text([["Total", "", "", *cells]])


def _local(when: float, zone: ZoneInfo) -> tuple[str, str]:
    """The offset is a number, since a spreadsheet takes "+02:00" for a formula."""
    local = datetime.fromtimestamp(when, zone)
    return f"{local:%F %T}", f"{(local.utcoffset() or timedelta()).total_seconds() / 3600:g}"
