"""What the clock read in each row of a table, before a time zone is applied."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from gateway.series.curve import Note
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import is_number, read_numbers
from gateway.series.parsing.shapes import Rows, plain, quote
from gateway.series.parsing.stamps import (
    CLOCK,
    DAY,
    FIRST,
    MONTH,
    OFFSET,
    YEAR,
    Written,
    day_numbers,
    read_counted,
    read_written,
)
from gateway.series.parsing.table import MOST_FOOTER_ROWS, Column, Table
from gateway.series.parsing.time_columns import TimeColumns, find_time_columns, is_counted
from gateway.series.parsing.zones import DAY_S

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)
_MOST_ROWS_NAMED = 1000
_TOTAL = re.compile("tota|sum|gesamt|average|mean|^m(in|ax)")


@dataclass(frozen=True, eq=False)
class Readings:
    """Each row's clock time, as it is written."""

    table: Table
    zone: ZoneInfo
    """That of times for which the file names none."""
    columns: TimeColumns
    clocks: Array
    """Seconds since 1970 on the file's clock. NaN in a row that has no time."""
    offsets: Array
    """NaN where the cell names none."""
    lengths: Array | None = None
    """How long each row lasts, where the file says."""
    elapsed: Array | None = None
    """Seconds to add once the zone is applied, for periods counted through a clock change."""
    marks_end: bool = False
    order: str = ""
    notes: tuple[Note, ...] = ()


@lru_cache(maxsize=4)
def read_clocks(
    table: Table, wanted: str | int | None, order: str | None, zone: ZoneInfo
) -> Readings:
    columns = find_time_columns(table, wanted)
    start, end = _written(columns, zone)
    if columns.end:
        end = _written(columns.end, zone)[0]
    order, shown = _date_order(table, columns, start, order)
    days, seconds = day_numbers(start, order), start[CLOCK]
    numbers = _numbers(columns.count) if columns.count else None
    if columns.clock or numbers is not None:
        days = _carried_down(days, columns)
    else:
        seconds = np.where(np.isnan(seconds), 0, seconds)
    found = Readings(table, zone, columns, days, start[OFFSET], order=shown)
    if numbers is not None:
        found = _counted_within_days(found, numbers)
    else:
        seconds = _midnight_as_24(days, seconds)
        ends_days = (seconds == DAY_S).any() and not (seconds == 0).any()
        found = replace(found, clocks=days * DAY_S + seconds, marks_end=bool(ends_days))
    if end is not None:
        end_clocks = day_numbers(end, order) * DAY_S + np.nan_to_num(end[CLOCK], posinf=0)
        same_day = (end[CLOCK] - np.nan_to_num(seconds, posinf=0)) % DAY_S
        lengths = np.where(np.isnan(end_clocks), same_day, end_clocks - found.clocks)
        found = replace(found, lengths=lengths)
    is_impossible = np.isinf(found.clocks) | (np.abs(found.offsets) > DAY_S)
    clocks = np.where(is_impossible, np.nan, found.clocks)
    return replace(found, clocks=clocks, notes=_rows_without_time(table, columns, clocks))


def _numbers(column: Column) -> Array:
    return read_numbers(column.cells(), ".").values


def _written(columns: TimeColumns, zone: ZoneInfo) -> tuple[Written, Written | None]:
    end = None
    if len(columns.date) == 1:
        cells = columns.date[0].cells()
        if is_counted(columns.date[0]):
            start = read_counted(cells)
        else:
            start, end = read_written(cells, zone)
    else:
        start = Written(len(columns.own[0].cells()))
        for field, column in zip((YEAR, MONTH, DAY), columns.date, strict=False):
            start[field] = _numbers(column)
    if columns.clock:
        clock, end = read_written(columns.clock.cells(), zone)
        start.update({field: clock[field] for field in (CLOCK, OFFSET)})
    if columns.zone and np.isnan(start[OFFSET]).all():
        noons = [f"12:00:00 {cell}" for cell in columns.zone.cells()]
        start[OFFSET] = read_written(noons, zone)[0][OFFSET]
    return start, end


