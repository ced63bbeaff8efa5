"""The table inside a file: its columns, and what the file says around them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, compress, filterfalse, islice
from typing import overload

import numpy as np

from gateway.series.parsing.cells import CELL_END, Unreadable
from gateway.series.parsing.numbers import is_missing
from gateway.series.parsing.shapes import Mask, Rows, plain, quote, words

MOST_FOOTER_ROWS = 50

_SAMPLE = 120
_MOST_LISTED = 20
_PIECE_CHARACTERS = 2**20


class ColumnCells(Sequence[str]):
    """Cells that are cut from their column's text as they are needed, so look up few by index."""

    def __init__(self, text: str, rows: Rows | None) -> None:
        self._text, self._rows = text, rows

    def __len__(self) -> int:
        return self._text.count(CELL_END) + 1 if self._rows is None else len(self._rows)

    def __iter__(self) -> Iterator[str]:
        cells = chain.from_iterable(self._pieces())
        if self._rows is None:
            return cells
        wanted = np.zeros(self._rows.max(initial=0) + 1, bool)
        wanted[self._rows] = True
        return compress(cells, wanted.tobytes())

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(islice(self, index.start, index.stop, index.step))
        return self[index : index + 1][0]

    def _pieces(self) -> Iterator[list[str]]:
        start = 0
        while (end := self._text.find(CELL_END, start + _PIECE_CHARACTERS)) >= 0:
            yield self._text[start:end].split(CELL_END)
            start = end + 1
        yield self._text[start:].split(CELL_END)


@dataclass(frozen=True, eq=False)
class Column:
    """One column, with its header."""

    position: int
    name: str
    labels: tuple[str, ...]
    """Its text in every row of the header, the likeliest to hold its unit first."""
    text: str
    present: Mask | None = None
    """In a file of blocks, the rows of those that have this column."""

    def cells(self, rows: Rows | None = None) -> ColumnCells:
        """`rows` must rise."""
        return ColumnCells(self.text, rows)

    def kinds(self, rows: Rows) -> tuple[list[str], Rows]:
        """The different texts in these rows, and each row's place among them."""
        places: dict[str, int] = {}
        found = np.fromiter((places.setdefault(c, len(places)) for c in self.cells(rows)), np.intp)
        return list(places), found

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all along the column."""
        cells = self.cells()
        missing = {cell for cell in set(cells[:: len(cells) // 2000 + 1]) if is_missing(cell)}
        count = len(cells) - sum(map(missing.__contains__, cells))
        # The stride is odd so as not to fall in step with the hours of a day.
        stride = count // _SAMPLE // 6 * 6 + 1
        return list(islice(filterfalse(missing.__contains__, cells), 0, None, stride))

    def holds(self, test: Callable[[str], object], share: float = 0.5) -> bool:
        passing = sum(bool(test(cell)) for cell in self.sample)
        return passing > 0 and passing >= share * len(self.sample)

    @cached_property
    def words(self) -> list[str]:
        return words(self.name)

    def __str__(self) -> str:
        return quote(self.name) if self.name else f"column {self.position}"


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of data in a file, and the remarks around them."""

    columns: list[Column]
    lines: Rows
    remarks: list[list[str]]
    """The rows that are neither header nor data: titles, footers and legends."""
    form: str
    sheet: str | None
    ends_in_line_end: bool

    def place(self, row: int) -> str:
        return f"{'line' if self.sheet is None else 'row'} {self.lines[row]}"

    def find(self, wanted: str | int, key: str = "the key in `where` (--where)") -> Column:
        """The column with this header, with a header that starts so, or at this position."""
        text = str(wanted).strip()
        tests: list[Callable[[Column], bool]] = [
            lambda column: column.name == text,
            lambda column: plain(column.name) == plain(text),
            lambda column: _bare(column.name) == _bare(text) != "",
            lambda column: text == str(column.position),
            lambda column: _starts_with(column.name, text),
            lambda column: _is_labelled(column, text),
        ]
        for test in tests[3:4] if isinstance(wanted, int) else tests:
            found = [column for column in self.columns if test(column)]
            if len(found) == 1:
                return found[0]
            if found:
                raise Unreadable(
                    f"{quote(text)} fits {len(found)} columns; set {key} to the whole header or "
                    f"the number of one of {listed(found)}"
                )
        is_ascii = all(column.name.isascii() for column in self.columns)
        raise Unreadable(
            f"it has no column {quote(text)}; set {key} to the header or the number of one of "
            + listed(self.columns)
            + ("" if is_ascii else "; if these are garbled, set `encoding` (--encoding)")
        )


def listed(columns: list[Column]) -> str:
    names = [f"{c} ({c.position})" if c.name else str(c) for c in columns[:_MOST_LISTED]]
    return ", ".join(names) + (", ..." if len(columns) > _MOST_LISTED else "")


@lru_cache(maxsize=8192)
def _bare(text: str) -> str:
    """Without spaces and punctuation, but for what tells A+ from A-, and 1.8.0 from 18.0."""
    signs = r"(?<=[^\W_])-(?![^\W_])|(?<![^\W_])-(?=[^\W_])|-(?= *(?:[(\[]|$))"
    text = re.sub(r"(?<=\d)[^\w+−]+(?=\d)|(?<=\d)_(?=\d)", "·", re.sub(signs, "−", plain(text)))
    return re.sub(r"[^\w+−·]|_", "", text)


def _starts_with(name: str, start: str) -> bool:
    """T1 does not start T10."""
    name, start = _bare(name), _bare(start)
    cuts_number = start[-1:].isdigit() and name[len(start) :][:1].isdigit()
    return start != "" and name.startswith(start) and not cuts_number


def _is_labelled(column: Column, start: str) -> bool:
    names = (*column.labels, *(f"{label} {column.name}" for label in column.labels))
    return any(_starts_with(name, start) for name in names)
