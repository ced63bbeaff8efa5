"""Tables as JSON and CSV, for programs and spreadsheets."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from gateway.dashboard.table import Document, Table, numbers
from gateway.files.output import as_cell
from gateway.state.steps import Key

_DECIMALS = 6


def as_document(table: Table) -> Document:
    """Nested as in the result of `dergate plan --json`."""
    document: Document = {"times": _starts(table), "grid": {}, "devices": {}}
    for (*path, quantity), values in table.columns.items():
        group = document
        for name in path:
            group = group.setdefault(name, {})
        group[quantity] = numbers(values, _DECIMALS)
    return document


def as_csv(table: Table) -> str:
    """A line for each time, and an empty cell for a gap."""
    steps = zip(_starts(table), np.array(list(table.columns.values())).T, strict=True)
    return csv_text([csv_header(table.columns), *([at, *csv_cells(line)] for at, line in steps)])


def csv_header(keys: Iterable[Key]) -> list[str]:
    return ["time", *(as_cell(".".join(key)) for key in keys)]


def csv_cells(values: Iterable[float]) -> list[float | None]:
    return numbers(values, _DECIMALS)


def csv_text(lines: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(lines)
    return text.getvalue()


def utc_time(when: float) -> str:
    return datetime.fromtimestamp(when, UTC).isoformat()


def _starts(table: Table) -> list[str]:
    return [utc_time(edge) for edge in table.edges[:-1]]