def _date_order(
    table: Table, columns: TimeColumns, written: Written, given: str | None
) -> tuple[str, str]:
    """The order of day, month and year, and how to say so where the dates do not show it."""
    unordered = np.flatnonzero(~np.isnan(written[FIRST]))
    for label in columns.date[0].labels:
        if form := re.search(r"(dd?|tt|jj|mm?)[-./ ](dd?|tt|jj|mm?)[-./ ][yja]{2}", plain(label)):
            given = given or ("mdy" if form[1].startswith("m") else "dmy")
    if given or not len(unordered):
        return given or "dmy", _ORDERS[given] if given and len(unordered) else ""
    orders = ["dmy", "mdy", *(["ymd"] if written.year_may_lead and not written.dotted else [])]
    days = {order: day_numbers(written, order)[unordered] for order in orders}
    fewest = min(np.isnan(found).sum() for found in days.values())
    possible = [order for order in orders if np.isnan(days[order]).sum() == fewest]
    first = possible[0]
    # If no order fits every row, the first row that does not fit is refused later.
    fail_apart = (np.isnan(days[first]) != np.isnan(days[possible[-1]])).any()
    if fail_apart or all(np.array_equal(days[first], days[o], equal_nan=True) for o in possible):
        return first, _ORDERS[first]
    # Rows through the day, on dates that follow each other in one order only, settle it.
    if columns.count or np.nan_to_num(written[CLOCK]).any():
        steps = {order: np.diff(np.unique(days[order])) for order in possible}
        unbroken = [o for o in possible if len(steps[o]) and np.mean(steps[o] == 1) > 0.5]
        if len(unbroken) == 1:
            return unbroken[0], f"{_ORDERS[unbroken[0]]}, as only then do the days run on"
    if written.dotted:
        return first, f"{_ORDERS[first]}, as in all dates with dots"
    row = unordered[np.argmax(days[first] != days[possible[1]])]
    raise Unreadable(
        f"{table.place(row)}: the date {quote(columns.date[0].cells()[row])} is ambiguous, as it "
        f"could be {' or '.join(_ORDERS[order] for order in possible)} and no other row tells; "
        f"set `date_order` (--date-order) to {' or '.join(possible)}"
    )


def _carried_down(days: Array, columns: TimeColumns) -> Array:
    """A date that is written once for its day, as in merged cells, holds for the rows below."""
    written = np.array([cell != "" for cell in columns.date[0].cells()])
    return days[np.maximum.accumulate(np.where(written, np.arange(len(days)), 0))]


def _midnight_as_24(days: Array, seconds: Array) -> Array:
    """Some meters close each date with a row at 00:00, which is the next day's midnight."""
    if not np.isfinite(seconds).all():
        return seconds
    # Several rows may share a time, and the first row may open the file at a true midnight.
    changes = np.flatnonzero(np.diff(seconds, prepend=-1))
    turns = np.flatnonzero(seconds[changes[2:]] == 0)
    earlier, before, midnights = (changes[turns + n] for n in range(3))
    rising = (seconds[before] > seconds[earlier]) & (seconds[before] >= DAY_S * 5 / 6)
    if len(turns) and (rising & (days[before] == days[midnights])).all():
        return np.where((seconds == 0) & (np.arange(len(seconds)) >= midnights[0]), DAY_S, seconds)
    return seconds


