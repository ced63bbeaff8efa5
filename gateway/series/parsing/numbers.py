"""Numbers as they are written: with either decimal mark, thousands marks, signs and units."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ems.horizon import Array
from gateway.series.parsing.shapes import by_shape, plain, shape_of

_MONEY = "[a-z]{0,2}[$€£¥₹]|eur|usd|gbp|chf|kr"
_NUMBER = re.compile(
    rf"'?(?P<open>\()?(?P<lead>[-+])? ?(?:{_MONEY})? ?(?P<sign>-)?"
    r"(?P<digits>0(?:[0.,' ]*0)?\.?|[.,]0+)(?P<exponent>e[-+]?0+)?(?P<close>\))?(?P<minus>-)?"
    rf" ?(?P<unit>[kmg]?wh?|°[cf]|%|(?:{_MONEY}|[¢p]|ct?|cents?|öre|øre)(?: ?/ ?[km]wh)?)?"
)
_MISSING = re.compile(
    r"[-_.?*/ ]*|[-+]?(nan|inf|infinity)|n[/.]?[ae]\.?|null|none|nil|nd|n\.?v\.?|k\.?a\.?"
    r"|missing|unknown|unavailable|no data|#.*"
)
_SPELLINGS = {
    ".": re.compile(r"(0*|0{1,3}([,' ]000)+|0{1,2}(,00)+,000)(\.0*)?"),
    ",": re.compile(r"(0*|0{1,3}([.' ]000)+)(,0+)?"),
}
_LONGEST = 60


@dataclass(frozen=True)
class Numbers:
    """One column's numbers, and the cells that were none."""

    values: Array
    """NaN where a cell is empty, marked as missing, or unreadable."""
    unreadable: list[int]
    units: dict[str, int]
    """Each unit that stands beside the numbers, with the first row that has it."""
    decimal: str


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    found = _NUMBER.fullmatch(shape) if len(shape) <= _LONGEST else None
    if not found or bool(found["open"]) != bool(found["close"]):
        return None
    return found if _marks(found) else None


def _marks(found: re.Match[str]) -> list[str]:
    """The decimal marks under which these digits are a number."""
    marks = [mark for mark, form in _SPELLINGS.items() if form.fullmatch(found["digits"])]
    if found["exponent"]:
        return [mark for mark in marks if mark in found["digits"]] or marks
    return marks


def is_number(cell: str) -> bool:
    return _match(shape_of(cell)) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(plain(cell)) is not None


@dataclass(frozen=True)
class DecimalEvidence:
    """What a file's numbers show of its decimal mark."""

    proofs: dict[str, int]
    """For each mark, the first row that can only be read with it as the decimal mark."""
    doubtful: int | None
    """The first row, such as 1,234, that reads differently with each."""
    has_small_integers: bool
    has_round_group: bool
    """Some doubtful number ends in 0. Among whole numbers, it was not written as a decimal."""


def decimal_evidence(cells: Iterable[str]) -> DecimalEvidence:
    proofs: dict[str, int] = {}
    doubtful, has_small_integers, has_round_group = None, False, False
    for shape, rows, texts in by_shape(cells):
        if not (found := _match(shape)):
            continue
        marks, start = _marks(found), found.start("digits")
        written = [mark for mark in marks if mark in found["digits"]]
        if len(marks) == 1:
            proofs.setdefault(marks[0], int(rows[0]))
        elif written:
            # No thousands mark follows a leading zero.
            zero = next((n for n, text in enumerate(texts) if text[start] == "0"), None)
            if zero is not None:
                proofs.setdefault(written[0], int(rows[zero]))
            has_round_group |= any(text[found.end("digits") - 1] == "0" for text in texts)
            doubtful = int(rows[0]) if doubtful is None else doubtful
        elif len(found["digits"]) == 3:
            has_small_integers = True
    return DecimalEvidence(proofs, doubtful, has_small_integers, has_round_group)


def read_numbers(cells: Sequence[str], decimal: str) -> Numbers:
    values = np.full(len(cells), np.nan)
    unreadable: list[int] = []
    units: dict[str, int] = {}
    canonical = str.maketrans({**dict.fromkeys(".,' "), decimal: "."})
    for shape, rows, texts in by_shape(cells):
        found = _match(shape)
        if not found or decimal not in _marks(found):
            unreadable += [] if is_missing(shape) else rows.tolist()
            continue
        start, end = found.start("digits"), max(found.end("digits"), found.end("exponent"))
        if (start, end) != (0, len(shape)):
            texts = [text[start:end] for text in texts]
        negative = found["open"] or found["sign"] or found["minus"] or found["lead"] == "-"
        sizes = np.array("\0".join(texts).translate(canonical).split("\0"), dtype=float)
        values[rows] = -sizes if negative else sizes
        if found["unit"]:
            units.setdefault(found["unit"], int(rows[0]))
    values[np.isinf(values)] = np.nan
    return Numbers(values, sorted(unreadable), units, decimal)
