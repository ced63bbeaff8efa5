"""The spans of time that the history is asked for, on the site's calendar."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise

from ems.commitment.hours import day_of
from gateway.errors import InputError
from gateway.files.times import parse_time
from gateway.site import Site

PERIODS = ("day", "week", "month", "year")
LONGEST_DAYS = 800
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Span:
    """From `start` up to `end`, in Unix seconds. A month is a billing month."""

    site: Site
    start: float
    end: float

    @classmethod
    def of_period(cls, site: Site, period: str, day: date) -> "Span":
        """The day, week, month or year that holds this day."""
        month = site.grid.billing_month
        if period == "day":
            first, after = day, day + _DAY
        elif period == "week":
            first = day - day.weekday() * _DAY
            after = first + 7 * _DAY
        elif period == "month":
            first = month(day)
            after = month(first + 35 * _DAY)
        else:
            first, after = (month(date(month(day).year + ahead, 1, 31)) for ahead in (0, 1))
        return cls(site, _midnight(site, first), _midnight(site, after))

    @classmethod
    def asked(cls, site: Site, query: Mapping[str, str], now: float) -> "Span":
        """By `from` and `to`, or by `period` and `date`. Raises `InputError`."""
        if unknown := query.keys() - {"from", "to", "period", "date"}:
            raise InputError(
                f"{min(unknown)[:20]!r} is unknown; give from and to, or period and date"
            )
        if query.keys().isdisjoint(("from", "to")):
            if (period := query.get("period", "day")) not in PERIODS:
                raise InputError(f"period: give one of {', '.join(PERIODS)}")
            when = _time(site, query, "date") if "date" in query else now
            return cls.of_period(site, period, day_of(when, site.zone))
        if query.keys() != {"from", "to"}:
            raise InputError("give both from and to, as in from=2025-06-01&to=2025-07-01, alone")
        start, end = _time(site, query, "from"), _time(site, query, "to")
        if end <= start:
            raise InputError("to: must be after from; the span ends just before it")
        if end - start > LONGEST_DAYS * 86400 + 3600:
            raise InputError(f"to: a span has at most {LONGEST_DAYS} days; ask for it in parts")
        return cls(site, start, end)

    @property
    def first_day(self) -> date:
        return day_of(self.start, self.site.zone)

    @property
    def last_day(self) -> date:
        return day_of(self.end - 1e-3, self.site.zone)

    def days(self) -> list[tuple[float, float]]:
        return list(pairwise(self.edges(lambda day: True)))

    def month_edges(self) -> list[float]:
        return self.edges(lambda day: self.site.grid.billing_month(day) == day)

    def whole_months(self) -> "Span":
        """From the start of its first billing month to the end of its last."""
        first, last = (
            Span.of_period(self.site, "month", d) for d in (self.first_day, self.last_day)
        )
        return Span(self.site, first.start, last.end)

    def edges(self, begins: Callable[[date], bool]) -> list[float]:
        """Its ends, and between them the midnight of each day that `begins` a part."""
        first = self.first_day
        inner = (first + n * _DAY for n in range(1, (self.last_day - first).days + 1))
        return [self.start, *(_midnight(self.site, day) for day in inner if begins(day)), self.end]


def _midnight(site: Site, day: date) -> float:
    return datetime.combine(day, time(), site.zone).timestamp()


def _time(site: Site, query: Mapping[str, str], key: str) -> float:
    text = query[key][:40]
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        # Where the clocks change at midnight, a date still has one start.
        return _midnight(site, day_of(parse_time(f"{text}T12:00", site.zone, key), site.zone))
    if "T" in text:
        text = text.replace(" ", "+")  # In an address, the + of an offset arrives as a space.
    return parse_time(text, site.zone, key)
