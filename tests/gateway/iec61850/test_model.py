import re

import pytest
from open61850.data import BoolData, FloatData, VisibleStringData
from open61850.mms import DataAccessError, rcb

from gateway.state.alarms import Alarm, Cause
from gateway.state.operator_settings import Profile, Settings
from tests.gateway.iec61850.rig import (
    GOOD,
    INVALID,
    STALE,
    START,
    STEP,
    Coordinator,
    Peer,
    battery,
    plain,
    solar,
    status,
    until,
)


def test_a_controller_shows_its_schedule_state_and_ratings(keep, controller):
    viewer = keep(Peer(controller))
    assert viewer.read("MMXU1$MX$TotW$q") == INVALID
    controller.ied.publish(status(), START)
    count, values, times = viewer.read("DSCH1$SP$SchdAbsTm")
    assert (count, values) == (8, [*range(8), *[0] * 42])
    assert times == [START + STEP * step for step in range(8)] + [0] * 42
    expected = {
        "DSCH2$SP$SchdAbsTm$val": [-step for step in range(8)] + [0] * 42,
        "MMXU1$MX$TotW": [[12_500], GOOD, START + 1.25],
        "MMXU1$MX$TotVAr$mag$f": -2000,
        "DSTO1$MX$UseSocPct$mag$f": 50,
        "DSTO1$MX$SocWh$mag$f": 100_000,
        "DSTO1$SP$ChaWMax$setMag$f": 80_000,
        "DSCH1$CF$SchdAbsTm$valUnits": [38, 3],
        "DSCH3$CF$SchdAbsTm": ["EUR", [72, 3], 2],
        "DSCH1$ST$SchdSt": [1, GOOD, START],
        "LLN0$ST$Health$stVal": 1,
        "LLN0$DC$NamPlt$dU": b"bess",
        "LPHD1$ST$Proxy$stVal": False,
    }
    assert {item: viewer.read(item) for item in expected} == expected


def test_stale_values_are_kept_and_marked(keep, controller):
    viewer = keep(Peer(controller))
    controller.ied.publish(status(), START)
    controller.ied.publish(
        status(valid=False, alarms=(Alarm(Cause.NO_READING, "no reply"),)), START + 1e4
    )
    assert viewer.read("MMXU1$MX$TotW") == [[12_500], STALE, START + 1.25]
    assert viewer.read("LLN0$ST$HealthMsg") == ["[no-reading] no reply", GOOD, START + 1e4]
    assert viewer.read("DSCH1$ST$SchdSt$stVal") == 0


def test_the_coordinator_shows_the_plan_and_the_commitment(coordinator, operator):
    coordinator.ied.publish_commitment(Profile([START + 3600 * n for n in range(60)], range(60)))
    coordinator.ied.publish(status(), START, islanded=True)
    assert operator.read("DSCH3$SP$SchdAbsTm$val")[:9] == [0.25] * 8 + [0]
    assert operator.read("DayDSCH1$SP$SchdAbsTm")[:2] == [50, list(range(50))]
    assert operator.read("IsldGGIO1$ST$Islanded$stVal") is True
    coordinator.ied.publish_commitment(None)
    assert operator.read("DayDSCH1$SP$SchdAbsTm$numPts") == 0


def test_a_mirror_is_invalid_while_out_of_reach(coordinator, operator):
    def mirror():
        items = (
            "MMXU1$MX$TotW$mag$f",
            "MMXU1$MX$TotW$q",
            "DSCH1$ST$SchdSt$q",
            "LLN0$ST$Health$stVal",
        )
        return [operator.read(f"CAMPUSBESSDER/{item}") for item in items]

    for shown, expected in (
        (None, [0, INVALID, STALE, 3]),
        (status(), [12_500, GOOD, GOOD, 1]),
        (None, [12_500, STALE, STALE, 3]),
        (status(3), [3000, GOOD, GOOD, 1]),
    ):
        coordinator.ied.publish_mirror("bess", shown, START)
        assert mirror() == expected
    assert operator.read("CAMPUSBESSDER/LPHD1$ST$Proxy$stVal") is True


def test_a_device_joins_and_leaves_on_the_same_port(keep):
    coordinator = keep(Coordinator(settings=Settings(islanded=True)))
    coordinator.ied.publish_mirror("bess", status(), START)
    before = keep(Peer(coordinator))
    coordinator.ied.set_controllers([battery(), battery("second")])
    until(lambda: not before.mms.is_connected)
    coordinator.ied.publish_mirror("second", status(7), START)
    coordinator.ied.publish_mirror("pv", status(), START)
    after = keep(Peer(coordinator))
    assert after.read("CAMPUSSECONDDER/MMXU1$MX$TotW$mag$f") == 7000
    assert after.read("CAMPUSBESSDER/DSCH1$SP$SchdAbsTm$numPts") == 8
    assert after.read("IsldGGIO1$SP$Mode$setVal") == 2
    after.write("IsldGGIO1$SP$Mode$setVal", 0)
    assert coordinator.changes == [Settings()]
    with pytest.raises(DataAccessError):
        after.read(f"CAMPUS{solar().logical_device}/LLN0$ST$Health")


