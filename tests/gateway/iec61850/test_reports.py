"""Measurements and their dead bands, and clients that take only small messages."""

import math
from dataclasses import replace

import pytest
from open61850.mms import DataAccessError, MmsError

from device_adapters import Reading
from device_adapters.electrical import ELECTRICAL
from gateway.measurement.plausibility import Bounds
from gateway.measurement.quality import QualityGate
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Electrical
from tests.gateway.iec61850.rig import (
    GOOD,
    INVALID,
    STALE,
    START,
    STEP,
    Cable,
    Controller,
    Coordinator,
    Peer,
    battery,
    plain,
    status,
    until,
)

READINGS = dict(
    zip(ELECTRICAL, (231, 232, 233, 401, 402, 403, 1, 2, 3, 50.5, 9e7, 0.25), strict=True)
)
SHOWN = {
    "MMXU1$MX$PhV": [[[[volts]], GOOD, START] for volts in (231, 232, 233)],
    "MMXU1$MX$PPV$phsCA$cVal$mag$f": 403,
    "MMXU1$MX$A$phsB$cVal$mag$f": 2,
    "MMXU1$MX$Hz": [[50.5], GOOD, START],
    "MMTR1$ST$SupWh": [90_000_000_000, GOOD, START],
    "MMTR1$ST$DmdWh$actVal": 250,
}


def test_electrical_readings_pass_the_gate_the_link_and_the_mirror(
    controller, coordinator, operator, link_to
):
    gate, link = QualityGate(1, Bounds(100)), link_to(controller)

    def read(now, **changes):
        gate.accept(now, Reading({"p_kw": 1} | READINGS | changes))
        controller.ied.publish(gate.status(), now)
        until(lambda: link.status("bess").electrical == gate.status().electrical)
        coordinator.ied.publish_mirror("bess", link.status("bess"), now)

    assert operator.read("CAMPUSBESSDER/MMXU1$MX$Hz$q") == INVALID
    read(START)
    assert {item: operator.read(f"CAMPUSBESSDER/{item}") for item in SHOWN} == SHOWN
    for second in range(2, 20, 2):
        read(START + second, frequency_hz=5000, voltage_l1_v=math.nan, voltage_l2_v=232.25)
    assert (gate.status().valid, gate.alarms()) == (True, ())
    assert operator.read("CAMPUSBESSDER/MMXU1$MX$Hz") == [[50.5], STALE, START]
    assert operator.read("CAMPUSBESSDER/MMXU1$MX$PhV$phsB") == [[[232.25]], GOOD, START + 18]
    coordinator.ied.publish_mirror("bess", None, START)
    assert operator.read("CAMPUSBESSDER/MMTR1$ST$SupWh$q") == STALE


def test_a_move_within_the_dead_band_is_read_and_linked_but_not_reported(keep, controller, link_to):
    viewer, link = keep(Peer(controller)), link_to(controller)
    assert viewer.read("MMXU1$CF$TotW")[1:] == [500, 100_000]  # 0.5 % of 100 kW
    controller.ied.publish(status(10), START)
    viewer.subscribe("LLN0$RP$urcbMeasurements01", general_interrogation=False)
    for kw in (10.25, 9.75, 10.375):
        controller.ied.publish(status(kw), START)
        assert viewer.read("MMXU1$MX$TotW$mag$f") == 1000 * kw
        until(lambda kw=kw: link.status("bess").values["p_kw"] == kw)
    controller.ied.publish(status(10.5), START)
    assert plain(viewer.report().entries[0].value)[0] == [10_500]


def test_a_voltages_dead_band_is_a_share_of_the_value_last_reported(keep, controller):
    viewer = keep(Peer(controller))
    viewer.subscribe("LLN0$RP$urcbElectrical01", general_interrogation=False)
    for volts in (20_000, 20_050, 19_950, 20_100):
        controller.ied.publish(status(electrical=Electrical({"voltage_l1_v": volts}, START)), START)
        viewer.read("LLN0$ST$Beh")
    assert [plain(viewer.report().entries[0].value)[0] for _ in range(2)] == [
        [[20_000]],
        [[20_100]],
    ]


