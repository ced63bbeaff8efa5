"""Which columns of a table hold each row's time."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.shapes import counts_up, plain
from gateway.series.parsing.stamps import (
    CLOCK,
    OFFSET,
    Written,
    is_clock,
    is_counted_time,
    is_date,
    read_counted,
    read_written,
)
from gateway.series.parsing.table import Column, Table, listed
from gateway.series.parsing.zones import ABBREVIATIONS, zones_named_in

KEY = "`time_column` (--time-column)"

_START = {"start", "begin", "beginning", "from", "von", "ab", "beginn", "début", "van", "inicio"}
_END = {"end", "ending", "to", "until", "bis", "ende", "fin", "tot", "till", "slut", "he"}
_PUBLISHED = re.compile("publi|creat|updat|issu|export|modif|retriev")
_TIMELY = re.compile("time|date|stamp|epoch|unix|zeit|datum|utc|^ts?$")
_PARTS = (
    {"year", "yr", "yyyy", "jahr", "année", "año", "anno", "jaar"},
    {"month", "mo", "mm", "monat", "mois", "mes", "mese", "maand"},
    {"day", "dy", "dd", "tag", "jour", "día", "dia", "giorno", "dag"},
)
_HOURS = {"hour", "hr", "hh", "he", "stunde", "heure", "hora", "ora", "uur", "godzina", "time"}
_PERIODS = {"period", "periodo", "période", "sp", "interval", "quarter", "ptu", "isp"}
_PERIODS |= {"qh", "viertelstunde", "quart", "kwartier", "cuarto", "kvart", "kwadrans", "mtu"}
_CLOCKS = {"time", "tid", "zeit", "uhrzeit", "aika", "klo", "ora", "tijd", "klokkeslæt"}
_ROWS_TRIED = 500
_MINUTES = {"minute", "min", "minuto"}


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give each row's time."""

    date: tuple[Column, ...]
    """One column with the date and perhaps the time, or three with the year, month and day."""
    clock: Column | None = None
    count: Column | None = None
    """The number of the hour or of the period within the day."""
    minute: Column | None = None
    part: Column | None = None
    """Beside an hour, the number of its quarter or other part."""
    zone: Column | None = None
    end: "TimeColumns | None" = None

    @property
    def own(self) -> list[Column]:
        others = self.clock, self.count, self.minute, self.part, self.zone
        return [*self.date, *filter(None, others)]

    @property
    def marks_end(self) -> bool:
        return any(map(_names_end, self.own))

    @property
    def marks_start(self) -> bool:
        return any(map(_names_start, self.own))

    def __str__(self) -> str:
        return " and ".join(map(str, self.own))


def is_counted(column: Column) -> bool:
    return not column.holds(is_date) and column.holds(is_counted_time)


def _names_start(column: Column) -> bool:
    return bool(_START & set(column.words) or re.search("start|begin", plain(column.name)))


def _names_end(column: Column) -> bool:
    joined = re.search("end(time|date)|(interval|period|hour)end", plain(column.name))
    return bool(_END & set(column.words) or joined) and not _names_start(column)


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"[0-9]{1,4}(\.0+)?", cell) is not None


@lru_cache(maxsize=4)
def about_time(table: Table) -> list[Column]:
    """The columns that hold dates, or numbers that the header calls times."""
    return [
        column
        for column in table.columns
        if column.holds(is_date) or (_TIMELY.search(plain(column.name)) and is_counted(column))
    ]


def find_time_columns(table: Table, wanted: str | int | None) -> TimeColumns:
    chosen = None if wanted is None else table.find(wanted, KEY)
    dates = about_time(table) or [column for column in table.columns if is_counted(column)][:1]
    dates = [c for c in dates if not _PUBLISHED.search(plain(c.name))] or dates
    clocks = [c for c in table.columns if _holds_clocks(c, c is chosen) and len(set(c.sample)) > 1]
    if chosen and (chosen.holds(is_date) or is_counted(chosen)):
        dates, chosen = [chosen], None
    elif chosen and not (chosen in clocks or chosen.holds(_is_whole)):
        raise Unreadable(f"{chosen} holds no times; set {KEY} to a column that does")
    zone = next((c for c in table.columns if _holds_zones(c)), None)
    whole = [c for c in dates if np.nan_to_num(_fields(c, c.sample)[CLOCK]).any()]
    if whole and not chosen:
        start, end = _start_and_end(whole)
        return TimeColumns((start,), zone=zone, end=TimeColumns((end,)) if end else None)
    days = [column for column in dates if column not in whole] or dates
    start_day, end_day = _start_and_end(days) if days else (None, None)
    found = TimeColumns((start_day,) if start_day else _date_parts(table), zone=zone)
    if chosen:
        clocks = [chosen] if chosen in clocks else []
    if clocks:
        clock, end_clock = _start_and_end(clocks)
        ends = TimeColumns((end_day,) if end_day else (), end_clock) if end_clock else None
        return replace(found, clock=clock, end=ends)
    others = [c for c in table.columns if c not in found.date and c.holds(_is_whole, 0.9)]
    dates_in_rows = list(zip(*(column.cells()[:_ROWS_TRIED] for column in found.date), strict=True))
    count = chosen
    if not count and len(set(dates_in_rows)) < len(dates_in_rows) * 0.75:
        period = _named(others, _PERIODS)
        hour = _named([c for c in others if c is not period], _HOURS)
        count = hour or period or _counting(others)
    if count is None or (minute := _named(others, _MINUTES)):
        return replace(found, count=count, minute=count and minute)
    hours = list(zip(dates_in_rows, count.cells(), strict=False))
    parts = [c for c in others if c is not count] if len(set(hours)) < len(hours) * 0.6 else []
    return replace(found, count=count, part=_named(parts, _PERIODS) or _counting(parts))


