"""Dates, clock times and intervals as they are written, read into numbers."""

import re
from collections.abc import Sequence
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from gateway.series.parsing.shapes import Rows, by_shape, shape_of
from gateway.series.parsing.zones import ABBREVIATIONS, DAY_S, abbreviation_offset

_MONTH_NAMES = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mei|mag|maj",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_MONTH = rf"(?P<name>(?:{'|'.join(_MONTH_NAMES)})[^\W\d]*)\.?"
_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,? +)??"
_DATES = (
    r"(?P<year>0000)(?:[-/.年년] ?| )(?P<month>00?)(?:[-/.月월] ?| )(?P<day>00?)[日일.]?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)[-/.] ?(?P<year>0000|00)\.?",
    r"(?P<first>00?)(?P<mark> )(?P<second>00?) (?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-./ ]*{_MONTH}[-./, ]*(?P<year>0000|00)",
    rf"{_MONTH}[-/ ]*(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_MONTH}[-/ ](?P<day>00?)",
)
_CLOCK = (
    r"(?P<hour>00?)(?:[:.h](?P<minute>00)(?:[:.](?P<seconds>00)(?:[.,](?P<part>0{1,9}))?)?"
    r"|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.? ?m\.?| ?uhr| ?h\b)?"
)
_ZONE = (
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<east>00?)(?::?(?P<east_minutes>00))?)?"
    rf"(?: ?\(?(?P<zone>z|ist|{'|'.join(ABBREVIATIONS)})\)?)?(?: ?\[[a-z_/]+\])?"
)
_COMPACT = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
_COMPACT_CLOCK = r"(?P<hour>00)(?::?(?P<minute>00)(?::?(?P<seconds>00))?)?"
_SPACED_CLOCK = r"(?P<hour>00?) (?P<minute>00)(?: (?P<seconds>00))?"
_FORMS = [
    re.compile(form)
    for form in (
        *(
            rf"'?{_WEEKDAY}{date}(?:(?:t|_|:|,? +(?:at |um |- )?|,){_CLOCK})?{_ZONE}"
            for date in _DATES
        ),
        rf"{_COMPACT}(?:[t_: -]?{_COMPACT_CLOCK}{_ZONE})?",
        rf"{_WEEKDAY}{_MONTH} +(?P<day>00?) {_CLOCK}{_ZONE} (?P<year>0000)",
        *(rf"{_CLOCK} +{date}" for date in _DATES[1:3]),
        *(rf"{date}[t ](?P<hour>00?){_ZONE}" for date in _DATES[:3]),
        *(rf"{date} {_SPACED_CLOCK}{_ZONE}" for date in _DATES[:3]),
        rf"{_CLOCK}{_ZONE}",
    )
]
_BARE_HOUR = re.compile(r"(?P<hour>00?)h?")
_LINK = re.compile(r" +(?:-|to|bis|à|a|~) +|[-/~]")
_LONGEST = 100

# Numbers that can only be times, as (least, most, seconds in one unit).
_UNIX_RANGES = [(6e8 * 1000**n, 4.2e9 * 1000**n, 1000.0**-n) for n in range(4)]
_SERIAL_RANGE = (32874, 73051)
_SERIAL_OF_1970 = 25569

YEAR, MONTH, DAY, FIRST, SECOND, CLOCK, OFFSET = range(7)


class Written(dict[int, Array]):
    """For each of YEAR to OFFSET, its value in every cell, with NaN where a cell lacks it.

    FIRST and SECOND are a day and a month. A field that no cell has takes no memory.
    """

    dotted = False
    year_may_lead = False

    def __init__(self, count: int) -> None:
        self._count = count

    def __missing__(self, field: int) -> Array:
        return np.broadcast_to(np.nan, self._count)

    def put(self, field: int, rows: Rows, values: Array | float) -> None:
        if field not in self:
            # The parts of a date are small whole numbers.
            self[field] = np.full(self._count, np.nan, np.float32 if field < CLOCK else float)
        self[field][rows] = values


@lru_cache(maxsize=4096)
def _match(shape: str) -> tuple[re.Match[str], re.Match[str] | None] | None:
    """The start, and the end if the shape is an interval."""

    def one(start: int, end: int) -> re.Match[str] | None:
        return next(filter(None, (form.fullmatch(shape, start, end) for form in _FORMS)), None)

    if len(shape) > _LONGEST or "0" not in shape:
        return None
    whole = one(0, len(shape))
    if whole and not (whole.re is _FORMS[-1] and re.fullmatch(r"00?:00-00?:00", shape)):
        return whole, None
    for link in _LINK.finditer(shape):
        if (start := one(0, link.start())) and (end := one(link.end(), len(shape))):
            return start, end
        start = _BARE_HOUR.fullmatch(shape, 0, link.start())
        if start and "-" in link[0] and (end := _BARE_HOUR.fullmatch(shape, link.end())):
            return start, end
    return None


def is_date(cell: str) -> bool:
    """Whether the cell names a day in words or digits, with or without a time."""
    found = _match(shape := shape_of(cell))
    if not found or not found[0].groupdict().get("year"):
        return False
    if shape.startswith("0" * 8):
        compact = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?![3-9])"
        return bool(re.match(compact, cell.strip()))
    return True


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day and nothing else, as 12.30 need not be."""
    found = _match(shape := shape_of(cell))
    return bool(found and not found[0].groupdict().get("year")) and shape not in ("0.00", "00.00")


def is_counted_time(cell: str) -> bool:
    """Whether the cell could be a Unix time or a spreadsheet's day number."""
    if not re.fullmatch(r"[0-9]{5,19}([.,][0-9]+)?|[0-9][.,][0-9]{6,}[eE]\+?[0-9]+", cell.strip()):
        return False
    number = float(cell.replace(",", "."))
    return any(least <= number < most for least, most, *_ in (*_UNIX_RANGES, _SERIAL_RANGE))