def _counted_within_days(found: Readings, numbers: Array) -> Readings:
    """Times from the number of an hour or a period. `found` holds the day numbers."""
    columns, days = found.columns, found.clocks
    known = ~np.isnan(numbers + days)
    least, most = (numbers[known].min(), numbers[known].max()) if known.any() else (0, 0)
    if columns.minute:
        seconds = numbers * 3600 + _numbers(columns.minute) * 60
        return replace(found, clocks=days * DAY_S + seconds)
    if 300 < most <= 2400 and (numbers[known] % 100 < 60).all():
        seconds = numbers // 100 * 3600 + numbers % 100 * 60
        return replace(found, clocks=days * DAY_S + seconds, marks_end=least > 0 and most == 2400)
    count = most + (least == 0)
    periods = next((n for n in _PERIODS_IN_A_DAY if abs(count - n) <= n / 24), None)
    is_hours = not re.search("peri|interval|^sp$|quarter", plain(str(columns.count).strip("'")))
    if columns.part:
        numbers, periods = _periods_of_hours(columns, days, numbers)
        least = 0
    elif is_hours and most <= 23 and not (least == 1 and most == 23):
        return replace(found, clocks=days * DAY_S + numbers * 3600)
    if periods is None:
        raise Unreadable(
            f"{columns.count} counts up to {most:g}, which does not show how long each row is; "
            "export whole days, or add a column of clock times"
        )
    length = DAY_S / periods
    seconds = (numbers - (least > 0)) * length
    # A day with more or fewer periods, and none left out, counts them as they pass.
    elapsed = np.zeros(len(days))
    pairs = np.unique(days[known] * 1000 + seconds[known] / length)
    dates, firsts, counts = np.unique(pairs // 1000, return_index=True, return_counts=True)
    complete = pairs[firsts + counts - 1] % 1000 == counts - 1
    rows = np.isin(days, dates[complete & (counts != periods)])
    elapsed[rows] = seconds[rows]
    lengths = np.full(len(days), length)
    return replace(found, clocks=days * DAY_S + seconds - elapsed, lengths=lengths, elapsed=elapsed)


def _periods_of_hours(columns: TimeColumns, days: Array, hours: Array) -> tuple[Array, int]:
    """Each row's period of the day, from 0, and how many a day has.

    The file counts its periods either within each hour or through the day.
    """
    assert columns.part is not None
    parts = _numbers(columns.part)
    known = ~np.isnan(days + hours + parts)
    triples = np.unique(np.array([days, hours, parts])[:, known], axis=1)
    in_hour = int(np.unique(triples[:2], axis=1, return_counts=True)[1].max(initial=0))
    if in_hour not in (2, 4, 6, 12):
        raise Unreadable(
            f"{columns.part} has {in_hour} numbers in an hour, which does not show how long each "
            "row is; export whole hours, or add a column of clock times"
        )
    if np.ptp(parts[known]) >= in_hour:
        # An hour's first period is a multiple of their count, or one more if they count from 1.
        is_from_1 = np.nanmax(parts - hours * in_hour) % in_hour == 0
        return parts - is_from_1, 24 * in_hour
    first_hour = int(np.nanmin(hours) == 1 or (np.nanmin(hours) > 0 and np.nanmax(hours) >= 24))
    return (hours - first_hour) * in_hour + parts - np.nanmin(parts), 24 * in_hour


def _rows_without_time(table: Table, columns: TimeColumns, clocks: Array) -> tuple[Note, ...]:
    """Totals, footers and repeated headers are left out. A time that cannot be read is refused."""
    rows: Rows = np.flatnonzero(np.isnan(clocks))
    if not len(rows):
        return ()
    timed = np.flatnonzero(~np.isnan(clocks))
    is_footer = len(timed) > 0 and len(clocks) - timed[-1] <= MOST_FOOTER_ROWS
    names = [plain(column.name) for column in table.columns]
    stamps = zip(*(column.cells(rows) for column in columns.own), strict=True)
    contents = zip(*(column.cells(rows) for column in table.columns), strict=True)
    notes: list[Note] = []
    for row, parts, cells in zip(rows.tolist(), stamps, contents, strict=True):
        stamp, texts = " ".join(parts).strip(), [plain(" ".join(cell.split())) for cell in cells]
        if not any(texts) or texts == names or texts[0].startswith(("#", "```")):
            continue
        if sorted(texts) == sorted(names):
            raise Unreadable(
                f"{table.place(row)} starts a second table with its columns in another order; "
                "put it in a file of its own"
            )
        if re.match(r"\W*[^\W\d]{3}", stamp) and not any(map(is_number, cells)):
            continue  # A title between rows has no value to lose.
        is_last_row = is_footer and row == len(clocks) - 1 and not table.ends_in_line_end
        in_words = is_footer and row > timed[-1] and not re.match(r"\W*\d", stamp)
        is_total = any(_TOTAL.search(plain(part)) for part in parts)
        if re.search(r"\d", stamp) and not (in_words or is_last_row or is_total):
            raise Unreadable(
                f"{table.place(row)}: {quote(stamp)} in {columns} is not a time that exists, or "
                "not in the form of the other rows; write it as 2025-06-21 08:00, or set "
                "`date_order` (--date-order) if the day and the month are swapped"
            )
        if len(notes) < _MOST_ROWS_NAMED and (any(map(is_number, cells)) or is_last_row):
            shown = quote(" | ".join(filter(None, cells)))
            said = f"{table.place(row)} has no time and is left out: {shown}"
            notes.append(Note("rows left out", said))
    if not len(timed):
        raise Unreadable(f"{columns} holds no times; write them as 2025-06-21 08:00")
    return tuple(notes)
