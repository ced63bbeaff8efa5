"""Tables as JSON and CSV, for programs and spreadsheets."""

import csv
import io
from datetime import UTC, datetime

import numpy as np

from gateway.dashboard.table import Document, Table, numbers
from gateway.files.output import as_cell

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


def as_csv(table: Table, with_header: bool = True) -> str:
    """A line for each time, and an empty cell for a gap."""
    text = io.StringIO()
    writer = csv.writer(text)
    if with_header:
        writer.writerow(["time", *(as_cell(".".join(key)) for key in table.columns)])
    lines = np.array(list(table.columns.values())).T
    for start, values in zip(_starts(table), lines, strict=True):
        writer.writerow([start, *numbers(values, _DECIMALS)])
    return text.getvalue()


def _starts(table: Table) -> list[str]:
    return [datetime.fromtimestamp(edge, UTC).isoformat() for edge in table.edges[:-1]]
