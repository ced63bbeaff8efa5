"""A scripted OCPP station on a real socket. It holds all that it gets to the standard's schemas."""

import asyncio
import base64
import inspect
import json
import math
import time
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from itertools import count

import aiohttp
from ocpp.messages import get_validator

from device_adapters import FieldError

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
TX, DEFAULT = "TxProfile", "TxDefaultProfile"


async def until(condition, seconds=20):
    """The first true result of this function. A `FieldError` is a false one."""
    async with asyncio.timeout(seconds):
        while True:
            with suppress(FieldError):
                result = condition()
                if result := await result if inspect.isawaitable(result) else result:
                    return result
            await asyncio.sleep(0.005)


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def meter_value(at, watts=None, amps=(), wh=None):
    values = [{"measurand": POWER, "value": str(watts)}] * (watts is not None)
    values += [
        {"measurand": CURRENT, "phase": f"L{n}", "value": str(a)} for n, a in enumerate(amps, 1)
    ]
    return [{"timestamp": stamp(at), "sampledValue": values + [{"value": str(wh)}] * bool(wh)}]


def allowed_a(profile, now, began, ignores=()):
    """What a profile allows at this time, or None. `ignores` names means of expiry."""
    schedule = profile["chargingSchedule"]
    if start := schedule.get("startSchedule"):
        began = datetime.fromisoformat(start).timestamp()
    if "end" not in ignores:
        end = datetime.fromisoformat(profile.get("validTo", "9000-01-01T00:00Z")).timestamp()
        if now >= min(end, began + schedule.get("duration", math.inf)):
            return None
    periods = schedule["chargingSchedulePeriod"][: 1 if "periods" in ignores else None]
    period = [one for one in periods if began + one["startPeriod"] <= now][-1]
    per_amp = 1 if schedule["chargingRateUnit"] == "A" else 230 * period["numberPhases"]
    return period["limit"] / per_amp


