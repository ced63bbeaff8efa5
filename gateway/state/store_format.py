"""The SQLite file of a store: its tables, its version, and the bounds on its size."""

import json
import sqlite3
from pathlib import Path

from gateway.errors import InputError

FORMAT_VERSION = 2
HISTORY_DAYS = 42
AUDIT_ROWS = 20_000
"""Of accepted writes, and as many of refused ones, so that refusals cannot push out the rest."""
ALARM_ROWS = 10_000

_APPLICATION_ID = int.from_bytes(b"DERG")
# Format 1 only lacks tables, so one script lays out a new file and brings an old one up to date.
_LAYOUT = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS documents (key TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS history (
    series TEXT, start REAL, value REAL NOT NULL, at_least INTEGER NOT NULL,
    PRIMARY KEY (series, start)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS audit (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, who TEXT NOT NULL, reference TEXT NOT NULL,
    accepted INTEGER NOT NULL, detail TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS audit_by_outcome ON audit (accepted, id);
CREATE TABLE IF NOT EXISTS alarms (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, source TEXT, code TEXT NOT NULL,
    came INTEGER NOT NULL, text TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS layouts (id INTEGER PRIMARY KEY, keys TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS steps (
    start REAL NOT NULL, part INTEGER NOT NULL, length_s REAL NOT NULL, seconds REAL NOT NULL,
    layout INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (start, part)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class DamagedError(Exception):
    """The file is no store, or not a whole one."""


def open_format(connection: sqlite3.Connection, path: Path) -> dict[str, str]:
    """Check the file, or lay out an empty one. Bring it up to date, and return its documents."""
    connection.execute("PRAGMA cache_size = -128")  # In KiB. Each party's would grow to 2 MB.
    (owner,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
        connection.executescript(_LAYOUT)
        version = FORMAT_VERSION
    elif owner != _APPLICATION_ID:
        raise DamagedError("it is not a dergate store")
    elif version > FORMAT_VERSION:
        connection.close()
        raise InputError(
            f"{path} has format {version}, and this dergate reads up to {FORMAT_VERSION}; "
            "upgrade dergate, or move the file away to start afresh"
        )
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedError(verdict.splitlines()[-1])
    try:
        rows = connection.execute("SELECT key, CAST(json AS BLOB) FROM documents")
        documents = {key: json.dumps(json.loads(text)) for key, text in rows}
    except ValueError:
        raise DamagedError("a document is not JSON") from None
    if version < FORMAT_VERSION:
        connection.executescript(_LAYOUT)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # The default is each build's own choice.
    connection.execute("PRAGMA journal_size_limit = 1000000")
    connection.execute("PRAGMA wal_autocheckpoint = 200")
    return documents


def trim(connection: sqlite3.Connection, series: set[str], outcomes: set[bool]) -> None:
    connection.execute(
        "DELETE FROM alarms WHERE id <= (SELECT max(id) FROM alarms) - ?", (ALARM_ROWS,)
    )
    for name in series:
        # By count of days that hold data: a clock that jumps years ahead must erase nothing.
        connection.execute(
            "DELETE FROM history WHERE series = :name AND start < 86400 * ("
            " SELECT DISTINCT CAST(start / 86400 AS INTEGER) AS day FROM history"
            " WHERE series = :name ORDER BY day DESC LIMIT 1 OFFSET :days)",
            {"name": name, "days": HISTORY_DAYS},
        )
    for accepted in outcomes:
        connection.execute(
            "DELETE FROM audit WHERE accepted = :accepted AND id <= ("
            " SELECT id FROM audit WHERE accepted = :accepted"
            " ORDER BY id DESC LIMIT 1 OFFSET :rows)",
            {"accepted": accepted, "rows": AUDIT_ROWS},
        )
