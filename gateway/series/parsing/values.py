"""The column of values: which it is, how its numbers are written, and in what unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import decimal_evidence, is_number, read_numbers
from gateway.series.parsing.readings import Readings
from gateway.series.parsing.remarks import stated_unit
from gateway.series.parsing.shapes import Rows, plain, quote
from gateway.series.parsing.table import Column, Table, listed
from gateway.series.parsing.time_columns import about_time
from gateway.series.parsing.units import Unit, examples, unit_in
from gateway.series.spec import SeriesSpec

_KEY = "`column` (--column)"
_MOST_UNREADABLE_SHARE = 0.2
_WITH_TAX = 1.4
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Values:
    """The chosen column's numbers, and their unit."""

    column: Column
    numbers: Array
    unreadable: dict[int, str]
    """The text of each cell that is no number, by its row in the table."""
    decimal: str
    unit: Unit | None
    """The one that the file names."""
    unit_text: str
    unit_is_in_remark: bool


def read_values(
    table: Table,
    readings: Readings,
    column: Column,
    rows: Rows,
    spec: SeriesSpec,
    quantity: Quantity | None,
) -> Values:
    cells = column.cells(rows)
    decimal = spec.decimal or _decimal_mark(table, readings, column, rows, cells)
    found = read_numbers(cells, decimal)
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
    texts = [*found.units, *column.labels, *_unit_cells(table, column, rows)]
    unit, text = next(((unit, t) for t in texts if (unit := unit_in(t))), (None, ""))
    is_in_remark = False
    if unit is None and spec.unit is None and (stated := stated_unit(table, column, quantity)):
        (unit, text), is_in_remark = stated, True
    wrong = rows[found.unreadable]
    unreadable = dict(zip(wrong.tolist(), column.cells(wrong), strict=True))
    return Values(column, found.values, unreadable, decimal, unit, text, is_in_remark)


def value_columns(table: Table, readings: Readings, spec: SeriesSpec) -> list[Column]:
    """Those whose sum is the series."""
    if spec.column is None:
        return [_only_value_column(table, readings, spec)]
    wanted = spec.column if isinstance(spec.column, list) else [spec.column]
    columns = [table.find(one, _KEY) for one in wanted]
    for number, column in enumerate(columns):
        if column in readings.columns.own:
            raise Unreadable(f"{column} holds the times; set {_KEY} to the column of values")
        if column in columns[:number]:
            raise Unreadable(f"{_KEY} names {column} twice; name each column of the sum once")
    return columns


def _only_value_column(table: Table, readings: Readings, spec: SeriesSpec) -> Column:
    timely = {*about_time(table), *readings.columns.own}
    filters = {table.find(name, "the key in `where` (--where)") for name in spec.where}
    others = [column for column in table.columns if column not in timely | filters]
    numeric = [column for column in others if column.holds(is_number)]
    if len(numeric) > 1:
        numeric = [column for column in numeric if not _is_row_number(column)] or numeric
    if len(numeric) > 1:
        raise Unreadable(f"several columns hold numbers; set {_KEY} to one of {listed(numeric)}")
    if not numeric and len(others) != 1:
        raise Unreadable(f"none of {listed(table.columns)} holds values; export it again")
    return (numeric or others)[0]


def _is_row_number(column: Column) -> bool:
    """The unnamed first column that pandas and R write."""
    cells = column.cells()[:50]
    counts = ([str(first + n) for n in range(len(cells))] for first in (0, 1))
    return column.position == 1 and not column.name and cells in counts


@lru_cache(maxsize=4)
def _unit_columns(table: Table) -> list[Column]:
    return [c for c in table.columns if {"unit", "units", "uom", "einheit"} & set(c.words)]


def _unit_cells(table: Table, column: Column, rows: Rows) -> list[str]:
    """The unit in a column of its own, if there is one such column."""
    named = _unit_columns(table)
    if len(named) != 1 or named[0] is column:
        return []
    units = sorted(set(named[0].cells(rows)) - {""})
    if len(set(map(unit_in, units))) > 1:
        raise Unreadable(
            f"{named[0]} mixes units, as {quote(units[0])} and {quote(units[-1])}; choose one with "
            "`where` (--where)"
        )
    return units[:1]


def _decimal_mark(
    table: Table, readings: Readings, column: Column, rows: Rows, cells: Sequence[str]
) -> str:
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


def unit_to_use(
    values: Values, spec: SeriesSpec, quantity: Quantity, row_s: float
) -> tuple[Unit | None, str]:
    """The unit that the site file gives, or else the file. With it, a remark if they differ."""
    named = values.unit
    if spec.unit is not None:
        unit = unit_in(spec.unit)
        if unit is None or not unit.suits(quantity):
            raise Unreadable(
                f"`unit` is {quote(spec.unit)}, which is no unit of a {quantity} series; write "
                f"one such as {examples(quantity)}"
            )
        differs = named is not None and named.suits(quantity) and named != unit
        remark = f"`unit` says {spec.unit} and overrules the file's {quote(values.unit_text)}"
        return unit, remark if differs else ""
    if named and not named.suits(quantity):
        raise Unreadable(
            f"{quote(values.unit_text)} names a unit of {named.measure}, but a {quantity} series "
            f"is needed; check `column`, or set `unit` to the true one: {examples(quantity)}"
        )
    if named and values.unit_is_in_remark and not spec.cumulative:
        # Earlier releases overlooked such a unit, so a site file may convert it by `scale`.
        factor = named.factor * (3600 / row_s if named.measure == "energy" else 1)
        if spec.scale != 1 != factor and 1 / _WITH_TAX < abs(spec.scale) / factor < _WITH_TAX:
            said = f"`scale` is taken to convert the unit in {quote(values.unit_text)}"
            return Unit("price" if named.measure == "price" else "power", 1.0), said
    if named and named.factor != 1 and np.isclose(abs(spec.scale), named.factor):
        raise Unreadable(
            f"{quote(values.unit_text)} names the unit, so `scale` = {spec.scale:g} would convert "
            "it a second time; remove `scale`, or state the `unit` if both are meant"
        )
    return named, ""
