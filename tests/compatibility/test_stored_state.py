"""The state that a release wrote, in each format, still opens whole."""

import json
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from gateway.controller.core import Controller
from gateway.coordinator.commitment.settlement import as_csv
from gateway.coordinator.core import Coordinator
from gateway.history.account import account
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.site import load_site
from gateway.state.operator_settings import Settings
from gateway.state.steps import Step
from gateway.state.store import AlarmEvent, Store, store_path

FIRST_START = 1_750_046_400.0
LAST_PLAN = FIRST_START + 25 * 3600
NOW = LAST_PLAN + 600


@pytest.fixture
def site(tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "site")
    return load_site(tmp_path / "site" / "site.toml")


@pytest.fixture
def resume(site):
    """Starts a device's controller, or with no name the coordinator, on its stored state."""
    with ExitStack() as stack:

        def resume(name=None):
            store = stack.enter_context(closing(Store(store_path(site.state_dir, name))))
            assert store.alarms == []
            if name is None:
                return Coordinator(site, None, store, NOW)
            return Controller(site, site.owned[name], store, NOW)

        yield resume


def rows_in(folder):
    found = {}
    for path in folder.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as connection:
            for table in "documents", "history", "audit":
                found[path.name, table] = connection.execute(f"SELECT * FROM {table}").fetchall()
    return found


def test_no_row_is_lost_and_no_file_is_set_aside(site, resume):
    before = rows_in(site.state_dir)
    assert len(before["coordinator.sqlite", "audit"]) == 2
    assert len(before["pv.sqlite", "history"]) == 25
    for name in None, *site.owned:
        resume(name)
    assert rows_in(site.state_dir) == before
    assert not list(site.state_dir.rglob("*.corrupt*"))


@pytest.mark.parametrize("has_alarms", [False, True])
def test_it_becomes_format_2_and_then_keeps_a_history(site, has_alarms):
    path, row = store_path(site.state_dir), Step.of((NOW, 0, 900, 900), {("grid", "p_kw"): 1.0})
    event = AlarmEvent(NOW, None, "clock", True, "wrong")
    with closing(sqlite3.connect(path)) as connection, connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)
        if has_alarms:  # Later releases of format 1 added this table.
            connection.execute(
                "CREATE TABLE alarms (id INTEGER PRIMARY KEY, at, source, code, came, text)"
            )
            connection.execute("INSERT INTO alarms VALUES (1, ?, ?, ?, ?, ?)", event)
    before = rows_in(site.state_dir)
    with closing(Store(path)) as store:
        store.put_step(row)
    with closing(Store(path)) as store:
        assert (store.alarms, store.alarm_events()) == ([], [event] * has_alarms)
        assert store.steps(NOW, NOW + 1) == [row]
    assert rows_in(site.state_dir) == before
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (2,)


def test_a_history_in_format_2_gives_the_account_that_it_first_gave(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "two")
    site = load_site(folder / "site.toml").public()
    with closing(Store(folder / "coordinator.sqlite")) as store:
        history = HistoryRecorder(site, store, NOW + 86400)
        figures = account(history, Span.asked(site, {"date": "2025-06-17"}, NOW)).figures
    rule, energy = figures["comparison"]["self_consumption"], figures["energy"]
    found = figures["bill"], rule["bill"], energy["curtailed_kwh"], figures["peak"]["kw"]
    assert found == pytest.approx((1.788, 2.784, 0.967, 5.084), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "second_kw"),
    [("pv", 9.192229), ("bess", 3.393289), ("Wärme 1", -2.0), ("car", -5.336633)],
)
def test_each_schedule_is_still_in_force(resume, name, second_kw):
    schedule = resume(name).schedule
    assert (schedule.start, schedule.step_s, schedule.p_kw[1]) == (LAST_PLAN, 3600, second_kw)
    assert schedule.price_p[0] == 0.028577


def test_what_the_controllers_had_learnt_is_kept(site, resume):
    def outlook(name):
        return resume(name).look_ahead(site.horizon(LAST_PLAN), NOW)

    assert outlook("bess").state["soc"] == pytest.approx(0.7139186)
    assert outlook("car").state["soc"] == pytest.approx(0.8)
    with closing(Store(store_path(site.state_dir, "pv"))) as store:
        assert store.history("available_kw")[0] == (FIRST_START, pytest.approx(8), False)


def test_a_vehicles_visits_are_kept(site):
    with closing(Store(store_path(site.state_dir, "car"))) as store:
        assert store.get("visits") == [[FIRST_START + 7200, FIRST_START + 21_600, 0.3]]


def test_the_coordinator_keeps_its_settings_its_plan_and_its_accounts(site, resume):
    coordinator = resume()
    assert coordinator.settings.import_limit_kw.at(NOW) == 25
    assert coordinator.settings.islanded is False
    assert coordinator.status().schedule.p_kw[0] == -8.656999
    assert coordinator.commitment._own_kw[FIRST_START] == -8.6
    days = coordinator.commitment.accounts.settlements()
    assert list(days) == ["2025-06-16", "2025-06-17"]
    for day, settlement in days.items():
        written = (site.state_dir / "settlement" / f"{day}.csv").read_bytes()
        assert as_csv(settlement).encode() == written


def test_caps_and_schedules_open_as_they_were_first_stored():
    stored = """{"cap": {"kw": 15.0, "percent": 30.0, "who": "ann"},
        "safe_cap": {"kw": 2.0, "percent": null, "who": "ann"},
        "safe_after_s": 60, "safe_since": 1750000000.5,
        "schedules": {"ActPow_FSCH02": {"values_kw": [5.0, -6.0], "interval_s": 900, "priority": 3,
        "starts": [0.0, 1750003600.0, 0.0, 0.0], "reuse": true, "who": "bo",
        "began": 1750000000.0}}}"""
    assert json.loads(Settings.from_json(stored).to_json()) == json.loads(stored)
