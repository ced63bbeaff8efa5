"""Limits reach an OCPP station in a shape that it takes, and give way to the fallback."""

import asyncio
import time

import pytest

from device_adapters import Fieldbus, FieldError, Setpoint
from device_adapters.errors import ReadOnlyError
from device_adapters.ocpp import asking, limiting
from device_adapters.ocpp.driver import NO_DEFAULT
from device_adapters.originals import Originals
from tests.device_adapters.charge_points.peer import DEFAULT, ENERGY, TX, until


@pytest.fixture(autouse=True)
def prompt_retries(monkeypatch):
    monkeypatch.setattr(limiting, "_SECOND_TRY_S", 0.01)
    monkeypatch.setattr(limiting, "_RETRY_S", 0.05)


def leftover(purpose, level, amps):
    schedule = {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": amps}],
    }
    return {"chargingProfilePurpose": purpose, "stackLevel": level, "chargingSchedule": schedule}


def is_relative_watts(profile):
    unit = profile["chargingSchedule"]["chargingRateUnit"]
    return (unit, profile["chargingProfileKind"]) == ("W", "Relative")


def has_one_period(profile):
    return len(profile["chargingSchedule"]["chargingSchedulePeriod"]) == 1


@pytest.mark.parametrize(
    "quirks",
    [
        {},
        {"ignores": ["end"]},
        {"ignores": ["periods"]},
        {"takes": is_relative_watts},
        {"takes": has_one_period},
        {"takes": lambda profile: profile["chargingProfilePurpose"] == TX},
    ],
    ids=["plain", "no end", "first period", "relative watts", "one period", "no default"],
)
async def test_a_limit_expires_to_the_fallback(yard, quirks):
    device, peer = await yard.charging(peer=yard.peer(**quirks), fallback_a=8, revert_after=600)
    await yard.drive(device, peer, 15.5)
    assert [peer.offered_a(after_s=s) for s in (500, 603, 1e6)] == [15.5, 8, 8]
    has_default = any(one["chargingProfilePurpose"] == DEFAULT for _, one in peer.profiles)
    assert device.warnings == (() if has_default else (NO_DEFAULT,))


async def test_watts_are_for_the_wired_phases_and_the_shape_is_remembered(yard):
    keys = {"originals": Originals(), "phases": [2]}
    device, peer = await yard.charging(peer=yard.peer(takes=is_relative_watts), **keys)
    await yard.drive(device, peer, 10, phases=1)
    first = peer.limits()[-1]["chargingSchedule"]["chargingSchedulePeriod"][0]
    assert first == {"startPeriod": 0, "limit": 2300, "numberPhases": 1}
    await device.close()
    peer.calls.clear()
    await yard.charging(peer=peer, **keys)
    assert is_relative_watts(peer.asked("SetChargingProfile")[0]["csChargingProfiles"])


async def test_less_than_six_amps_is_a_pause(yard):
    device, peer = await yard.charging()
    await device.write(Setpoint(-4.0), 0)
    assert await until(lambda: peer.offered_a() == 0)


async def test_a_limit_is_renewed_only_while_it_is_written(yard):
    device, peer = await yard.charging(revert_after=1)

    async def is_renewed():
        await device.write(Setpoint(-11.04), 0)
        return len(peer.limits()) >= 3

    await until(is_renewed)
    assert await until(lambda: peer.offered_a() == 6)
    assert len(peer.limits()) <= 4


async def test_writes_do_not_wait_for_a_slow_station_and_the_newest_wins(yard):
    device, peer = await yard.charging()
    await yard.drive(device, peer, 10)
    peer.answering.clear()
    for kw in range(8, 20):
        await device.write(Setpoint(-kw), 0)
        await asyncio.sleep(0.001)
    peer.answering.set()
    assert await until(lambda: peer.offered_a() == 27.5)
    assert len(peer.limits()) <= 3


@pytest.mark.parametrize(("kw", "amps"), [(-11.04, 6), (0, 0)])
async def test_a_limit_from_before_the_car_never_passes_the_fallback(yard, kw, amps):
    device, peer = await yard.charging()
    await yard.drive(device, peer, 16)
    await peer.stop()
    await device.write(Setpoint(kw), 0)
    peer.calls.clear()
    await peer.start()
    await device.write(Setpoint(kw), 0)  # No reading has shown this car yet.
    await until(lambda: any(one["chargingProfilePurpose"] == TX for _, one in peer.profiles))
    assert peer.offered_a() == amps
    await yard.drive(device, peer, 16)


@pytest.mark.parametrize("ending", ["release", "close"])
@pytest.mark.parametrize("amps", [0, 16])
async def test_letting_go_leaves_the_fallback_before_it_returns(yard, ending, amps):
    device, peer = await yard.charging(fallback_a=8)
    await yard.drive(device, peer, amps)
    await getattr(device, ending)()
    assert peer.offered_a() == peer.offered_a(after_s=1e6) == 8


async def test_a_release_that_is_not_confirmed_ends_and_says_so(yard):
    device, peer = await yard.charging(timeout=1.0)
    await yard.drive(device, peer, 16)
    peer.answering.clear()
    with pytest.raises(FieldError, match="has not confirmed its fallback"):
        await device.release()
    await peer.close()


