"""The site's history as a store keeps it: one row of 32-bit floats for each step."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ems.horizon import Array

Key: TypeAlias = tuple[str, ...]
"""A column's path, such as ("devices", "bess", "p_kw")."""

KEPT_DAYS = 760
"""Twenty-five months, so that the last calendar year is always whole."""
_FLOAT = np.dtype("<f4")
_DAY_S = 86400


class Step(NamedTuple):
    """What was seen of one step. After a restart, or a clock set back, it has a second row."""

    start: float
    part: int
    """A number that tells the rows of one step apart."""
    length_s: float
    seconds: float
    """For how long it was recorded."""
    layout: str
    """Its columns, as a JSON list of paths."""
    data: bytes

    @classmethod
    def of(cls, times: tuple[float, int, float, float], values: Mapping[Key, float]) -> Self:
        with np.errstate(over="ignore"):
            data = np.array(list(values.values())).astype(_FLOAT).tobytes()
        return cls(*times, _layout(tuple(values)), data)


@lru_cache(maxsize=4)
def _layout(keys: tuple[Key, ...]) -> str:
    return json.dumps(keys)


@lru_cache(maxsize=4)
def keys_of(layout: str) -> tuple[Key, ...]:
    return tuple(map(tuple, json.loads(layout)))


def values_of(steps: list[Step]) -> Array:
    """A line for each of these steps, which have one layout."""
    data = b"".join([step.data for step in steps])
    return np.frombuffer(data, _FLOAT).reshape(len(steps), -1).astype(float)


def write_steps(connection: sqlite3.Connection, steps: Iterable[Step]) -> None:
    is_new_day = False
    for step in steps:
        number = int.from_bytes(sha256(step.layout.encode()).digest()[:6])
        midnight = step.start // _DAY_S * _DAY_S
        query = "SELECT 1 FROM steps WHERE start >= ? AND start < ? LIMIT 1"
        is_new_day |= not connection.execute(query, (midnight, midnight + _DAY_S)).fetchone()
        connection.execute("INSERT OR IGNORE INTO layouts VALUES (?, ?)", (number, step.layout))
        row = step.start, step.part, step.length_s, step.seconds, number, step.data
        connection.execute("REPLACE INTO steps VALUES (?, ?, ?, ?, ?, ?)", row)
    if is_new_day:
        _trim(connection)


def read_steps(connection: sqlite3.Connection, start: float, end: float) -> list[Step]:
    query = "SELECT * FROM steps WHERE start >= ? AND start < ?"
    rows = connection.execute(query, (start, end)).fetchall()
    layouts = {
        number: connection.execute("SELECT keys FROM layouts WHERE id = ?", (number,)).fetchone()[0]
        for number in {row[4] for row in rows}
    }
    return [Step._make((*row[:4], layouts[row[4]], row[5])) for row in rows]


def _trim(connection: sqlite3.Connection) -> None:
    """By count of days that hold data: a clock that jumps years ahead must erase nothing."""
    cut = float("inf")
    for _ in range(KEPT_DAYS):
        (last,) = connection.execute(
            "SELECT max(start) FROM steps WHERE start < ?", (cut,)
        ).fetchone()
        if last is None:
            return
        cut = last // _DAY_S * _DAY_S
    leaving = connection.execute("SELECT DISTINCT layout FROM steps WHERE start < ?", (cut,))
    layouts = leaving.fetchall()
    connection.execute("DELETE FROM steps WHERE start < ?", (cut,))
    connection.executemany(
        "DELETE FROM layouts WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM steps WHERE layout = ?1)",
        layouts,
    )
