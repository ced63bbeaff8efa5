"""The tables of the last few files, since the series of a site mostly share one."""

import time
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

from gateway.files.text import file_version, read_bytes
from gateway.series.parsing.cells import MOST_BYTES
from gateway.series.parsing.layout import read_table
from gateway.series.parsing.table import Table

_SETTLED_NS = 2 * 10**9
"""A file that changed longer ago than this cannot change again and keep its times."""


def table_in(path: Path, sheet: str | None, encoding: str | None) -> Table:
    version = file_version(path)
    is_settled = version and time.time_ns() - version[-1] >= _SETTLED_NS
    digest = None if is_settled else sha256(read_bytes(path, MOST_BYTES)).digest()
    return _table(path, sheet, encoding, (version, digest))


@lru_cache(maxsize=4)
def _table(path: Path, sheet: str | None, encoding: str | None, _contents: object) -> Table:
    return read_table(read_bytes(path, MOST_BYTES), sheet, encoding)
