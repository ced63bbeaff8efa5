"""The stored history as the page gives it."""

from datetime import timedelta

from ems.commitment.hours import day_of
from ems.horizon import Array
from gateway.dashboard.charts import chart_series
from gateway.dashboard.table import Document, Table
from gateway.history.account import Account, account, renewable_kwh
from gateway.history.columns import SITE_COLUMNS
from gateway.history.comparison import REAL, YARDSTICKS
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import LONGEST_DAYS, PERIODS, Span
from gateway.state.steps import Key


def history_document(history: HistoryRecorder, span: Span) -> Document:
    found, site = account(history, span), span.site
    first, last, day = span.first_day, span.last_day, timedelta(days=1)
    today = day_of(history.now, site.zone)
    return {
        "from": span.start,
        "to": span.end,
        **found.figures,
        "chart": {
            "by": found.by,
            "series": chart_series(Table(found.parts.edges, _drawn_columns(found))),
            "days": [str(one) for one in (first - day, first, last, last + day)],
            "present": {one: str(Span.of_period(site, one, today).first_day) for one in PERIODS},
            "longest_days": LONGEST_DAYS,
        },
    }


def _drawn_columns(found: Account) -> dict[Key, Array]:
    columns = {
        key: values
        for key, values in found.parts.columns().items()
        if key in SITE_COLUMNS or (found.by == "step" and key[-1] in ("p_kw", "soc"))
    }
    columns["site", "renewable_kwh"] = renewable_kwh(found.parts)
    for run in REAL, *YARDSTICKS:
        columns["compared", run] = found.comparison.like_for_like(run)
    for run in YARDSTICKS:
        columns["saving", run] = found.comparison.saving(run)
    return columns
