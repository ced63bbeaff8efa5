"""The alarms of series under a running gateway."""

from collections.abc import Iterable, Iterator

from gateway.series.feeds.series import FeedSeries
from gateway.series.series import Series
from gateway.state.alarms import Alarm, Cause


def series_alarms(series: Iterable[Series], now: float) -> Iterator[Alarm]:
    for one in series:
        if one.problem:
            yield Alarm(Cause.SERIES_FILE, one.problem)
        if isinstance(one, FeedSeries) and (trouble := one.trouble(now)):
            yield Alarm(Cause.FEED, trouble)