def is_stamp(cell: str) -> bool:
    return is_date(cell) or is_counted_time(cell)


def read_counted(cells: Sequence[str]) -> Written:
    """Unix times in any unit, or spreadsheet day numbers, which are on the local clock."""
    numbers = np.full(len(cells), np.nan)
    for shape, rows, texts in by_shape(cells):
        if re.fullmatch(r"0+([.,]0+)?(e\+?0+)?", shape):
            numbers[rows] = [float(text.replace(",", ".")) for text in texts]
    fields = Written(len(cells))
    serial = (numbers >= _SERIAL_RANGE[0]) & (numbers < _SERIAL_RANGE[1])
    seconds = np.where(serial, np.round((numbers - _SERIAL_OF_1970) * DAY_S), np.nan)
    for least, most, unit in _UNIX_RANGES:
        within = (numbers >= least) & (numbers < most)
        seconds[within] = np.round(numbers[within] * unit, 3)
        fields.put(OFFSET, np.flatnonzero(within), 0)
    read = np.flatnonzero(~np.isnan(seconds))
    days = (seconds[read] // DAY_S).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    fields.put(YEAR, read, months.astype(int) // 12 + 1970)
    fields.put(MONTH, read, months.astype(int) % 12 + 1)
    fields.put(DAY, read, (days - months).astype(int) + 1)
    fields.put(CLOCK, read, seconds[read] % DAY_S)
    return fields


def read_written(cells: Sequence[str], zone: ZoneInfo | None) -> tuple[Written, Written | None]:
    """The starts, and the ends where cells are intervals. `zone` explains an abbreviation."""
    starts, ends = Written(len(cells)), Written(len(cells))
    marks, year_may_lead = set(), True
    for shape, rows, texts in by_shape(cells):
        if not (found := _match(shape)):
            continue
        characters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8)
        characters = characters.reshape(len(rows), -1)
        _fill(starts, rows, found[0], characters, zone)
        if found[1]:
            _fill(ends, rows, found[1], characters, zone)
        if (groups := found[0].groupdict()).get("first"):
            marks.add(groups["mark"])
            year_may_lead &= len(groups["first"]) == len(groups["year"])
    # In "2025-01-01 07:00-08:00" the last part is an offset, unless it moves with the clock.
    if len(np.unique(starts[OFFSET][starts[OFFSET] < 0])) > 2:
        lengths = (-starts[OFFSET] - starts[CLOCK]) % DAY_S
        if len(np.unique(lengths[~np.isnan(lengths)])) <= 3:
            ends[CLOCK] = -starts.pop(OFFSET)
    starts.dotted, starts.year_may_lead = marks == {"."}, year_may_lead and bool(marks)
    return starts, ends or None


def _fill(
    fields: Written,
    rows: Rows,
    found: re.Match[str],
    text: NDArray[np.uint8],
    zone: ZoneInfo | None,
) -> None:
    groups = {name: part for name, part in found.groupdict().items() if part}

    def number(name: str) -> Array:
        if name not in groups:
            return np.zeros(len(rows))
        digits = text[:, slice(*found.span(name))] - ord("0")
        return np.asarray(digits @ 10.0 ** np.arange(digits.shape[1])[::-1])

    places = {"year": YEAR, "month": MONTH, "day": DAY, "first": FIRST, "second": SECOND}
    for name in places.keys() & groups.keys():
        fields.put(places[name], rows, number(name))
    if "name" in groups:
        named = (n for n, names in enumerate(_MONTH_NAMES, 1) if re.match(names, groups["name"]))
        fields.put(MONTH, rows, next(named))
    if "hour" in groups:
        hour, minute, second = number("hour"), number("minute"), number("seconds")
        possible = (minute < 60) & (second <= 60) & (hour <= (12 if "half" in groups else 24))
        if "half" in groups:
            hour = hour % 12 + 12 * (groups["half"] == "p")
        second += np.round(number("part") / 10 ** len(groups.get("part", "")), 3)
        fields.put(CLOCK, rows, np.where(possible, hour * 3600 + minute * 60 + second, np.inf))
    if "sign" in groups:
        east = number("east") * 3600 + number("east_minutes") * 60
        fields.put(OFFSET, rows, east if groups["sign"] == "+" else -east)
    elif "zone" in groups:
        fields.put(OFFSET, rows, abbreviation_offset(groups["zone"], zone))


def day_numbers(written: Written, order: str) -> Array:
    """Days since 1970, with NaN for a date that does not exist in this order of its parts."""
    year, month, day, first, second = (written[field] for field in range(CLOCK))
    unordered = ~np.isnan(first)
    if unordered.any():
        parts = {"dmy": (year, second, first), "mdy": (year, first, second)}
        chosen = parts.get(order, (first, second, year))
        year, month, day = np.where(unordered, chosen, (year, month, day))
    year = np.where(year < 100, year + np.where(year < 71, 2000, 1900), year)
    possible = (year > 1970) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(possible, (year - 1970) * 12 + month - 1, 0).astype(int)
    firsts = np.arange(132 * 12).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    days = firsts[months] + day.astype(float) - 1
    return np.where(possible & (days < firsts[months + 1]), days, np.nan)
