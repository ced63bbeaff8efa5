"""The tables of the last few files, since the series of a site mostly share one."""

import time
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from gateway.files.text import file_version, read_bytes
from gateway.series.parsing.cells import MOST_BYTES
from gateway.series.parsing.layout import read_table
from gateway.series.parsing.table import Table

_MOST_TABLES = 4
_SETTLED_NS = 2 * 10**9
"""A file that changed longer ago than this cannot change again and keep its times."""


@dataclass(frozen=True)
class _Entry:
    settled_version: tuple[int, ...] | None
    digest: bytes
    table: Table


_entries: dict[tuple[Path, str | None], _Entry] = {}


def table_in(path: Path, sheet: str | None) -> Table:
    version, entry = file_version(path), _entries.pop((path, sheet), None)
    if version is None or time.time_ns() - version[-1] < _SETTLED_NS:
        version = None
    if entry is None or version is None or version != entry.settled_version:
        data = read_bytes(path, MOST_BYTES)
        digest = sha256(data).digest()
        table = entry.table if entry and entry.digest == digest else read_table(data, path, sheet)
        entry = _Entry(version, digest, table)
    _entries[path, sheet] = entry
    for key in list(_entries)[:-_MOST_TABLES]:
        _entries.pop(key, None)
    return entry.table
