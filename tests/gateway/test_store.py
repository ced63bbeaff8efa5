import resource
import signal
import sqlite3
from contextlib import closing, contextmanager

import pytest

from gateway.errors import InputError
from gateway.runtime.logs import configure_logs
from gateway.state import store_format
from gateway.state.store import Observation, Store, store_path

FORMAT_1 = """
CREATE TABLE documents (key TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE history (series TEXT, start REAL, value REAL NOT NULL, at_least INTEGER NOT NULL,
    PRIMARY KEY (series, start)) WITHOUT ROWID;
CREATE TABLE audit (id INTEGER PRIMARY KEY, at REAL NOT NULL, who TEXT NOT NULL,
    reference TEXT NOT NULL, accepted INTEGER NOT NULL, detail TEXT NOT NULL);
INSERT INTO documents VALUES ('visits', '[[1.0, 2.0, 0.5]]');
INSERT INTO history VALUES ('demand_kw', 900, 4.5, 1);
PRAGMA application_id = 1145393735;
PRAGMA user_version = 1;
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.sqlite"


def query(path, sql):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(sql).fetchall()


def lay_out(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


@contextmanager
def full_disk():
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_everything_comes_back_and_text_stays_text(path):
    with closing(Store(path)) as store:
        store.put("schedule", {"p_kw": [1.5]})
        store.observe("demand_kw", Observation(900, 2.0, True))
        store.audit(5.0, "'); DROP TABLE audit; --", "BuyDSCH1", True, "withdrawn")
    with closing(Store(path)) as store:
        assert store.get("schedule") == {"p_kw": [1.5]}
        assert store.history("demand_kw") == [(900, 2.0, True)]
    assert query(path, "SELECT who FROM audit") == [("'); DROP TABLE audit; --",)]


def test_format_1_opens_whole(path):
    lay_out(path, FORMAT_1)
    with closing(Store(path)) as store:
        assert (store.get("visits"), store.alarms) == ([[1, 2, 0.5]], [])
        assert store.history("demand_kw") == [(900, 4.5, True)]


def test_a_newer_format_is_refused_and_left_alone(path):
    lay_out(path, FORMAT_1.replace("user_version = 1", "user_version = 99"))
    before = path.read_bytes()
    with pytest.raises(InputError, match="has format 99"):
        Store(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"no database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
    ],
)
def test_a_damaged_store_is_set_aside_and_reported(path, damage):
    lay_out(path, FORMAT_1)
    whole = path.read_bytes()
    for number in (1, 2):
        path.write_bytes(damage(whole))
        with closing(Store(path)) as store:
            assert f"corrupt-{number}" in store.alarms[0].text
            store.put("key", number)
        assert path.with_name(f"state.sqlite.corrupt-{number}").read_bytes() == damage(whole)
        assert query(path, "SELECT json FROM documents") == [(str(number),)]


def test_a_full_disk_is_reported_and_loses_nothing(path):
    configure_logs()  # The log cannot be written either.
    with closing(Store(path)) as store:
        store.put("key", "value")
        with full_disk():
            store.flush()
        assert "cannot save state" in store.alarms[0].text
        store.flush()
        assert store.alarms == []
        assert query(path, "SELECT json FROM documents") == [('"value"',)]


def test_nothing_is_written_when_nothing_changed(path):
    with closing(Store(path)) as store:
        store.put("key", 1)
        store.flush()
        journal = path.with_name("state.sqlite-wal").read_bytes()
        store.put("key", 1)
        store.flush()
        assert path.with_name("state.sqlite-wal").read_bytes() == journal


def test_its_size_is_bounded_and_refusals_push_out_no_accepted_write(path, monkeypatch):
    monkeypatch.setattr(store_format, "AUDIT_ROWS", 10)
    with closing(Store(path)) as store:
        store.audit(0, "operator", "BuyDSCH1", True, "")
        for day in range(100):
            store.observe("pv", Observation(day * 86400, day))
            store.audit(day, "viewer", "BuyDSCH1", False, "")
        store.flush()
        assert [one.value for one in store.history("pv")] == list(range(57, 100))
    assert query(path, "SELECT accepted, count(*) FROM audit GROUP BY 1") == [(0, 10), (1, 1)]


def test_two_processes_cannot_share_a_store(path):
    with closing(Store(path)), pytest.raises(InputError, match="in use by another dergate"):
        Store(path)
    Store(path).close()


def test_no_device_name_leaves_the_folder(tmp_path):
    paths = {store_path(tmp_path, name) for name in ("../x", "a/b", "a_b", "coordinator", "é" * 99)}
    assert len(paths) == 5
    assert {path.parent for path in paths} == {tmp_path / "devices"}
