"""Finding the table in a file's cells: its header, and the remarks above and below it."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gateway.series.parsing.blocks import stack_blocks
from gateway.series.parsing.cells import CELL_END, MOST_ROWS, Cells, Unreadable, read_cells
from gateway.series.parsing.nem12 import is_nem12, nem12_table
from gateway.series.parsing.numbers import is_missing, is_number
from gateway.series.parsing.shapes import counts_up, plain, quote
from gateway.series.parsing.stamps import is_clock, is_counted_time, is_date, is_stamp
from gateway.series.parsing.table import MOST_FOOTER_ROWS, Column, Table
from gateway.series.parsing.units import unit_in

_MOST_HEADER_ROWS = 5
_FEWEST_PERIODS = 23
_YEAR = re.compile(r"(19|20)\d\d")


def read_table(data: bytes, sheet: str | None, encoding: str | None) -> Table:
    tables, refusals = [], []
    for cells in read_cells(data, sheet, encoding):
        try:
            find = nem12_table if is_nem12(cells) else _find_table
            tables.append(find(cells))
        except Unreadable as refusal:
            refusals.append(refusal)
    if len(tables) > 1:
        names = ", ".join(quote(str(table.sheet)) for table in tables)
        raise Unreadable(f"several sheets hold a series; set `sheet` (--sheet) to one of {names}")
    if not tables:
        raise refusals[0] if refusals else Unreadable("it has no visible sheet; set `sheet`")
    return tables[0]


def _find_table(cells: Cells) -> Table:
    width = len(cells.columns)
    head = [row + [""] * (width - len(row)) for row in cells.head]
    first, stamped, place = _first_row(head)
    above = [n for n in range(first) if n not in stamped]
    header = _header_rows(head, above)
    used = [n for n in range(width) if any(row[n] for row in head[first:])]
    main = _main_row([[head[row][n] for n in used] for row in header])
    names = head[header[main]] if header else [""] * width
    label_rows = [head[n] for n in (*header[main + 1 :], *header[main::-1])]
    columns = [
        Column(
            position + 1,
            " ".join(names[position].lstrip("#").split()),
            tuple(row[position] for row in label_rows if row[position]),
            text.split(CELL_END, first)[-1],
        )
        for position, text in enumerate(cells.columns)
    ]
    titles = [head[n] for n in above if not header or n < header[main]]
    kept = [column for column in columns if column.name or column.text.strip(CELL_END)]
    lines = cells.lines[first:]
    table = Table(kept, lines, titles, cells.form, cells.sheet, cells.ends_in_line_end)
    if header:
        table = stack_blocks(table, columns[place])
    if header and cells.sheet is None:
        _check_no_spill(table, max(n + 1 for row in label_rows for n in range(width) if row[n]))
    return _one_time_to_a_row(replace(table, remarks=[*table.remarks, [], *_footer(table)]))


def _footer(table: Table) -> list[list[str]]:
    """The rows below the last one with a time."""
    tails = (column.text.rsplit(CELL_END, MOST_FOOTER_ROWS) for column in table.columns)
    rows = [list(row) for row in zip(*(tail[-MOST_FOOTER_ROWS:] for tail in tails), strict=True)]
    timed = [n for n, row in enumerate(rows) if any(is_stamp(c) or is_clock(c) for c in row[:5])]
    return rows[timed[-1] + 1 :] if timed else [row for row in rows if not is_number(row[0])]


def _first_row(head: list[list[str]]) -> tuple[int, set[int], int]:
    """The first row of data, all rows with a time where the data has one, and that column."""
    tests: list[Callable[[str], object]] = [is_date, is_counted_time, _YEAR.fullmatch]
    counts = [
        Counter(n for row in head for n, c in enumerate(row[:40]) if test(c)) for test in tests
    ]
    most = max(max(count.values(), default=0) for count in counts)
    if not most:
        filled = [row for row in head if any(row)]
        if len(filled) <= 1:
            raise Unreadable("it has no rows of data; export it again")
        shown = quote(" | ".join(filter(None, filled[-1])))
        raise Unreadable(
            f"no column holds dates, in rows such as {shown}; write each row's date and time, "
            "as in 2025-06-21 08:00"
        )
    # A date may stand only in the first row of its day, but it must outnumber those in titles.
    test, count = next(
        (test, count)
        for test, count in zip(tests, counts, strict=True)
        if max(count.values(), default=0) > (most / 2 if most < 8 else max(most / 100, 3))
    )
    place = count.most_common(1)[0][0]
    stamped = [n for n, row in enumerate(head) if test(row[place])]
    numeric = Counter(n for row in stamped for n, cell in enumerate(head[row]) if is_number(cell))
    usual = [n for n, times in numeric.items() if n != place and times >= max(numeric.values()) / 9]
    first = next(
        (row for row in stamped if any(is_number(head[row][n]) for n in usual)), stamped[0]
    )
    while first - 1 in stamped:
        first -= 1
    return first, set(stamped), place


def _header_rows(head: list[list[str]], above: list[int]) -> list[int]:
    """The rows that touch the data from above and name more than the first column."""
    rows: list[int] = []
    for n in reversed(above):
        if not any(head[n]) and not rows:
            continue
        is_comment = head[n][0].startswith("#") and (bool(rows) or ":" in head[n][0])
        if is_comment and not rows:
            continue
        if is_comment or not any(head[n][1:]) or len(rows) == _MOST_HEADER_ROWS:
            break
        rows.insert(0, n)
    return rows


def _main_row(header: list[list[str]]) -> int:
    """The row of names: the fullest, the lowest, and not one of units."""

    def is_unit(cell: str) -> bool:
        return is_missing(cell) or bool(
            re.fullmatch(r"[(\[].*[)\]]|%|[dmyhs:./ -]{5,}", plain(cell))
            or (len(cell) <= 8 and " " not in cell and "_" not in cell and unit_in(cell))
        )

    def merit(n: int) -> tuple[int, int]:
        return sum(not is_unit(cell) and not is_number(cell) for cell in header[n]), n

    return max(range(len(header)), key=merit, default=0)


def _check_no_spill(table: Table, named: int) -> None:
    """A separator inside a number moves its other half, and all that follows, one column on."""
    for column in (one for one in table.columns if one.position > named and not one.name):
        row = next((n for n, cell in enumerate(column.cells()) if is_number(cell)), None)
        if row is not None and any(is_date(one.cells()[row]) for one in table.columns[:named]):
            raise Unreadable(
                f"{table.place(row)} has more cells than the header, as when a number holds the "
                "separator; quote such numbers, export with semicolons, or name every column"
            )


def _one_time_to_a_row(table: Table) -> Table:
    """Unfold a table that has a row for each day and a column for each time of day."""
    periods = [column for column in table.columns if is_clock(column.name)]
    names = [column.name for column in periods]
    if len(periods) < _FEWEST_PERIODS:
        form = r"(?:h|he|hr|hour|hour ending|hora|stunde|period|sp|q|p)? ?(\d{1,3})"
        found = {c: re.fullmatch(form, " ".join(c.words)) for c in table.columns}
        periods = [column for column, number in found.items() if number]
        names = [str(int(number[1])) for number in found.values() if number]
        counted = counts_up(names) and len(names) in (24, 25, 48, 50, 96, 100)
        if not counted or any(c.holds(lambda cell: ":" in cell) for c in table.columns):
            return table
    if len(periods) * len(table.lines) > MOST_ROWS:
        raise Unreadable(f"it is past the limit of {MOST_ROWS:,} values; export a shorter span")

    joined = CELL_END.join
    columns = [
        replace(column, text=joined(cell for cell in column.cells() for _ in periods), present=None)
        for column in table.columns
        if column not in periods and (not column.holds(is_number) or column.holds(is_date))
    ]
    values = zip(*(column.cells() for column in periods), strict=True)
    end = table.columns[-1].position
    columns += [
        Column(end + 1, "period", (), joined(names * len(table.lines))),
        Column(end + 2, "value", periods[0].labels, joined(map(joined, values))),
    ]
    lines = np.repeat(table.lines, len(periods))
    return replace(table, columns=columns, lines=lines, form=f"{table.form}, a day to a row")