class Peer:
    """A 32 A station whose car takes what it is offered, at once."""

    def __init__(self, url, password=None, tls=True, takes=lambda profile: True, ignores=()):
        self.url, self.password, self.tls, self.takes, self.ignores = (
            url,
            password,
            tls,
            takes,
            ignores,
        )
        self.statuses, self.ids, self.began = {1: "Available"}, {}, 0.0
        self.settings = {"ChargeProfileMaxStackLevel": "3", "MeterValueSampleInterval": "60"}
        self.refused_measurands, self.answers = {"SoC"}, {}
        self.profiles, self.calls, self.offers, self.mistakes = [], [], [], []
        self.answering = asyncio.Event()
        self.answering.set()
        self.socket, self._sessions, self._tasks = None, [], set()
        self._numbers, self._awaited, self._turn = count(), {}, asyncio.Lock()

    async def dial(self, boots=True, protocol="ocpp1.6"):
        self._sessions.append(session := aiohttp.ClientSession())
        user = self.url.rpartition("/")[2]
        basic = base64.b64encode(f"{user}:{self.password}".encode()).decode()
        headers = {"Authorization": f"Basic {basic}"} if self.password else {}
        self.socket = await session.ws_connect(
            self.url, protocols=[protocol], headers=headers, ssl=self.tls
        )
        self._is_asked = False
        self.listening = self.spawn(self._listen(self.socket))
        if boots:
            await self.call("BootNotification", chargePointVendor="Acme", chargePointModel="One")
        return self

    async def close(self):
        for task in list(self._tasks):
            task.cancel()
        for session in self._sessions:
            await session.close()

    def spawn(self, job):
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    async def call(self, action, **payload):
        """The answer's payload, or the code of its error."""
        async with self._turn, asyncio.timeout(20):
            key = str(next(self._numbers))
            self._awaited[key] = asyncio.get_running_loop().create_future()
            await self.socket.send_json([2, key, action, payload])
            frame = await self._awaited[key]
        if frame[0] == 3:
            self._validate(3, action, frame[2])
        return frame[2]

    async def tell(self, status, connector=1, **more):
        self.statuses[connector] = status
        keys = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        await self.call("StatusNotification", **keys | more)

    async def start(self, connector=1, tag="card", wh=1000):
        self.began = time.time()
        keys = {"connectorId": connector, "idTag": tag, "meterStart": wh}
        answer = await self.call("StartTransaction", **keys, timestamp=stamp(self.began))
        self.ids[connector] = answer["transactionId"]
        await self.tell("Charging", connector)
        return answer

    async def stop(self, connector=1):
        id_ = self.ids.pop(connector)
        self.profiles = [p for p in self.profiles if p[1].get("transactionId") != id_]
        await self.call(
            "StopTransaction", transactionId=id_, meterStop=9000, timestamp=stamp(time.time())
        )
        await self.tell("Available", connector)

    async def sample(self, connector=1, age_s=0, wh=None):
        amps = self.offered_a(connector) if connector in self.ids else 0
        values = meter_value(time.time() - age_s, 690 * amps, [amps] * 3, wh)
        keys = {"transactionId": self.ids[connector]} if connector in self.ids else {}
        await self.call("MeterValues", connectorId=connector, meterValue=values, **keys)

    def offered_a(self, connector=1, after_s=0):
        held = [one for place, one in self.profiles if place in (0, connector)]
        held.sort(key=lambda one: (one["chargingProfilePurpose"] == TX, one["stackLevel"]))
        now = time.time() + after_s
        offers = (allowed_a(one, now, self.began or now, self.ignores) for one in reversed(held))
        return next((amps for amps in offers if amps is not None), 32)

    def asked(self, action):
        return [payload for name, payload in self.calls if name == action]

    def limits(self):
        sent = (one["csChargingProfiles"] for one in self.asked("SetChargingProfile"))
        return [one for one in sent if one["chargingProfilePurpose"] == TX]

    def _validate(self, kind, action, payload):
        exact = json.loads(json.dumps(payload), parse_float=Decimal)
        validator = get_validator(kind, action, "1.6", parse_float=Decimal)
        self.mistakes += [f"{action}: {error.message}" for error in validator.iter_errors(exact)]

    async def _listen(self, socket):
        async for message in socket:
            frame = message.json()
            if frame[0] == 2:
                self.mistakes += [f"{frame[2]} is a second call"] * self._is_asked
                self._is_asked = True
                self.spawn(self._answer(socket, *frame[1:]))
            elif (awaited := self._awaited.get(frame[1])) and not awaited.done():
                awaited.set_result(frame)

    async def _answer(self, socket, key, action, payload):
        self._validate(2, action, payload)
        self.calls.append((action, payload))
        await self.answering.wait()
        answer = self.answers.get(action) or getattr(self, f"_on_{action}")(**payload)
        self.offers.append(self.offered_a())
        self._is_asked = False
        await socket.send_json([3, key, {"status": answer} if isinstance(answer, str) else answer])

    def _on_GetConfiguration(self, key=()):
        listed = [{"key": k, "value": v, "readonly": False} for k, v in self.settings.items()]
        return {"configurationKey": listed}

    def _on_ChangeConfiguration(self, key, value):
        if self.refused_measurands & set(value.split(",")):
            return "Rejected"
        self.settings[key] = value
        return "Accepted"

    def _on_SetChargingProfile(self, connectorId, csChargingProfiles):
        if not self.takes(profile := csChargingProfiles):
            return "Rejected"
        self._on_ClearChargingProfile(
            connectorId, profile["chargingProfilePurpose"], profile["stackLevel"]
        )
        self.profiles.append((connectorId, profile))
        return "Accepted"

    def _on_ClearChargingProfile(
        self, connectorId=None, chargingProfilePurpose=None, stackLevel=None
    ):
        before, self.profiles = self.profiles, []
        for place, one in before:
            has = place, one["chargingProfilePurpose"], one["stackLevel"]
            pairs = zip((connectorId, chargingProfilePurpose, stackLevel), has, strict=True)
            self.profiles += [(place, one)] * any(a not in (None, b) for a, b in pairs)
        return "Unknown" if before == self.profiles else "Accepted"

    def _on_TriggerMessage(self, requestedMessage, connectorId):
        if requestedMessage == "MeterValues":
            self.spawn(self.sample(connectorId))
        else:
            self.spawn(self._repeat_status(connectorId))
        return "Accepted"

    async def _repeat_status(self, connector):
        await self.tell(self.statuses.get(connector, "Available"), connector)

    def _on_RemoteStartTransaction(self, connectorId, idTag):
        self.spawn(self.start(connectorId, "its own tag"))
        return "Accepted"
