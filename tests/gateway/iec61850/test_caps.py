"""`DWMX1`, as an operator's client uses it."""

import math
from dataclasses import replace

import pytest
from open61850.data import FloatData, IntData, StructureData
from open61850.mms import ControlError, DataAccessError
from open61850.mms.control import cancel_value, oper_value

from gateway.iec61850.security.tls import credentials_in
from gateway.state.caps import Cap
from gateway.state.operator_settings import Settings
from tests.gateway.iec61850 import c_client, rust_client
from tests.gateway.iec61850.rig import (
    GOOD,
    INVALID,
    READ_ONLY,
    START,
    Cable,
    Coordinator,
    Peer,
    plain,
    status,
    until,
)

CAP, PERCENT, SAFE = "DWMX1.WMaxSpt", "DWMX1.WMaxSptPct", "DWMX1$ST$SafeMod$stVal"
TWELVE_KW = StructureData([FloatData(0.012)])
either_model = pytest.mark.parametrize("selects", [False, True], ids=["direct", "select first"])


def shown(peer):
    return [peer.read(f"DWMX1$MX$WMaxSpt{unit}$mxVal$f") for unit in ("", "Pct")]


@either_model
def test_the_later_of_the_two_controls_holds_and_both_show_it(keep, selects):
    coordinator = keep(Coordinator(select_before_operate=selects))
    operator = keep(Peer(coordinator))
    assert operator.read("DWMX1$MX$WMaxSpt$q") == INVALID
    assert operator.read("DWMX1$CF$WMaxSpt$units") == [38, 6]
    result = operator.operate(CAP, 0.012)
    assert (result.ctl_model, result.terminated) == ((4, True) if selects else (1, False))
    assert shown(operator) == pytest.approx([0.012, 24])
    assert operator.read("DWMX1$MX$WMaxSpt")[1:3] == [GOOD, START]
    operator.operate(PERCENT, 10.0)
    assert shown(operator) == pytest.approx([0.005, 10])
    assert [each.cap for each in coordinator.changes] == [
        Cap(12, None, "127.0.0.1"),
        Cap(5, 10, "127.0.0.1"),
    ]
    assert coordinator.audit[selects] == ("127.0.0.1", f"CAMPUSSITE/{CAP}", True, "a cap of 12 kW")
    coordinator.ied.set_export_limit(80)
    until(lambda: shown(operator) == pytest.approx([0.008, 10]))


@either_model
@pytest.mark.parametrize(
    ("path", "value", "options", "words"),
    [
        (CAP, -0.001, {}, "out of range"),
        (CAP, math.nan, {}, "out of range"),
        (CAP, math.inf, {}, "out of range"),
        (PERCENT, 100.5, {}, "0 to 100 %"),
        (PERCENT, math.nan, {}, "0 to 100 %"),
        ("DWMX1.SptReas", 10_000, {}, "0 to 9999"),
        (CAP, 0.012, {"test": True}, "a test of 0.012"),
        (CAP, FloatData(0.012), {}, "select"),
    ],
)
def test_a_bad_command_or_a_test_moves_nothing(keep, selects, path, value, options, words):
    coordinator = keep(Coordinator(select_before_operate=selects))
    operator = keep(Peer(coordinator))
    with pytest.raises(ControlError):
        operator.operate(path, value, **options)
    assert (coordinator.changes, operator.read("DWMX1$MX$WMaxSpt$q")) == ([], INVALID)
    [(_, reference, accepted, detail)] = coordinator.audit
    assert (reference, accepted, words in detail) == (f"CAMPUSSITE/{path}", False, True)


def test_a_percentage_needs_a_limit_and_a_reason_is_only_recorded(keep, coordinator):
    unlimited = keep(Coordinator(spec=replace(coordinator.spec, export_limit_kw=None)))
    operator = keep(Peer(unlimited))
    with pytest.raises(ControlError):
        operator.operate(PERCENT, 50.0)
    operator.operate("DWMX1.SptReas", 7)
    assert (operator.read("DWMX1$ST$SptReas$stVal"), unlimited.changes) == (7, [])
    operator.operate(CAP, 0.0)
    assert (unlimited.settings.cap.kw, operator.read("DWMX1$MX$WMaxSptPct$q")) == (0, INVALID)


def test_a_selection_moves_nothing_and_binds_its_client_and_value(keep):
    coordinator = keep(Coordinator(select_before_operate=True))
    first, second = (keep(Peer(coordinator)) for _ in range(2))
    item, command = "DWMX1$CO$WMaxSpt$", oper_value(TWELVE_KW)
    with pytest.raises(DataAccessError):
        first.write(f"{item}Oper", command)
    first.write(f"{item}SBOw", command)
    for service in ("SBOw", "Oper"):
        with pytest.raises(DataAccessError):
            second.write(item + service, command)
    with pytest.raises(DataAccessError):
        first.write(f"{item}Oper", oper_value(StructureData([FloatData(0.04)])))
    first.write(f"{item}SBOw", command)
    first.write(f"{item}Cancel", cancel_value(TWELVE_KW))
    with pytest.raises(DataAccessError):
        first.write(f"{item}Oper", command)
    assert coordinator.changes == []
    assert [accepted for _, _, accepted, _ in coordinator.audit] == [0, 1, 0, 0, 0, 1, 0, 0]
    first.write(f"{item}SBOw", command)
    first.close()
    until(lambda: not second.read("DWMX1$MX$WMaxSpt$stSeld"))
    second.operate(CAP, 0.02)
    assert coordinator.settings.cap.kw == 20


