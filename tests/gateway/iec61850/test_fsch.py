"""FSCH and FSCC. A test's name has the rows of der-scheduling's requirements that it covers."""

import math

import pytest
from open61850.mms import ControlError, DataAccessError

from gateway.iec61850.security.tls import credentials_in
from gateway.state.schedules import Family, PowerSchedule
from tests.gateway.iec61850 import c_client, rust_client
from tests.gateway.iec61850.rig import GOOD, INVALID, START, Cable, Coordinator, Peer

NODE = "MaxPow_FSCH01"
NOT_READY, START_TIME_REQUIRED, READY, RUNNING = 1, 2, 3, 4
each_family = pytest.mark.parametrize("family", list(Family))


def value(peer, node, name):
    """None while it is invalid."""
    shown, quality, _ = peer.read(f"{node}${'MX' if name == 'ValMV' else 'ST'}${name}")
    assert quality in (GOOD, INVALID)
    return None if quality == INVALID else shown[0] if name == "ValMV" else shown


def active(peer, family):
    reference = value(peer, family.controller, "ActSchdRef")
    return reference and reference.partition("/")[2], value(peer, family.controller, "ValMV")


@pytest.fixture
def at(coordinator, operator):
    """Moves the site's time to so many seconds after the start."""

    def move(seconds):
        coordinator.now = START + seconds
        operator.read("LLN0$ST$Beh")  # The IED looks at the time between two requests.

    return move


@each_family
def test_ln01_ln02ab_ln03_s01_s02_s05ab_the_nodes_have_their_objects(operator, family):
    names = set(operator.mms.get_name_list(0, operator.domain))
    objects = {
        "ST": "Beh SchdSt SchdEnaErr SchdEntr NxtStrTm ActStrTm",
        "MX": "ValMV$mag$f",
        "CO": "EnaReq$Oper DsaReq$Oper",
        "SP": "SchdPrio$setVal NumEntr$setVal SchdIntv$setVal SchdReuse$setVal StrTm01$setTm "
        "ValASG001$setMag$f ValASG100$setMag$f",
    }
    for number in range(1, 11):
        node = f"{family}_FSCH{number:02}"
        assert {f"{node}${fc}${n}" for fc in objects for n in objects[fc].split()} <= names
        assert operator.read(f"{family}_FSCC1$SP$Schd{number:02}") == [f"CAMPUSSITE/{node}"]
        assert [value(operator, node, name) for name in ("SchdSt", "SchdEnaErr")] == [1, 1]
        assert operator.read(f"{node}$CF$SchdIntv$units") == [4, 0]
        assert operator.read(f"{node}$CF$ValMV$units") == [38, 3]
    assert operator.read(f"{family}_FSCC1$ST$ActSchdRef")[:2] == ["", INVALID]
    with pytest.raises(DataAccessError):
        operator.write(
            f"{family}_FSCC1$ST$ActSchdRef", operator.mms.read(operator.name(f"{node}$ST$Beh"))
        )


@each_family
def test_s09_s10_e02_a_hundred_entries_of_a_second_run_in_turn(operator, at, family):
    node = f"{family}_FSCH03"

    def shown():
        names = ("SchdSt", "SchdEntr", "ValMV", "ActStrTm", "NxtStrTm")
        return [value(operator, node, name) for name in names]

    operator.enable(node, range(100), START + 10, interval_s=1)
    assert shown() == [READY, 0, None, None, START + 10]
    assert operator.read(f"{node}$SP$ValASG100$setMag$f") == 99
    for entry in (0, 1, 57, 99):
        at(10 + entry)
        assert shown() == [RUNNING, entry + 1, entry, START + 10, None]
        assert active(operator, family) == (node, entry)
    assert operator.read(f"{node}$SP$StrTm01$setTm") == 0
    at(110)
    assert (shown(), active(operator, family)) == ([NOT_READY, 0, None, None, None], (None, None))
    with pytest.raises(ControlError):
        operator.operate(f"{node}.EnaReq")


@each_family
@pytest.mark.parametrize(
    ("item", "bad", "error"),
    [
        *(("NumEntr$setVal", count, 2) for count in (-1, 0, 101, 200)),
        *(("SchdIntv$setVal", seconds, 3) for seconds in (-1, 0, 86_401)),
        *(("ValASG002$setMag$f", kw, 4) for kw in (math.nan, math.inf, -math.inf)),
        ("NumEntr$setVal", 3, 4),
        *(("StrTm01$setTm", start, 6) for start in (0.0, START - 120, START + 4e7)),
        ("SchdPrio$setVal", -1, 99),
    ],
)
def test_s08_a_bad_setting_is_taken_and_then_not_enabled(
    coordinator, operator, family, item, bad, error
):
    node = f"{family}_FSCH01"
    operator.load(node, [1, 2], START)
    operator.write(f"{node}$SP${item}", bad)
    for is_test, shown in ((True, 1), (False, error)):
        with pytest.raises(ControlError):
            operator.operate(f"{node}.EnaReq", test=is_test)
        assert [value(operator, node, name) for name in ("SchdSt", "SchdEnaErr")] == [1, shown]
    assert (coordinator.changes, coordinator.audit[-1][2]) == ([], False)
    operator.enable(node, [1, 2], START)
    assert [value(operator, node, name) for name in ("SchdSt", "SchdEnaErr")] == [RUNNING, 1]


def test_only_a_setpoint_may_be_negative(operator):
    operator.enable("ActPow_FSCH01", [-5], START)
    with pytest.raises(ControlError):
        operator.enable(NODE, [-5], START)
    assert value(operator, NODE, "SchdEnaErr") == 4


