"""The unit that a file names for a column: in its header, in other cells of its rows, or apart."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ems.horizon import Array
from ems.quantity import Quantity
from gateway.series.parsing.cells import Unreadable
from gateway.series.parsing.numbers import Numbers, is_missing, is_number
from gateway.series.parsing.remarks import UNIT_WORD, stated_unit
from gateway.series.parsing.shapes import Rows, quote, some
from gateway.series.parsing.table import Column, Table
from gateway.series.parsing.units import Unit, examples, unit_in, unit_in_name
from gateway.series.spec import Purpose, SeriesSpec

_WITH_TAX = 1.4


@dataclass(frozen=True)
class NamedUnit:
    """A unit, and the file's words for it."""

    unit: Unit
    text: str
    is_in_header: bool = False
    factors: Array | float = 1.0
    """What brings each row's number to this unit, where the rows name several."""


def named_unit(
    table: Table, column: Column, rows: Rows, numbers: Numbers, spec: SeriesSpec, purpose: Purpose
) -> NamedUnit | None:
    """The unit of these rows' numbers. Without `unit`, all that name one must agree."""
    given, quantity = unit_in(spec.unit or ""), purpose.quantity
    if spec.unit is not None and not (given and given.suits(quantity)):
        raise Unreadable(
            f"`unit` is {quote(spec.unit)}, which is no unit of a {quantity or 'known'} series; "
            f"write one such as {examples(quantity)}"
        )
    texts, filters = [*numbers.units, *column.labels], list(map(table.find, spec.where))
    in_header = [NamedUnit(unit, text, True) for text in texts if (unit := unit_in(text))][:1]
    found = []
    for other in dict.fromkeys([*filters, *_naming_units(table)]):
        named = _in_rows(other, rows, numbers.values, given)
        # Beside a header with a unit, a column of one unit is about other values.
        if named and (other in filters or not in_header or np.ndim(named.factors)):
            found.append(named)
    found += in_header
    if quantity and not given and len({one.unit for one in found}) > 1:
        raise Unreadable(
            f"{some([one.text for one in found])} name different units; set `unit` to that of "
            f"{column}: {examples(quantity)}"
        )
    if not found and not given and (stated := stated_unit(table, column, quantity)):
        return NamedUnit(*stated)
    return max(found, key=lambda one: np.ndim(one.factors), default=None)


def check_unit(named: NamedUnit, spec: SeriesSpec, quantity: Quantity, row_s: float) -> None:
    """Refuse a unit of another quantity, and a `scale` that does the unit's work again."""
    if not named.unit.suits(quantity):
        raise Unreadable(
            f"{quote(named.text)} names a unit of {named.unit.measure}, but a {quantity} series "
            f"is needed; check `column`, or set `unit` to the true one: {examples(quantity)}"
        )
    # A unit outside the header is easily overlooked, and then converted along with a tax.
    margin = 1.001 if named.is_in_header else _WITH_TAX
    per_hour = 3600 / row_s if named.unit.measure == "energy" and not spec.cumulative else 1
    scale, factors = abs(spec.scale), {named.unit.factor, named.unit.factor * per_hour} - {1}
    if scale != 1 and any(1 / margin < scale / one < margin for one in factors):
        raise Unreadable(
            f"{quote(named.text)} names the unit, so `scale` would convert it a second time; "
            "remove `scale`, or state the `unit` and keep only a further factor in `scale`"
        )


def _is_of_units(column: Column) -> bool:
    return any(map(UNIT_WORD.fullmatch, column.words))


@lru_cache(maxsize=4)
def _naming_units(table: Table) -> list[Column]:
    wordy = (column for column in table.columns if not column.holds(is_number))
    return [column for column in wordy if _is_of_units(column) or column.holds(unit_in_name, 0.2)]


def _in_rows(column: Column, rows: Rows, numbers: Array, given: Unit | None) -> NamedUnit | None:
    """The unit that this column gives the rows with a number."""
    is_known, is_of_units = ~np.isnan(numbers), _is_of_units(column)
    texts, places = column.kinds(rows[is_known])
    find = unit_in if is_of_units else unit_in_name
    units = {text: unit for text in texts if (unit := find(text))}
    if not units:
        return None
    text, unit = next(iter(units.items()))
    bare = [one for one in texts if one not in units and not is_missing(one)]
    if len(set(units.values())) == 1 and (not bare or (given and not is_of_units)):
        return NamedUnit(unit, text)
    unit = given or unit
    kinds = {(one.measure, one.shift) for one in (unit, *units.values())}
    if len(kinds) > 1 or len(units) < len(texts):
        raise Unreadable(
            f"{column} mixes units, or names one for only some rows: {some(texts)}; choose rows of "
            "one unit with `where` (--where), or set `unit` if those that name none are in it too"
        )
    factors = np.ones(len(rows))
    factors[is_known] = np.array([one.factor / unit.factor for one in units.values()])[places]
    return NamedUnit(unit, text, factors=factors)