@either_model
def test_over_tls_three_clients_operate_only_with_the_role(keep, folder, secure, selects):
    coordinator = keep(Coordinator(secure, select_before_operate=selects))
    base = {"address": coordinator.address, "ca": folder / "ca.pem"}
    base["steps"] = [["operate", f"CAMPUSSITE/{CAP}", 0.012]]
    viewer, operator = (base | {"own": folder / "users" / who} for who in ("viewer", "operator"))
    assert c_client.run(viewer, operator) == [[False], [True]]
    reason = {"steps": [["operate", "CAMPUSSITE/DWMX1.SptReas", 3]]}
    assert rust_client.run(viewer | reason, operator | reason) == [[False], [True]]
    viewer, operator = (
        keep(Peer(coordinator, keep(Cable(coordinator.address, credentials)).address))
        for credentials in (
            credentials_in(folder, f"users/{who}") for who in ("viewer", "operator")
        )
    )
    with pytest.raises(ControlError) as refusal:
        viewer.operate(CAP, 0.0)
    assert not selects or refusal.value.last_appl_error.add_cause_name == "no-access-authority"
    with pytest.raises(DataAccessError):
        viewer.write("DWMX1$SP$WMaxFto$setVal", 1)
    operator.operate(PERCENT, 50.0)
    assert [each.cap for each in coordinator.changes] == [
        Cap(12, None, "operator"),
        Cap(25, 50, "operator"),
    ]
    assert {(who, accepted) for who, _, accepted, _ in coordinator.audit} == {
        ("viewer", False),
        ("operator", True),
    }


def test_safe_mode_begins_once_the_operator_has_gone_and_ends_with_a_cap(keep):
    coordinator = keep(Coordinator())
    operator = keep(Peer(coordinator))
    assert operator.read("DWMX1$SP$WMaxFto$setVal") == 0
    operator.write("DWMX1$SP$WMaxSetPct$setMag$f", 10.0)
    operator.write("DWMX1$SP$WMaxFto$setVal", 1)
    assert operator.read("DWMX1$SP$WMaxSet$setMag$f") == pytest.approx(0.005)
    # One with no operator at all shows that the time has passed, twice over.
    deserted = keep(Coordinator(safe_cap_kw=0, safe_after="2s"))
    until(lambda: deserted.settings.safe_since)
    assert (operator.read(SAFE), coordinator.settings.safe_since) == (False, None)
    operator.close()
    assert until(lambda: coordinator.settings.safe_since) == START
    assert coordinator.audit[-1][:3] == ("dergate", "CAMPUSSITE/DWMX1.SafeMod", True)
    restarted = keep(Coordinator(settings=coordinator.settings))
    operator = keep(Peer(restarted))
    assert operator.read(SAFE) is True
    operator.operate(CAP, 0.04)
    assert (operator.read(SAFE), restarted.settings.safe_since) == (False, None)


def test_a_viewer_does_not_keep_safe_mode_away(keep):
    viewer = keep(Peer(keep(Coordinator(READ_ONLY, safe_cap_kw=3, safe_after="1s"))))
    until(lambda: viewer.read(SAFE))
    assert viewer.read("DWMX1$SP$WMaxSet$setMag$f") == pytest.approx(0.003)


def test_a_setting_can_be_written_whole_or_in_part(coordinator, operator):
    operator.write("IsldGGIO1$SP$Mode", StructureData([IntData(2)]))
    operator.write("DWMX1$SP$WMaxSet$setMag", TWELVE_KW)
    assert coordinator.settings == Settings(islanded=True, safe_cap=Cap(12, None, "127.0.0.1"))
    operator.write("DWMX1$SP$WMaxSet", StructureData([StructureData([FloatData(0.5)])]))
    assert [operator.read(f"{item}") for item in ("IsldGGIO1$SP$Mode", "DWMX1$SP$WMaxSet")] == [
        [2],
        [[0.5]],
    ]
    for item, value in (("WMaxFto$setVal", -1), ("WMaxSet$setMag$f", -1.0)):
        with pytest.raises(DataAccessError):
            operator.write(f"DWMX1$SP${item}", value)


def test_caps_schedule_states_and_the_mode_are_reported(coordinator, operator):
    members = [
        each.item for each in operator.mms.get_data_set_members(operator.name("LLN0$Control"))
    ]
    coordinator.ied.publish(status(), START)
    operator.subscribe("LLN0$RP$urcbControl01", general_interrogation=False)

    def reported(item):
        while True:
            for entry in operator.report().entries:
                if members[entry.index] == item:
                    return plain(entry.value)[0]

    operator.operate(CAP, 0.5)
    assert reported("DWMX1$MX$WMaxSpt") == [0.5]
    operator.write("IsldGGIO1$SP$Mode$setVal", 2)
    assert reported("IsldGGIO1$SP$Mode") == 2
    operator.enable("ActPow_FSCH10", [5], START + 0.05)
    assert reported("ActPow_FSCH10$ST$SchdSt") == 3
    coordinator.now += 1
    assert reported("ActPow_FSCC1$ST$ActSchdRef") == "CAMPUSSITE/ActPow_FSCH10"
    coordinator.ied.publish(status(), START, export_kw=250)
    assert reported("DWMX1$MX$ReqWMax") == [0.25]