@each_family
def test_e01_ln02_ten_overlap_by_priority_and_leave_the_other_family(operator, at, family):
    for place, node in enumerate(family.nodes):
        values_kw = [100 * place + entry for entry in range(19 - 2 * place)]
        operator.enable(node, values_kw, START + place, interval_s=1, priority=20 + place)
    for second in range(19):
        at(second)
        place = min(second, 18 - second)
        assert active(operator, family) == (family.nodes[place], 100 * place + second - place)
        assert value(operator, family.nodes[0], "SchdSt") == RUNNING
    [other] = set(Family) - {family}
    assert active(operator, other) == (None, None)


def test_s17_a_tie_goes_to_the_later_start_and_then_the_lower_number(operator, at):
    for number, start in ((5, 0), (2, 0), (9, 10)):
        operator.enable(f"MaxPow_FSCH0{number}", [number], START + start)
    assert active(operator, Family.LIMIT) == ("MaxPow_FSCH02", 2)
    at(10)
    assert active(operator, Family.LIMIT) == ("MaxPow_FSCH09", 9)
    operator.write("MaxPow_FSCH05$SP$SchdPrio$setVal", 21)
    assert active(operator, Family.LIMIT) == ("MaxPow_FSCH05", 5)


def test_only_a_true_command_that_is_no_test_enables_or_disables(coordinator, operator):
    operator.load(NODE, [1], START - 30)
    for name, before, after in (("EnaReq", NOT_READY, RUNNING), ("DsaReq", RUNNING, NOT_READY)):
        operator.operate(f"{NODE}.{name}", False)
        with pytest.raises(ControlError):
            operator.operate(f"{NODE}.{name}", test=True)
        assert value(operator, NODE, "SchdSt") == before
        for _ in range(2):
            operator.operate(f"{NODE}.{name}")
            assert value(operator, NODE, "SchdSt") == after
    assert [list(each.schedules) for each in coordinator.changes] == [[NODE], []]
    assert len(coordinator.audit) == 9


def test_an_enabled_schedule_keeps_its_values_and_takes_new_starts(coordinator, operator, at):
    operator.write(f"{NODE}$SP$SchdReuse$setVal", True)
    operator.enable(NODE, [1, 2], START)
    operator.write(f"{NODE}$SP$ValASG001$setMag$f", 1.0)
    for item, new in (
        *(("ValASG001$setMag$f", 9.0), ("NumEntr$setVal", 1), ("SchdIntv$setVal", 5)),
        *(("SchdPrio$setVal", -1), ("StrTm02$setTm", START - 500)),
    ):
        with pytest.raises(DataAccessError):
            operator.write(f"{NODE}$SP${item}", new)
        assert operator.read(f"{NODE}$SP${item}") != new
    operator.write(f"{NODE}$SP$StrTm01$setTm", START + 200)
    for seconds, state, kw in ((70, RUNNING, 2), (120, READY, None), (200, RUNNING, 1)):
        at(seconds)
        assert [value(operator, NODE, name) for name in ("SchdSt", "ValMV")] == [state, kw]
    at(320)
    assert value(operator, NODE, "SchdSt") == START_TIME_REQUIRED
    operator.write(f"{NODE}$SP$StrTm04$setTm", START + 400)
    assert value(operator, NODE, "SchdSt") == READY


def test_c02_c03_c04_a_restart_shows_each_schedule_where_it_has_got_to(keep, coordinator, operator):
    operator.write(f"{NODE}$SP$StrTm02$setTm", START + 900)
    operator.enable(NODE, [1.1, 2.2, 3.3], START - 70, priority=7)
    assert coordinator.settings.schedules == {
        NODE: PowerSchedule(
            (1.1, 2.2, 3.3), 60, 7, (START - 70, START + 900, 0, 0), False, "127.0.0.1"
        )
    }
    again = keep(Peer(keep(Coordinator(settings=coordinator.settings))))
    assert again.read(f"{NODE}$SP") == operator.read(f"{NODE}$SP")
    assert active(again, Family.LIMIT) == (NODE, pytest.approx(2.2))


def test_over_tls_three_clients_enable_schedules_only_with_the_role(keep, folder, secure):
    coordinator, node = keep(Coordinator(secure)), "CAMPUSSITE/ActPow_FSCH02"
    base = {"address": coordinator.address, "ca": folder / "ca.pem"}
    base["steps"] = [
        ["write", f"{node}.ValASG001.setMag.f", -7.5],
        ["write", f"{node}.NumEntr.setVal", 1],
        ["write", f"{node}.SchdIntv.setVal", 60],
        ["time", f"{node}.StrTm01.setTm", START],
        ["operate", f"{node}.EnaReq", True],
    ]
    sessions = [base | {"own": folder / "users" / who} for who in ("viewer", "operator")]
    assert c_client.run(*sessions) == [[False] * 5, [True] * 5]
    assert coordinator.settings.schedules["ActPow_FSCH02"].values_kw == (-7.5,)
    steps = [
        ["operate", f"{node}.DsaReq", True],
        ["read", "CAMPUSSITE/ActPow_FSCC1.ActSchdRef.stVal", "ST"],
    ]
    sessions = [each | {"steps": steps} for each in sessions]
    assert rust_client.run(*sessions) == [[False, node], [True, ""]]
    viewer, operator = (
        keep(Peer(coordinator, keep(Cable(coordinator.address, credentials)).address))
        for credentials in (
            credentials_in(folder, f"users/{who}") for who in ("viewer", "operator")
        )
    )
    operator.enable(NODE, [3], START)
    with pytest.raises(ControlError):
        viewer.operate(f"{NODE}.DsaReq")
    assert active(viewer, Family.LIMIT) == (NODE, 3)
    assert {each.who for each in coordinator.settings.schedules.values()} == {"operator"}
