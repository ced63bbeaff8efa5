"""`dergate operate`, and what `dergate read` shows of it."""

import json
import time
from dataclasses import replace

import pytest

from gateway.state.caps import LARGEST_KW, Cap
from gateway.state.operator_settings import Settings
from gateway.state.status import Electrical
from tests.gateway.iec61850.rig import READ_ONLY, START, Coordinator, status
from tests.gateway.iec61850.test_peers import dergate

ROWS = "time,export_kw\n2025-06-15T15:15Z,10\n2025-06-15T15:30Z,2.5\n"


def target(host):
    return "{}:{}".format(*host.address)


@pytest.fixture
def send(coordinator, tmp_path):
    def send(text, *arguments, option="--limits", status=0):
        (path := tmp_path / "schedule.csv").write_text(text)
        return dergate("operate", target(coordinator), option, path, *arguments, status=status)

    return send


@pytest.mark.parametrize("selects", [False, True])
def test_a_cap_is_set_and_lifted(keep, selects):
    host = keep(Coordinator(select_before_operate=selects))
    assert "cap: 12.3 kW" in dergate("operate", target(host), "--cap-kw", 12.3)
    assert "cap: 0 kW" in dergate("operate", target(host), "--cap-percent", 0)
    assert "cap: none" in dergate("operate", target(host), "--lift-cap")
    assert [each.cap.kw for each in host.changes] == [12.3, 0, 1e7]
    details = [detail for *_, detail in host.audit[-1 - selects :]]
    assert details == ["selected, with no cap"] * selects + ["no cap"]


def test_the_number_that_stands_for_no_limit_is_neither_printed_nor_audited(keep, tmp_path):
    lifted = Cap(LARGEST_KW)
    host = keep(Coordinator(settings=Settings(cap=lifted, safe_cap=lifted, safe_after_s=600)))
    (path := tmp_path / "schedule.csv").write_text(ROWS.replace(",10", ",10000000"))
    text = dergate("operate", target(host), "--limits", path)
    assert "cap: none\n  safe mode: none after 600 s" in text
    assert "export in kW: - 2.5" in text
    assert "between 2.5 kW and no limit" in host.audit[-1][-1]
    dergate("read", target(host), "--json", tmp_path / "read.json")
    assert "10000000" not in (tmp_path / "read.json").read_text()


def test_each_file_takes_a_free_node_until_one_is_disabled(coordinator, send):
    text = send(ROWS)
    assert "MaxPow_FSCH01: running, active, priority 20, every 900 s from 2025-06-15 15:15" in text
    assert "export in kW: 10 2.5" in text
    assert "ActPow_FSCH01 is enabled" in send(ROWS.replace("10", "-10"), option="--setpoints")
    for _ in range(9):
        send(ROWS, "--priority", 3)
    assert "--disable" in send(ROWS, status=1)
    dergate("operate", target(coordinator), "--disable", "MaxPow_FSCH04")
    assert "MaxPow_FSCH04 is enabled" in send(ROWS)
    assert coordinator.settings.schedules["ActPow_FSCH01"].values_kw == (-10, 2.5)


@pytest.mark.parametrize(
    ("text", "arguments", "values_kw", "interval_s"),
    [
        (
            "Zeit;Leistung (MW)\n15.06.2025 17:15;0,01\n15.06.2025 18:15;9,999\n",
            ["--timezone", "Europe/Berlin"],
            (10, 9999),
            3600,
        ),
        (ROWS + "2025-06-15T16:15Z,0\n2025-06-15T16:30Z,7\n", [], (10, 2.5, 2.5, 2.5, 0, 7), 900),
        (
            "time,a,b\n2025-06-15T15:15:00Z,1,9999\n2025-06-15T15:15:01Z,2,4\n",
            ["--column", "b"],
            (9999, 4),
            1,
        ),
        ("time,kw\n2025-06-15T15:15Z,1\n2025-06-17T15:15Z,2\n", [], (1, 1, 2, 2), 86_400),
    ],
)
def test_a_file_is_read_as_it_is_meant(coordinator, send, text, arguments, values_kw, interval_s):
    send(text, *arguments)
    [schedule] = coordinator.settings.schedules.values()
    assert (schedule.values_kw, schedule.interval_s) == (values_kw, interval_s)
    assert schedule.starts[0] == START


