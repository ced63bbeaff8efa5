"""NEM12, the format of Australian meter data: numbered records, and a day of a channel to each.

A 200 record opens a channel, each 300 holds one of its days, and a 400 gives the quality of some
of that day's intervals. All times are on the market's clock, which is UTC+10 all year.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gateway.series.parsing.cells import CELL_END, Cells, Unreadable, check_size
from gateway.series.parsing.table import Column, Table

_NMI, _SUFFIX, _UNIT, _MINUTES = 1, 4, 7, 8
_NO_DATA = "N"


@dataclass(frozen=True)
class _Day:
    line: int
    channel: list[str]
    """The 200 record above it."""
    date: str
    values: list[str]


def is_nem12(cells: Cells) -> bool:
    """Some networks leave out the 100 record that names the format."""
    kinds = [row[0] for row in cells.head if row and row[0].isdigit()]
    return len(cells.columns) > _MINUTES and ("200", "300") in pairwise(kinds[:9])


def nem12_table(cells: Cells) -> Table:
    """A row for each interval, and a column for each channel, named by its suffix as E1 is."""
    days = _days(cells)
    sizes = [len(day.values) for day in days]
    suffixes = list(dict.fromkeys(day.channel[_SUFFIX] for day in days))
    check_size(sum(sizes), len(suffixes) + 3)

    def repeated(field: int) -> str:
        return CELL_END.join(day.channel[field] for day in days for _ in day.values)

    starts = (
        f"{day.date}T{minute // 60:02}{minute % 60:02}+10:00"
        for day in days
        for minute in range(0, 1440, 1440 // len(day.values))
    )
    columns = [Column(1, "interval start", (), CELL_END.join(starts))]
    for suffix in suffixes:
        is_own = [day.channel[_SUFFIX] == suffix for day in days]
        pairs = zip(days, is_own, strict=True)
        text = CELL_END.join(value if own else "" for day, own in pairs for value in day.values)
        columns.append(Column(len(columns) + 1, suffix, (), text, np.repeat(is_own, sizes)))
    columns.append(Column(len(columns) + 1, "UOM", (), repeated(_UNIT)))
    if len({day.channel[_NMI] for day in days}) > 1:
        columns.append(Column(len(columns) + 1, "NMI", (), repeated(_NMI)))
    lines = np.repeat([day.line for day in days], sizes)
    return Table(columns, lines, [], f"{cells.form}, as NEM12", cells.sheet, cells.ends_in_line_end)


def _days(cells: Cells) -> list[_Day]:
    days: list[_Day] = []
    channel: list[str] = []
    rows = zip(*(column.split(CELL_END) for column in cells.columns), strict=True)
    for line, row in zip(cells.lines.tolist(), map(list, rows), strict=True):
        if row[0] == "200":
            if row[_MINUTES] not in ("1", "5", "10", "15", "30", "60") or not row[_UNIT]:
                raise Unreadable(f"line {line} gives no unit or interval length; export it again")
            channel = row
        elif row[0] == "300" and channel:
            count = 1440 // int(channel[_MINUTES])
            values, quality = row[2 : 2 + count], "".join(row[2 + count : 3 + count])
            if not re.fullmatch(r"[AEFNSV]\d*", quality) or not re.fullmatch(r"\d{8}", row[1]):
                raise Unreadable(
                    f"line {line} does not hold a date, {count} values and their quality, as its "
                    "200 record says it will; export it again"
                )
            days.append(
                _Day(line, channel, row[1], [""] * count if quality == _NO_DATA else values)
            )
        elif row[0] == "400" and days and row[3] == _NO_DATA and f"{row[1]}{row[2]}".isdecimal():
            values = days[-1].values
            for index in range(len(values))[int(row[1] or 1) - 1 : int(row[2] or 0)]:
                values[index] = ""
    return days
