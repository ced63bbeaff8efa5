"""Cells grouped by shape: their text with every digit as 0.

A column of half a million times has a handful of shapes. Each shape is matched once, and its
digits are then read for all of its cells together.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]

_PIECE_ROWS = 50_000
_MOST_SHOWN = 8
_ZEROS = str.maketrans("123456789", "0" * 9)
_DASHES = str.maketrans("−–—‐‑’", "-----'")


def plain(text: str) -> str:
    """In lower case, and without the look-alikes that word processors and web pages bring."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return text.lower()


def words(text: str) -> list[str]:
    """The words of a header, also where they are joined as in HourUTC or start_time."""
    return re.findall(r"[^\W\d_]+|\d+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def shape_of(cell: str) -> str:
    return plain(cell.strip()).translate(_ZEROS)


def by_shape(cells: Iterable[str]) -> Iterator[tuple[str, Rows, list[str]]]:
    """Each shape in order of appearance, with its rows and their plain text.

    A long column is taken in pieces, to bound the memory, so a shape may come again.
    """
    cells, first = iter(cells), 0
    while piece := list(islice(cells, _PIECE_ROWS)):
        text = plain("\0".join(piece))
        numbers: dict[str, int] = {}
        shapes = text.translate(_ZEROS).split("\0")
        kinds = np.array([numbers.setdefault(shape, len(numbers)) for shape in shapes])
        texts = np.array(text.split("\0"), dtype=object)
        order = np.argsort(kinds, kind="stable")
        ends = np.cumsum(np.bincount(kinds))
        for shape, start, end in zip(numbers, [0, *ends], ends, strict=False):
            yield shape, first + order[start:end], texts[order[start:end]].tolist()
        first += len(piece)


def counts_up(cells: list[str]) -> bool:
    """Whether the cells number themselves, from 0 or from 1."""
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def quote(cell: str) -> str:
    """A user's text, safe and short enough for a message."""
    return repr(cell if len(cell) <= 70 else cell[:67] + "...")


def some(cells: list[str]) -> str:
    """The first few of these texts, for a message."""
    more = f" and {len(cells) - _MOST_SHOWN} more" if len(cells) > _MOST_SHOWN else ""
    return ", ".join(map(quote, sorted(cells)[:_MOST_SHOWN])) + more