def test_now_moves_a_file_to_the_sites_time_or_else_this_machines(coordinator, send):
    coordinator.now = time.time()
    assert "Missing valid StrTm" in send(ROWS, status=1)
    assert "every 900 s" in send(ROWS.replace("Z", ""), "--now")
    assert coordinator.now - 1 <= coordinator.settings.schedules["MaxPow_FSCH01"].starts[0]
    coordinator.now = START + 2
    coordinator.ied.publish(status(), coordinator.now)
    assert "MaxPow_FSCH02: running" in send(ROWS, "--now")
    assert coordinator.settings.schedules["MaxPow_FSCH02"].starts[0] == START + 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ROWS.replace("Z", ""), "--timezone"),
        (ROWS.replace("2.5", "-2.5"), "-2.5 kW at 2025-06-15T15:30"),
        (ROWS.replace("export", "import"), "says import"),
        (ROWS + "2025-06-15T15:45Z,\n2025-06-15T16:00Z,1\n", "15:45"),
        (ROWS + "2025-06-15T15:45Z,3\n2025-06-15T16:00Z,\n", "16:00"),
        (ROWS + "2025-06-15T15:45Z,3\n2025-06-15T16:00Z,1o\n", "16:00"),
        (ROWS.replace(",10", ",") + "2025-06-15T15:45Z,3\n", "15:15"),
        (
            "t,kw\n" + "".join(f"2025-06-15T15:{n // 2:02}:{n % 2 * 3}0Z,1\n" for n in range(101)),
            "holds 100",
        ),
        ("time,kw\n2025-06-15T15:15Z,1\n", "one row"),
        ("", "schedule.csv"),
    ],
)
def test_a_doubtful_file_is_refused_and_nothing_is_sent(coordinator, send, text, words):
    assert words in send(text, status=2)
    assert coordinator.audit == []


def test_each_refusal_has_its_cure(keep, coordinator, controller):
    unlimited = keep(Coordinator(spec=replace(coordinator.spec, export_limit_kw=None)))
    for host, arguments, code, words in (
        (coordinator, [], 2, "give one of"),
        (coordinator, ["--cap-kw", 0, "--lift-cap"], 2, "give one of"),
        (coordinator, ["--cap-kw", "nan"], 2, "number"),
        (controller, ["--lift-cap"], 1, "no coordinator"),
        (unlimited, ["--cap-percent", 5], 1, "export_limit_kw"),
        (keep(Coordinator(READ_ONLY)), ["--cap-kw", 5], 1, "DWMX1.WMaxSpt is refused: it needs"),
    ):
        assert words in dergate("operate", target(host), *arguments, status=code)


def test_read_shows_the_cap_safe_mode_schedules_and_electrical_readings(keep, tmp_path):
    settings = Settings(cap=Cap(12), safe_since=START)
    host = keep(Coordinator(settings=settings, safe_cap_kw=4, safe_after="1min"))
    (tmp_path / "limits.csv").write_text(ROWS)
    dergate("operate", target(host), "--limits", tmp_path / "limits.csv")
    readings = {"voltage_l2_v": 230.5, "frequency_hz": 49.98, "consumed_kwh": 123_456.789}
    host.ied.publish(status(electrical=Electrical(readings, START)), START, export_kw=4)
    text = dergate("read", target(host), "--json", tmp_path / "out.json")
    assert "safe mode: IN FORCE, 4 kW after 60 s with no operator" in text
    assert "49.98 Hz" in text
    assert "phsA" not in text
    site = json.loads((tmp_path / "out.json").read_text())["CAMPUSSITE"]
    assert site["control"] == {
        "cap_kw": 12,
        "export_limit_kw": 4,
        "safe_mode": True,
        "safe_cap_kw": 4,
        "safe_after_s": 60,
        "schedules": {
            "MaxPow_FSCH01": {
                "state": "running",
                "error": None,
                "active": True,
                "priority": 20,
                "interval_s": 900,
                "start": "2025-06-15T15:15:00+00:00",
                "values": [10, 2.5],
            }
        },
    }
    shown = {name: (one["value"], one["unit"]) for name, one in site["measurements"].items()}
    assert shown["MMXU1.PhV.phsB"] == (230.5, "V")
    assert shown["MMTR1.DmdWh"] == (123_456_789, "Wh")
    assert shown["MMXU1.A.phsA"] == (None, "A")