async def test_a_refused_limit_is_an_error_until_one_is_taken_and_a_release_clears(yard):
    device, peer = await yard.charging()
    await yard.drive(device, peer, 16)
    peer.takes = lambda profile: False
    with pytest.raises(FieldError, match=r"does not take its limit \(Rejected\)"):
        async with asyncio.timeout(20):
            while True:
                await device.write(Setpoint(-7), 0)
                await asyncio.sleep(0.005)
    await device.release()
    assert peer.offered_a() == 6
    peer.takes = lambda profile: True
    await yard.drive(device, peer, 12)


async def test_other_backends_profiles_go_and_the_current_never_rises_meanwhile(yard):
    device, peer = await yard.open(), yard.peer()
    peer.statuses, peer.ids, peer.began = {1: "Charging"}, {1: 7}, time.time()
    peer.profiles = [(1, leftover(DEFAULT, 1, 20)), (0, leftover(DEFAULT, 2, 16))]
    peer.profiles += [(1, leftover(DEFAULT, 3, 6)), (0, leftover("ChargePointMaxProfile", 0, 6))]
    await peer.dial()
    await device.await_contact()
    assert [(one["chargingProfilePurpose"], one["stackLevel"]) for _, one in peer.profiles] == [
        (DEFAULT, 0)
    ]
    assert set(peer.offers) == {6}


async def test_a_connector_that_is_not_ours_keeps_its_profiles(yard):
    peer, theirs = (
        yard.peer(),
        [(2, leftover(DEFAULT, 1, 10)), (0, leftover("ChargePointMaxProfile", 0, 9))],
    )
    peer.settings["NumberOfConnectors"], peer.profiles = "2", list(theirs)
    await yard.charging(peer=peer)
    assert peer.profiles[:2] == theirs


async def test_sampling_is_set_by_trying_less_and_only_once(yard):
    peer = yard.peer()
    peer.refused_measurands = {"Power.Active.Import", "10"}
    device, _ = await yard.charging(peer=peer)
    assert peer.settings["MeterValuesSampledData"] == f"{ENERGY},Current.Import"
    assert peer.settings["MeterValueSampleInterval"] == "30"
    peer.calls.clear()
    await peer.dial()
    await until(lambda: peer.asked("GetConfiguration"))
    await device.await_contact()
    assert not peer.asked("ChangeConfiguration")


async def test_samples_are_asked_for_after_a_change(yard, monkeypatch):
    monkeypatch.setattr(asking, "AFTER_A_CHANGE_S", (0.05,))
    monkeypatch.setattr(asking, "LEAST_GAP_S", 0.01)
    monkeypatch.setattr(asking, "MISSING_AFTER_S", 600)
    device, peer = await yard.charging()

    async def reads(amps):
        return (await device.read()).values.get("current_l1_a") == amps

    for amps in (10, 16):
        await yard.drive(device, peer, amps)
        assert await until(lambda amps=amps: reads(amps))


async def test_a_station_that_cannot_be_asked_is_asked_once_and_still_driven(yard, monkeypatch):
    monkeypatch.setattr(asking, "LEAST_GAP_S", 0.001)
    monkeypatch.setattr(asking, "MISSING_AFTER_S", 0.001)
    device, peer = await yard.open(), yard.peer()
    peer.answers["TriggerMessage"] = "NotImplemented"
    await peer.dial()
    await peer.start()
    for amps in (10, 12, 16):
        await yard.drive(device, peer, amps)
    assert [one["requestedMessage"] for one in peer.asked("TriggerMessage")].count(
        "MeterValues"
    ) == 1


async def test_a_waiting_car_is_started_only_with_remote_start(yard):
    plain, quiet = await yard.open("plain"), await yard.peer("plain").dial()
    await quiet.tell("Preparing")
    device, peer = await yard.open(remote_start=True, id_tags=["fleet"]), await yard.peer().dial()
    await peer.tell("Preparing")
    await device.await_contact()
    assert (await device.read()).values["plugged_in"]
    await yard.drive(device, peer, 16)
    assert peer.asked("RemoteStartTransaction") == [{"connectorId": 1, "idTag": "fleet"}]
    await plain.await_contact()
    assert not quiet.asked("RemoteStartTransaction")


async def test_an_unlisted_tag_is_refused_and_gets_no_current(yard):
    device, peer = await yard.open(id_tags=["ab12"]), await yard.peer().dial()
    verdicts = [(await peer.call("Authorize", idTag=tag))["idTagInfo"] for tag in ("AB12", "x")]
    assert verdicts == [{"status": "Accepted"}, {"status": "Invalid"}]
    assert (await peer.start(tag="x"))["idTagInfo"] == {"status": "Invalid"}
    await device.read()
    await device.write(Setpoint(-11), 0)
    assert await until(lambda: peer.offered_a() == 0)


async def test_read_only_changes_nothing(yard):
    yard.bus = Fieldbus(read_only=True)
    device, peer = await yard.charging(remote_start=True)
    with pytest.raises(ReadOnlyError):
        await device.write(Setpoint(-11), 0)
    await peer.stop()
    await peer.tell("Preparing")
    await device.release()
    await device.close()
    assert {action for action, _ in peer.calls} == {"GetConfiguration", "TriggerMessage"}
