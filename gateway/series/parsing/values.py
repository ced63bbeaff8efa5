"""The column of values: which it is, and how its numbers are written."""

from functools import lru_cache

import numpy as np

from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import Numbers, decimal_evidence, is_number, read_numbers
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.shapes import Rows, counts_up, plain, quote
from gateway.series.parsing.table import Column, Table, listed
from gateway.series.parsing.time_columns import about_time
from gateway.series.spec import SeriesSpec

_KEY = "`column` (--column)"
_MOST_UNREADABLE_SHARE = 0.2
_MARK_NAMES = {".": "point", ",": "comma"}


def read_values(readings: Readings, column: Column, rows: Rows, decimal: str | None) -> Numbers:
    table, cells = readings.table, column.cells(rows)
    found = read_numbers(cells, decimal or _decimal_mark(readings, column, rows))
    read = int(np.count_nonzero(~np.isnan(found.values)))
    if len(found.unreadable) > max(_MOST_UNREADABLE_SHARE * read, min(read, 1)):
        first = found.unreadable[0]
        cure = "`decimal` (--decimal)" if is_number(cells[first]) else _KEY
        raise Unreadable(
            f"{table.place(rows[first])}: {quote(cells[first])} in {column} is not a number, nor "
            f"are {len(found.unreadable) - 1} more; correct them, or check {cure}"
        )
    if not read:
        raise Unreadable(f"{column} has no values; export it again, or set {_KEY} to another")
    if len(found.units) > 1:
        (one, row), (other, other_row) = list(found.units.items())[:2]
        raise Unreadable(
            f"{column} mixes units: {one} in {table.place(rows[row])} and {other} in "
            f"{table.place(rows[other_row])}; export it in one unit"
        )
    return found


def value_columns(readings: Readings, spec: SeriesSpec) -> list[Column]:
    """Those whose sum is the series."""
    if spec.column is None:
        return [_only_value_column(readings, spec)]
    wanted = spec.column if isinstance(spec.column, list) else [spec.column]
    columns = [readings.table.find(one, _KEY) for one in wanted]
    for number, column in enumerate(columns):
        if column in readings.columns.own:
            raise Unreadable(f"{column} holds the times; set {_KEY} to the column of values")
        if column in columns[:number]:
            raise Unreadable(f"{_KEY} names {column} twice; name each column of the sum once")
    return columns


def _only_value_column(readings: Readings, spec: SeriesSpec) -> Column:
    table = readings.table
    taken = {*about_time(table), *readings.columns.own, *map(table.find, spec.where)}
    others = [column for column in table.columns if column not in taken]
    numeric = [column for column in others if column.holds(is_number)]
    if len(numeric) > 1:
        # pandas and R write the row's number in an unnamed first column.
        numeric = [c for c in numeric if c.position > 1 or c.name or not counts_up(c.cells()[:50])]
    if len(numeric) > 1:
        raise Unreadable(f"several columns hold numbers; set {_KEY} to one of {listed(numeric)}")
    if not numeric and len(others) != 1:
        raise Unreadable(f"it has no values in {listed(table.columns)}; export it again")
    return (numeric or others)[0]


def _decimal_mark(readings: Readings, column: Column, rows: Rows) -> str:
    table, cells = readings.table, column.cells(rows)
    evidence = decimal_evidence(cells)
    if len(evidence.proofs) == 2:
        shown = (f"{quote(cells[n])} in {table.place(rows[n])}" for n in evidence.proofs.values())
        raise Unreadable(
            f"{column} mixes decimal points and decimal commas, as {' and '.join(shown)}; write "
            "them one way, or set `decimal` (--decimal)"
        )
    if evidence.proofs or evidence.doubtful is None:
        return next(iter(evidence.proofs), ".")
    elsewhere = _marks_proven_in(table)
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    cell = cells[evidence.doubtful]
    mark = "." if "." in plain(cell) else ","
    if evidence.has_small_integers and evidence.has_round_group:
        return "," if mark == "." else "."
    if readings.order.startswith("month first") and "semicolons" not in table.form:
        return "."
    # Commas part cells where the point is the decimal mark, and semicolons where the comma is.
    if mark == "." and table.form.startswith(("separated by commas", "sheet")):
        return mark
    in_doubt = evidence.has_small_integers or (mark == "." and readings.order.startswith("day"))
    if not in_doubt and (mark == ",") == ("semicolons" in table.form):
        return mark
    raise Unreadable(
        f"{table.place(rows[evidence.doubtful])}: {quote(cell)} in {column} is ambiguous, as the "
        f"{_MARK_NAMES[mark]} could mark decimals or thousands and no other row tells; set "
        '`decimal` (--decimal) to the decimal mark, "." or ","'
    )


@lru_cache(maxsize=4)
def _marks_proven_in(table: Table) -> list[str]:
    timely = about_time(table)
    numeric = [c for c in table.columns if c not in timely and c.holds(is_number)]
    return list(decimal_evidence(cell for column in numeric for cell in column.sample).proofs)