def _named(columns: list[Column], names: set[str]) -> Column | None:
    def fits(column: Column) -> bool:
        joined = any(len(name) > 3 and name in plain(column.name) for name in names)
        return bool(names & set(column.words) or joined) and "watt" not in plain(column.name)

    return next(filter(fits, columns), None)


def _counting(columns: list[Column]) -> Column | None:
    """The first column that counts from 0 or 1 through the first day, whatever its language."""
    heads = ((column, column.cells()[:20]) for column in columns if column.position > 1)
    return next((column for column, head in heads if len(head) == 20 and counts_up(head)), None)


def _holds_clocks(column: Column, is_chosen: bool) -> bool:
    is_named = is_chosen or bool(_CLOCKS & set(column.words))
    dotted = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d").fullmatch
    return column.holds(is_clock) or (is_named and column.holds(dotted, 0.95))


def _holds_zones(column: Column) -> bool:
    named = "zone" in plain(column.name) or "tz" in column.words or "offset" in column.words
    return named and column.holds(
        lambda cell: plain(cell) in ABBREVIATIONS or re.fullmatch(r"[-+]\d\d:?\d\d", cell), 0.9
    )


def _date_parts(table: Table) -> tuple[Column, ...]:
    whole = [column for column in table.columns if column.holds(_is_whole, 0.9)]
    parts = [_named(whole, names) for names in _PARTS]
    if all(parts):
        return tuple(filter(None, parts))
    if len(whole) >= 3 and not any(column.name for column in whole):
        return tuple(whole[:3])
    raise Unreadable(
        f"none of {listed(table.columns)} holds dates throughout; write each row's date and time, "
        f"as in 2025-06-21 08:00, or set {KEY}"
    )


def _fields(column: Column, cells: list[str]) -> Written:
    return read_counted(cells) if is_counted(column) else read_written(cells, None)[0]


def _start_and_end(columns: list[Column]) -> tuple[Column, Column | None]:
    """Of several columns of times, the best for the start of each row, and one for its end."""

    def has_zone(column: Column) -> bool:
        in_cells = not np.isnan(_fields(column, column.sample)[OFFSET]).all()
        return in_cells or bool(zones_named_in(column.name, None))

    def merit(column: Column) -> tuple[bool, ...]:
        varies = len(set(column.sample)) > 1
        local = bool(re.search("lo[ck]al", plain(column.name)))
        return varies, not _names_end(column), has_zone(column), _names_start(column), local

    top = max(map(merit, columns))
    best = [column for column in columns if merit(column) == top]
    if len(best) == 2:
        # Unnamed, the ends show themselves by being the next row's starts.
        for start, end in (best, best[::-1]):
            pairs = list(zip(start.cells()[1:50], end.cells(), strict=False))
            if pairs and sum(a == b for a, b in pairs) > len(pairs) / 2:
                moves = np.sign(np.diff(_fields(start, start.cells()[:50])[CLOCK]))
                return (end, start) if np.nansum(moves) < 0 else (start, end)
    # Columns that each name their zone are the same times, as a UTC and a local column are.
    if len({column.text for column in best}) > 1 and not top[2]:
        raise Unreadable(f"several columns hold times; set {KEY} to one of {listed(best)}")
    start = next((c for c in best if re.search("utc|gmt", plain(c.name))), best[0])
    ends = [c for c in columns if _names_end(c) and c is not start and merit(c)[2] == top[2]]
    return start, ends[0] if len(ends) == 1 and not _names_end(start) else None
