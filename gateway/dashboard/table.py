"""Values over time, in the one shape that plans, studies and measurements share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ems.horizon import Array
from gateway.state.steps import Key

Document = dict[str, Any]


class Row(NamedTuple):
    """One interval's values."""

    start: float
    end: float
    keys: tuple[Key, ...]
    values: Array


@dataclass(frozen=True)
class Table:
    """Named columns of values over time.

    Value `i` of a column holds from `edges[i]` to `edges[i + 1]`. NaN is a gap.
    """

    edges: list[float]
    columns: dict[Key, Array]

    @classmethod
    def of_result(cls, result: Mapping[str, Any]) -> "Table":
        edges = [datetime.fromisoformat(time).timestamp() for time in result["times"]]
        if edges:
            edges.append(edges[-1] + result["step_s"])
        groups: list[tuple[Key, Mapping[str, Any]]] = [
            (("grid",), result["grid"]),
            ((), {"price": result.get("price")}),  # of a site without buses
        ]
        for section in ("devices", "buses"):
            groups += [((section, name), one) for name, one in (result.get(section) or {}).items()]
        columns = {
            (*path, quantity): np.array(values, dtype=float)
            for path, group in groups
            for quantity, values in group.items()
            if isinstance(values, list | tuple | np.ndarray)
        }
        return cls(edges, columns)

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "Table":
        """Join rows in order of time. Time that no row covers becomes a gap."""
        edges = [rows[0].start] if rows else []
        places = []
        for row in rows:
            if row.start > edges[-1]:
                edges.append(row.start)
            places.append(len(edges) - 1)
            edges.append(row.end)
        layouts = {id(row.keys): row.keys for row in reversed(rows)}
        index: dict[Key, int] = {}
        targets = {
            layout: np.array([index.setdefault(key, len(index)) for key in keys], dtype=int)
            for layout, keys in layouts.items()
        }
        matrix = np.full((len(index), max(len(edges) - 1, 0)), np.nan)
        for place, row in zip(places, rows, strict=True):
            matrix[targets[id(row.keys)], place] = row.values
        return cls(edges, dict(zip(index, matrix, strict=True)))

    def rows(self) -> list[Row]:
        keys = tuple(self.columns)
        steps = np.array(list(self.columns.values())).T
        # Copied, so that one row kept for the past does not keep its whole plan alive.
        return [
            Row(self.edges[step], self.edges[step + 1], keys, values.copy())
            for step, values in enumerate(steps)
        ]


def numbers(values: Iterable[float | None], decimals: int = 4) -> list[float | None]:
    """Rounded for JSON and CSV, with None for what is not a finite number."""
    array = np.asarray(values, dtype=float)
    cells = (array.round(decimals) + 0.0).astype(object)  # adding zero turns -0.0 into 0.0
    cells[~np.isfinite(array)] = None
    return list(cells)


def number(value: float | None) -> float | None:
    return float(value) if value is not None and np.isfinite(value) else None
