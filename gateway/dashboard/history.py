"""The stored history as the page and its exports give it."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from ems.commitment.hours import day_of
from gateway.dashboard.charts import chart_series
from gateway.dashboard.export import as_csv
from gateway.dashboard.table import Document, Table
from gateway.history.account import account
from gateway.history.columns import SITE_COLUMNS
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.history.totals import Totals
from gateway.state.steps import keys_of


def history_document(history: HistoryRecorder, span: Span) -> Document:
    figures, by, parts = account(history, span)
    columns = {k: v for k, v in parts.columns().items() if by == "step" or k in SITE_COLUMNS}
    first, last, day = span.first_day, span.last_day, timedelta(days=1)
    return {
        "from": span.start,
        "to": span.end,
        **figures,
        "chart": {
            "by": by,
            "series": chart_series(Table(parts.edges, columns)),
            "days": [str(one) for one in (first - day, first, last, last + day)],
            "today": str(day_of(history.now, span.site.zone)),
        },
    }


def history_csv(history: HistoryRecorder, span: Span) -> Iterator[str]:
    """A line for each recorded step, in pieces of a day or less. Some pieces are empty."""
    keys = dict.fromkeys(SITE_COLUMNS)
    for day in span.days():
        for layout in dict.fromkeys(step.layout for step in history.steps(*day)):
            keys |= dict.fromkeys(keys_of(layout))
        yield ""
    yield as_csv(Table([], {("seconds",): np.zeros(0), **dict.fromkeys(keys, np.zeros(0))}))
    for day in span.days():
        parts = Totals.by_step(history.steps(*day))
        kept, found = parts.seconds > 0, parts.columns()
        columns = {key: found.get(key, parts.seconds * np.nan)[kept] for key in keys}
        starts = np.array(parts.edges[:-1])[kept].tolist()
        table = Table([*starts, day[1]], {("seconds",): parts.seconds[kept], **columns})
        yield as_csv(table, with_header=False)
