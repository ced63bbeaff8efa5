"""What is read of an OCPP station, across outages and restarts."""

import time

import pytest

from device_adapters import Fieldbus, FieldError, Setpoint
from device_adapters.ocpp import link
from device_adapters.ocpp.connector import UNKNOWN_AGE_S
from device_adapters.originals import Originals
from tests.device_adapters.charge_points.peer import meter_value, stamp, until


async def values(device):
    return (await until(device.read)).values


async def test_a_visit_is_read_from_plugging_in_to_leaving(yard):
    device = await yard.open()
    with pytest.raises(FieldError, match="station garage has not dialled in to ws://"):
        await device.read()
    peer = yard.peer()
    peer.answers["TriggerMessage"] = "Accepted"
    await peer.dial()
    with pytest.raises(FieldError, match="has not yet told the status of connector 1"):
        await device.read()
    await peer.tell("Available")
    assert await values(device) == {"p_kw": 0, "sample_age_s": 0, "plugged_in": 0}

    id_ = (await peer.start(wh=1000))["transactionId"]
    assert (await values(device)).items() >= {"p_kw": 0, "session": id_, "session_kwh": 0}.items()
    sampled = meter_value(time.time(), 3450, [0, 15, 0], wh=3500)
    await peer.call("MeterValues", connectorId=1, transactionId=id_, meterValue=sampled)
    reading = await device.read()
    expected = {"p_kw": -3.45, "current_l2_a": 15, "session_kwh": 2.5, "consumed_kwh": 3.5}
    assert reading.age_s == 0
    assert {key: reading.values[key] for key in expected} == pytest.approx(expected)

    await peer.tell("SuspendedEV")
    paused = {"p_kw": 0, "current_l2_a": 0, "sample_age_s": 0, "plugged_in": 1}
    assert (await values(device)).items() >= paused.items()
    await peer.tell("Charging")
    resumed = await values(device)
    assert resumed["p_kw"] == 0 < resumed["sample_age_s"]

    await peer.tell("Faulted", errorCode="GroundFailure")
    assert (await device.read()).fault == "the station reports a fault: GroundFailure"
    await peer.stop()
    left = await device.read()
    assert (left.fault, left.values["plugged_in"], left.values.get("session")) == (None, 0, None)


async def test_charging_that_is_told_before_its_start_is_read_as_a_new_car(yard):
    device, peer = await yard.charging()
    await peer.stop()
    await peer.tell("Charging")
    found = (await device.read()).values
    assert (found["plugged_in"], found["p_kw"]) == (1, 0)
    assert found["sample_age_s"] < UNKNOWN_AGE_S


async def test_a_new_socket_replaces_the_old_and_keeps_the_transaction(yard):
    device, peer = await yard.charging()
    await yard.drive(device, peer, 16)
    old, peer.offers = peer.listening, []
    await peer.dial(boots=False)
    await old
    await yard.drive(device, peer, 10)
    assert (await values(device))["session"] == peer.ids[1]
    assert set(peer.offers) <= {16, 10}


async def test_a_silent_station_is_given_up(yard, monkeypatch):
    device, peer = await yard.charging()
    monkeypatch.setattr(link, "PING_AFTER_S", 0.05)
    monkeypatch.setattr(link, "SILENT_AFTER_S", 0.2)
    await peer.dial(boots=False)
    peer.listening.cancel()

    async def complaint():
        with pytest.raises(FieldError) as error:
            await device.write(Setpoint(-7), 0)
        return "is not connected" in str(error.value) and str(error.value)

    assert "it was silent" in await until(complaint)


@pytest.mark.parametrize("has_store", [True, False])
async def test_a_transaction_outlives_a_restart(yard, has_store):
    originals = Originals()
    device, peer = await yard.charging(originals=originals)
    first = peer.ids[1]
    await yard.bus.close()
    yard.bus = Fieldbus()
    device, peer.offers = await yard.open(originals=originals if has_store else None), []
    await peer.dial(boots=False)
    await device.await_contact()
    assert set(peer.offers) == {6}
    await peer.sample(wh=4000)
    await yard.drive(device, peer, 16)
    found = await values(device)
    assert (found["session"], found.get("session_kwh")) == (first, 3 if has_store else None)
    await peer.stop()
    assert first < (await peer.start())["transactionId"] < 2**31


async def test_a_backlog_neither_looks_new_nor_revives_a_car_that_left(yard):
    device, peer = await yard.open(), yard.peer()
    peer.answers["TriggerMessage"] = "Accepted"
    await peer.dial(boots=False)
    await peer.tell("Charging")
    peer.ids[1] = 7
    for age_s in (300, 290, 280):
        await peer.sample(age_s=age_s)
    assert (await values(device))["sample_age_s"] >= 280
    await peer.tell("Available")
    await peer.sample(age_s=270)
    assert (await values(device)).items() >= {"p_kw": 0, "plugged_in": 0}.items()


async def test_a_start_that_is_sent_twice_keeps_its_id_and_any_stop_is_accepted(yard):
    _, peer = await yard.charging()
    again = {"connectorId": 1, "idTag": "card", "meterStart": 1000, "timestamp": stamp(peer.began)}
    assert (await peer.call("StartTransaction", **again))["transactionId"] == peer.ids[1]
    stop = await peer.call("StopTransaction", transactionId=-1, meterStop=5, timestamp=stamp(0))
    assert stop == {"idTagInfo": {"status": "Accepted"}}


async def test_two_connectors_of_a_station_are_two_devices(yard):
    second = await yard.open(connector=2, fallback_a=0)
    first, peer = await yard.charging()
    await peer.start(2)
    assert peer.offered_a(2) == 0
    await yard.drive(second, peer, 10, connector=2)
    await yard.drive(first, peer, 16)
    await first.close()
    await yard.drive(second, peer, 12, connector=2)
    assert peer.offered_a(1) == 6


async def test_replacing_a_device_drops_no_station(yard):
    other, beside = await yard.charging("other")
    old, peer = await yard.charging()
    new = await yard.open(fallback_a=8)
    with pytest.raises(FieldError, match="connector 1 is another device already"):
        await new.read()
    await old.close()
    await yard.drive(new, peer, 16)
    await yard.drive(other, beside, 10)
    assert peer.offered_a(after_s=100) == 8
    assert (await values(new))["session"] == peer.ids[1]
