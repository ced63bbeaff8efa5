"""Emulated OCPP stations, against a central system that checks each message by OCPP's schemas."""

import asyncio
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest
from aiohttp import BasicAuth, web
from ocpp.messages import Call, CallResult, validate_payload
from pytest import approx

from device_adapters.charging import limit_a
from gateway.site import load_site
from sim_ieds.bench import Bench
from sim_ieds.charging.visits import with_a_car_now
from sim_ieds.field import Faults
from sim_ieds.field.ocpp.profiles import Profile, Profiles
from sim_ieds.script import Script
from tests.system.processes import PATIENCE_S, until

SITE = """
balancing = { tick = "200ms" }
grid = { buy_price = 0.2, fuse_a = 10 }
[devices.bay]
kind = "ev"
max_charge_kw = 11.04
field = { protocol = "ocpp", url = "ws://127.0.0.1:8887/bay", phases = [2, 3, 1] }
"""
ACCEPTED = {"status": "Accepted"}


def profile(purpose, amps, number=1, level=0, unit="A", **schedule):
    periods = [{"startPeriod": 0, "limit": amps}]
    return {
        "chargingProfileId": number,
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute" if "startSchedule" in schedule else "Relative",
        "chargingSchedule": {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
        | schedule,
    }


class Central:
    """It runs the plant ten seconds at a time while it waits, so that no car keeps it waiting."""

    def __init__(self, bench):
        self.bench, self.point = bench, bench.plant.machines["bay"]
        self.heard, self.logins, self._replies = [], [], asyncio.Queue()

    async def serve(self, request):
        self._socket = socket = web.WebSocketResponse(protocols=["ocpp1.6"])
        await socket.prepare(request)
        self.logins.append((request.path, socket.ws_protocol, request.headers.get("Authorization")))
        async for message in socket:
            kind, key, *rest = message.json()
            if kind != 2:
                self._replies.put_nowait(rest)
                continue
            await validate_payload(Call(key, *rest), "1.6")
            self.heard.append(rest)
            answers = {
                "BootNotification": ACCEPTED | {"interval": 300},
                "StartTransaction": {"idTagInfo": ACCEPTED, "transactionId": len(self.heard)},
            }
            await socket.send_json([3, key, answers.get(rest[0], {})])
        return socket

    async def call(self, action, **payload):
        await self._socket.send_json([2, "key", action, payload])
        answer, *error = await asyncio.wait_for(self._replies.get(), PATIENCE_S)
        if not error:
            await validate_payload(CallResult("key", answer, action), "1.6")
        return answer

    async def limit(self, *arguments, **keys):
        told = profile(*arguments, **keys)
        return await self.call("SetChargingProfile", connectorId=1, csChargingProfiles=told)

    def told(self, action):
        return [payload for name, payload in self.heard if name == action]

    def has_status(self, status):
        return [one["status"] for one in self.told("StatusNotification")][-1:] == [status]

    def takes(self, amps):
        return self.point.measure()["current_l1_a"] == approx(amps)

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                await self.bench.advance(time.time(), 10)
                await asyncio.sleep(0.01)


@pytest.fixture
def central_for(write_site):
    @asynccontextmanager
    async def open_one(*overrides):
        overrides = "devices.bay.energy_kwh=1e5", *overrides
        now, site = time.time(), load_site(write_site(SITE), overrides=overrides)
        cars = with_a_car_now(site, now)
        async with Bench(site, now, Script((), now), relocate=True, visits=cars) as bench:
            central, app = Central(bench), web.Application()
            app.router.add_get("/{station}", central.serve)
            await (runner := web.AppRunner(app, shutdown_timeout=0.01)).setup()
            await web.TCPSite(
                runner, "127.0.0.1", bench.site.owned["bay"].field.address.port
            ).start()
            try:
                yield central
            finally:
                await runner.cleanup()

    return open_one


def test_a_station_boots_follows_profiles_and_tells_its_meter(central_for, monkeypatch):
    monkeypatch.setenv("BAY_PASSWORD", "made up")

    async def scenario():
        async with central_for("devices.bay.field.password_env=BAY_PASSWORD") as central:
            await central.until(lambda: central.has_status("Charging") and central.takes(15.8))
            ((path, protocol, login),) = central.logins
            assert (path, protocol, central.heard[0][0]) == ("/bay", "ocpp1.6", "BootNotification")
            assert BasicAuth.decode(login)[:2] == ("bay", "made up")

            assert await central.limit("TxDefaultProfile", 6) == ACCEPTED
            assert await central.limit("TxProfile", 6900, 2, unit="W") == ACCEPTED
            await central.until(lambda: central.takes(9.8))
            change = {"key": "MeterValuesSampledData", "value": "SoC"}
            assert await central.call("ChangeConfiguration", **change) == {"status": "Rejected"}
            change["value"] = "Power.Active.Import,Current.Import"
            assert await central.call("ChangeConfiguration", **change) == ACCEPTED
            keys = await central.call("GetConfiguration")
            assert change | {"readonly": False} in keys["configurationKey"]
            await central.call("TriggerMessage", requestedMessage="MeterValues")
            await central.until(lambda: central.told("MeterValues"))
            samples = central.told("MeterValues")[0]["meterValue"][0]["sampledValue"]
            assert [one["value"] for one in samples] == ["6762.0", "9.8", "9.8", "9.8"]

            long_ago = "2020-01-01T00:00:00Z"
            await central.limit("TxProfile", 16, 2, startSchedule=long_ago, duration=60)
            await central.until(lambda: central.takes(5.8))
            assert await central.call("ClearChargingProfile") == ACCEPTED
            await central.until(lambda: central.takes(15.8))
            assert await central.call("SetChargingProfile") == "FormationViolation"
            assert await central.call("Reset", type="Soft") == "NotImplemented"

    asyncio.run(scenario())


def test_a_station_waits_for_a_remote_start_and_tells_later_what_it_did_offline(central_for):
    async def scenario():
        async with central_for("devices.bay.field.remote_start=true") as central:
            emulators = central.bench.emulators
            await central.until(lambda: central.has_status("Preparing"))
            assert central.takes(0) and await central.limit("TxProfile", 8) != ACCEPTED
            assert await central.call("RemoteStartTransaction", idTag="card") == ACCEPTED
            await central.until(lambda: central.has_status("Charging"))
            emulators.set_faults("bay", Faults(offline=True))
            central.point.take_over(None)
            await central.until(lambda: central.takes(0))
            emulators.set_faults("bay", Faults())
            await central.until(lambda: central.has_status("Available"))
            actions = [action for action, _ in central.heard]
            (stop,) = central.told("StopTransaction")
            assert stop["transactionId"] == actions.index("StartTransaction") + 1
            assert (len(central.logins), actions.count("BootNotification")) == (2, 1)
            emulators.forget("bay")
            await central.until(lambda: len(central.told("BootNotification")) == 2)

    asyncio.run(scenario())


def test_the_highest_profile_that_has_not_expired_rules():
    profiles, start = Profiles(), datetime.fromtimestamp(1000, UTC).isoformat()
    for connector, told in [
        (0, profile("ChargePointMaxProfile", 28, 1)),
        (0, profile("TxDefaultProfile", 6, 2)),
        (1, profile("TxProfile", 16, 3, startSchedule=start, duration=60)),
        (1, profile("TxProfile", 8, 4, level=1, duration=30)),
    ]:
        profiles.install(Profile.parse(connector, told, 3))
    assert [profiles.allowed_a(1, now, 990, 1) for now in (1019, 1020, 1059, 1060)] == [
        8,
        16,
        16,
        6,
    ]
    assert [profiles.allowed_a(connector, 1030, 990, 2) for connector in (1, 2)] == [14, 6]


def test_no_station_is_emulated_without_its_password(dergate, write_site, monkeypatch):
    monkeypatch.delenv("BAY_PASSWORD", raising=False)
    path = write_site(SITE.replace(":8887", ":0"))
    outcome = dergate("emulate", path, "--set", "devices.bay.field.password_env=BAY_PASSWORD")
    assert outcome.exit_code == 2 and "BAY_PASSWORD is not set" in outcome.stderr


def test_the_gateway_charges_a_one_phase_car_within_its_fuse(simulated_site, write_site):
    site = simulated_site(write_site(SITE), ["devices.bay.field.fallback_a=0"])
    site.plug_in("bay", phases=1)
    until(lambda: site.measure("bay")["current_l1_a"] > 5.5)
    until(lambda: 6 <= limit_a(site.setpoint("bay").p_kw, 3) <= 10.2)
    assert site.measure("bay")["current_l2_a"] == 0
    site.unplug("bay")
    until(lambda: site.exchange_kw == 0)
    with pytest.raises(ValueError, match="no car can be brought"):
        site.plug_in("grid")
