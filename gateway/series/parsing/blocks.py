"""Files in blocks, each under a header of its own, as when every day has one for each channel."""

import re
from dataclasses import dataclass, replace
from itertools import chain, dropwhile, takewhile

import numpy as np

from gateway.series.parsing.cells import CELL_END, check_size
from gateway.series.parsing.numbers import is_number
from gateway.series.parsing.shapes import plain
from gateway.series.parsing.stamps import is_clock, is_date, is_stamp
from gateway.series.parsing.table import Column, Table

_MOST_TITLE_ROWS = 4
_MOST_BLOCKS = 20_000
_DATE_OR_CLOCK = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}|\d\d?:\d\d(:\d\d)?")


@dataclass(frozen=True)
class _Block:
    top: int
    """Its first row, which is a title or its header."""
    first: int
    """Its first row of data."""
    names: list[str]
    titles: list[list[str]]


def stack_blocks(table: Table, dated: Column) -> Table:
    """One table, with a column for each name in any header. `dated` holds the first block's dates.

    A further column, "block", tells blocks apart that differ only in their titles.
    """
    names = [column.name for column in table.columns]
    blocks = [_Block(0, 0, names, _nearest(table.remarks)), *_later_blocks(table, dated)]
    if all(block.names == names and not block.titles for block in blocks[1:]):
        return table
    ends = [*(block.top for block in blocks[1:]), len(table.lines)]
    spans = [range(block.first, end) for block, end in zip(blocks, ends, strict=True)]
    old = [list(column.cells()) for column in table.columns]
    columns = list(table.columns)
    places = {plain(name): n for n, name in reversed(list(enumerate(names))) if name}
    sources: list[dict[int, int]] = []
    """For each block, where each of the stacked columns is in it."""
    for block, span in zip(blocks, spans, strict=True):
        sources.append({})
        for n, name in enumerate(block.names):
            # The header of the times may name the block's channel too.
            if name == names[n] or (plain(name) not in places and _is_timely(old[n][span.start])):
                sources[-1][n] = n
            elif name:
                if plain(name) not in places:
                    places[plain(name)] = len(columns)
                    columns.append(Column(columns[-1].position + 1, name, (name,), ""))
                    check_size(len(table.lines), len(columns))
                sources[-1][places[plain(name)]] = n
    sizes = [len(span) for span in spans]
    for target, column in enumerate(columns):
        parts = (
            old[source[target]][span.start : span.stop] if target in source else [""] * len(span)
            for source, span in zip(sources, spans, strict=True)
        )
        present = np.repeat([target in source for source in sources], sizes)
        columns[target] = replace(
            column, text=CELL_END.join(chain.from_iterable(parts)), present=present
        )
    headers = [block.names[table.columns.index(dated)] for block in blocks]
    labels = headers if len(set(headers)) > 1 else [_label(block.titles) for block in blocks]
    text = CELL_END.join(label for label, span in zip(labels, spans, strict=True) for _ in span)
    titles = dict.fromkeys(tuple(row) for block in blocks[1:] for row in block.titles)
    return replace(
        table,
        columns=[*columns, Column(columns[-1].position + 1, "block", (), text)],
        lines=np.concatenate([table.lines[span.start : span.stop] for span in spans]),
        remarks=[*table.remarks, *map(list, titles)],
        form=f"{table.form}, in {len(blocks)} blocks",
    )


def _later_blocks(table: Table, dated: Column) -> list[_Block]:
    """A header is a row of words, with a row of data below it."""
    cells = enumerate(dated.cells())
    wordy = [n for n, c in cells if c[:1].isalpha() or c[:1] in ("(", "[", "#")]
    if len(wordy) > _MOST_BLOCKS * (_MOST_TITLE_ROWS + 1):
        return []  # Its dates begin with a word.
    near = np.unique(np.add.outer(wordy, range(-_MOST_TITLE_ROWS, 2)).astype(np.intp))
    near = near[(near >= 0) & (near < len(table.lines))]
    contents = zip(*(column.cells(near) for column in table.columns), strict=True)
    rows = dict(zip(near.tolist(), map(list, contents), strict=True))
    found = []
    for n in wordy:
        below = zip(rows[n], rows.get(n + 1, ()), strict=False)
        is_dated = [is_stamp(cell) for name, cell in below if name == dated.name or is_stamp(cell)]
        if _is_words(rows[n]) and sum(map(bool, rows[n])) > 1 and is_dated and all(is_dated):
            top = n
            while top - 1 in rows and _is_words(rows[top - 1]):
                top -= 1
            titles = _nearest([rows[above] for above in range(top, n)])
            found.append(_Block(top, n + 1, [" ".join(c.split()) for c in rows[n]], titles))
    return found


def _nearest(rows: list[list[str]]) -> list[list[str]]:
    """The last rows that stand together."""
    from_last = dropwhile(lambda row: not any(row), reversed(rows))
    return list(takewhile(any, from_last))[::-1]


def _label(titles: list[list[str]]) -> str:
    texts = (_DATE_OR_CLOCK.sub("", " ".join(row)).split() for row in titles[-1:])
    return " ".join(word for text in texts for word in text).strip(" :,-")


def _is_words(row: list[str]) -> bool:
    return not any(_is_timely(cell) or is_number(cell) for cell in row)


def _is_timely(cell: str) -> bool:
    return is_date(cell) or is_clock(cell)