def test_no_measurement_pushes_a_devices_alarm_out_of_the_buffer(coordinator, operator):
    for alarms in ((Alarm(Cause.NO_READING, "no reply"),), ()):
        coordinator.ied.publish_mirror("pv", status(alarms=alarms), START)
        operator.read("LLN0$ST$Beh")
    for number in range(1000):
        coordinator.ied.publish(status(50 * (number % 2)), START)
        operator.read("LLN0$ST$Beh")
    operator.subscribe("LLN0$BR$brcbAlarms01", general_interrogation=False)
    entries = [operator.report().entries[0] for _ in range(2)]
    assert [(each.index, plain(each.value)[0]) for each in entries] == [(3, 3), (3, 1)]


def test_conf_rev_changes_with_a_data_set_and_only_then(keep, coordinator, operator):
    def revisions(**changes):
        peer = keep(Peer(keep(Coordinator(spec=replace(coordinator.spec, **changes)))))
        names = ("Schedules", "Alarms", "Measurements")
        return [peer.read(f"LLN0$BR$brcb{name}01$ConfRev") for name in names]

    usual = revisions()
    for changes, differing in (
        ({"currency": "USD"}, [False, False, False]),
        ({"steps": 96}, [True, False, False]),
        ({"controllers": [battery()]}, [False, True, False]),
    ):
        assert [a != b for a, b in zip(usual, revisions(**changes), strict=True)] == differing
    operator.subscribe("LLN0$RP$urcbAlarms01")
    assert operator.report().conf_rev == usual[1]


def mms_sizes(cable):
    """Of each message to the client, after the association. Lower layers add up to 20 bytes."""
    data, sizes = b"".join(part for inward, part in cable.carried if not inward), [0]
    while data:
        size = int.from_bytes(data[2:4])
        sizes[-1] += size - 7
        sizes += [0] if data[6] & 0x80 else []
        data = data[size:]
    return [size - 19 for size in sizes[1:]]


def whole_report(peer):
    segments = [peer.report()]
    while segments[-1].more_segments_follow:
        segments.append(peer.report())
    assert [each.sub_seq_num or 0 for each in segments] == list(range(len(segments)))
    return [entry for each in segments for entry in each.entries]


@pytest.mark.parametrize(("pdu_size", "steps"), [(800, 96), (800, 672), (512, 8), (12_000, 672)])
def test_every_report_arrives_within_a_small_pdu(keep, coordinator, pdu_size, steps):
    host = keep(Coordinator(spec=replace(coordinator.spec, steps=steps)))
    host.ied.publish(status(steps=steps, alarms=(Alarm(Cause.STORAGE, "x" * 300),)), START)
    cable, large = keep(Cable(host.address)), keep(Peer(host))
    small = keep(Peer(host, cable.address, pdu_size))
    assert small.mms.association.max_pdu_size == pdu_size
    for name in ("Measurements", "Electrical", "Alarms", "Control", "Written", "Schedules"):
        small.subscribe(f"LLN0$RP$urcb{name}01")
        large.subscribe(f"LLN0$RP$urcb{name}02")
        got, sent = ([(e.index, plain(e.value)) for e in whole_report(p)] for p in (small, large))
        assert [index for index, _ in got] == list(range(len(sent)))
        assert got == sent or (pdu_size < 1000 and name in ("Written", "Schedules"))
    host.ied.publish(status(steps=steps, first_kw=5), START)
    while len((entry := whole_report(small)[0]).value.members) != 3 or not isinstance(
        plain(entry.value)[1], list
    ):
        pass
    count, values, times = plain(entry.value)
    assert count == min(steps, (pdu_size - 300) // 17)
    assert (values[:count], times[count - 1]) == (
        list(range(5, 5 + count)),
        START + STEP * (count - 1),
    )
    assert max(mms_sizes(cable)) <= pdu_size


def test_a_client_with_a_small_pdu_browses_and_reads_in_parts(keep):
    controller = keep(Controller(battery(steps=96)))
    controller.ied.publish(status(steps=96), START)
    cable = keep(Cable(controller.address))
    small, large = keep(Peer(controller, cable.address, 800)), keep(Peer(controller))
    assert small.mms.get_name_list(0, small.domain) == large.mms.get_name_list(0, small.domain)
    with pytest.raises(MmsError) as refusal:
        small.read("DSCH1$SP$SchdAbsTm")
    assert not isinstance(refusal.value, DataAccessError)
    assert small.read_part("DSCH1$SP$SchdAbsTm$val", (90, 6)) == list(range(90, 96))
    assert max(mms_sizes(cable)) <= 800