@pytest.mark.parametrize("block", ["RP$urcb", "BR$brcb"])
def test_four_operators_each_get_a_new_schedule_in_one_report(keep, controller, block):
    viewers = [keep(Peer(controller)) for _ in range(4)]
    for number, viewer in enumerate(viewers, 1):
        viewer.subscribe(f"LLN0${block}Schedules0{number}")
        assert len(viewer.report().entries) == 4
    with pytest.raises(rcb.RcbError):
        viewers[0].subscribe(f"LLN0${block}Schedules02")
    for steps in (8, 5):
        controller.ied.publish(status(steps=steps, first_kw=steps), START)
        for viewer in viewers:
            entries = [plain(entry.value) for entry in viewer.report().entries]
            assert [count for count, _, _ in entries] == [steps] * 4
            assert (entries[0][1][0], entries[0][2][0]) == (steps, START)


def test_a_change_of_value_and_quality_is_one_report(keep, controller):
    viewer = keep(Peer(controller))
    controller.ied.publish(status(), START)
    viewer.subscribe("LLN0$RP$urcbMeasurements01", general_interrogation=False)
    controller.ied.publish(status(measured_at=START + 2), START)
    controller.ied.publish(status(1, valid=False, measured_at=START + 3), START)
    assert plain(viewer.report().entries[0].value) == [[1000], STALE, START + 3]


def test_integrity_reports_come_unasked(operator):
    operator.subscribe(
        "CAMPUSPVDER/LLN0$RP$urcbMeasurements01", intg_pd_ms=100, general_interrogation=False
    )
    assert all(operator.report().entries[0].reason.integrity for _ in range(3))


def test_a_buffered_block_resumes_after_an_entry(keep, controller):
    block = "LLN0$BR$brcbMeasurements01"
    first = keep(Peer(controller))
    first.subscribe(block, general_interrogation=False)
    controller.ied.publish(status(1), START)
    entry_id = first.report().entry_id
    first.close()
    for power in (2, 3):
        controller.ied.publish(status(power), START)
    second = keep(Peer(controller))
    until(lambda: not second.read(f"{block}$RptEna"))
    second.write(f"{block}$DatSet", VisibleStringData("BESSDER/LLN0$Measurements"))
    second.subscribe(block, general_interrogation=False, entry_id=entry_id)
    assert [plain(second.report().entries[0].value)[0] for _ in range(2)] == [[2000], [3000]]


@pytest.mark.parametrize("block", ["LLN0$RP$urcbSchedules01", "LLN0$BR$brcbSchedules01"])
def test_a_blocks_data_set_can_be_restated_and_not_changed(keep, controller, block):
    client, item = keep(Peer(controller)), f"{block}$DatSet"
    own, other = (VisibleStringData(f"BESSDER/LLN0${name}") for name in ("Schedules", "Answer"))
    for values in ([other], [own, other], [other, own], [VisibleStringData("")], [FloatData(1)]):
        assert all(client.mms.write_many([client.name(item)] * len(values), values))
    with pytest.raises(DataAccessError):
        client.write_part(block, "DatSet", other)
    with pytest.raises(DataAccessError):
        client.write("LLN0$RP$CoordAnswer01$DatSet", own)
    assert client.read(item) == own.value
    names = [client.name(f"{block}${each}") for each in ("DatSet", "RptEna", "GI")]
    assert client.mms.write_many(names, [own, BoolData(True), BoolData(True)]) == [None] * 3
    assert len(client.report().entries) == 4


def test_an_ied_identifies_itself(operator):
    assert re.search(b"dergate..coordinator", operator.mms.request(b"\x82\x00").content, re.DOTALL)


def test_nothing_but_the_documented_settings_can_be_written(keep, controller, coordinator):
    for host, allowed in (
        (
            controller,
            r"NegDSCH3.SP.SchdAbsTm.|NegDSCH[456].SP.SchdAbsTm.val|(Neg|Fast)GGIO1.SP.*(Val|Tm|f)$"
            r"|PrsGGIO1.SP.\w+.(numPts|val)$",
        ),
        (
            coordinator,
            r"(DSCH3|(Buy|Sell|Imp|Exp|Cmt)DSCH1).SP.SchdAbsTm|IsldGGIO1.SP.Mode|DWMX1.SP.WMax"
            r"|\w+FSCH\d\d.SP.|\w+.CO.\w+.Oper$",
        ),
    ):
        client = keep(Peer(host))
        items = client.mms.get_name_list(0, host.domain)
        closed = [item for item in items if not re.match(f"{allowed}|LLN0.(RP|BR).", item)]
        assert len(closed) > 400
        for item in closed:
            with pytest.raises(DataAccessError):
                client.write(item, client.mms.read(client.name(item)))


def test_a_block_survives_writes_of_the_wrong_shape(keep, controller):
    client = keep(Peer(controller))
    block = "LLN0$BR$brcbSchedules01"
    for item, value in (
        (block, client.mms.read(client.name(block))),
        (f"{block}$RptID", FloatData(1)),
        (f"{block}$EntryID", BoolData(True)),
    ):
        with pytest.raises(DataAccessError):
            client.write(item, value)
    assert client.read("LLN0$ST$Beh$stVal") == 1
