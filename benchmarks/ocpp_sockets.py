"""The share of a 1 s tick that fifty OCPP stations cost the gateway, on real sockets.

    python -m benchmarks.ocpp_sockets

The stations run in another process. Each has a car, and samples power, energy, three currents and
three voltages every 10 s and when it is asked. The gateway reads and writes each through its
`Fieldbus` in every tick. Planning and balancing are left out: `benchmarks/tick.py` has those.
"""

import asyncio
import multiprocessing
import random
import socket
import statistics
import time
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count

import aiohttp
import click

from device_adapters import Fieldbus, FieldConfig, Limits, Role, Setpoint
from device_adapters.charging import kw_of
from device_adapters.guard import GuardedDevice
from gateway.runtime.logs import configure_logs

_SAMPLE_S = 10.0


class _Station:
    """Accepts whatever it is told. Its car takes the limit at once."""

    def __init__(self, link: aiohttp.ClientWebSocketResponse) -> None:
        self._link, self._amps = link, 0.0
        self._asked: asyncio.Queue[str] = asyncio.Queue()
        self._answers: asyncio.Queue[dict] = asyncio.Queue()
        self._numbers = count()

    async def listen(self) -> None:
        async for message in self._link:
            kind, key, *rest = message.json()
            if kind != 2:
                self._answers.put_nowait(rest[0])
                continue
            action, payload = rest
            if profile := payload.get("csChargingProfiles"):
                self._amps = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
            status = "Unknown" if action == "ClearChargingProfile" else "Accepted"
            await self._link.send_json([3, key, {"status": status}])
            if action == "TriggerMessage":
                self._asked.put_nowait(payload["requestedMessage"])

    async def talk(self) -> None:
        await self._call("BootNotification", chargePointVendor="bench", chargePointModel="bench")
        keys = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": _now()}
        id_ = (await self._call("StartTransaction", **keys))["transactionId"]
        asyncio.get_running_loop().call_later(random.uniform(0, _SAMPLE_S), self._sample_again)
        while True:
            if await self._asked.get() == "StatusNotification":
                keys = {"status": "Charging", "errorCode": "NoError"}
                await self._call("StatusNotification", connectorId=1, **keys)
            else:
                values = [{"timestamp": _now(), "sampledValue": self._sampled()}]
                await self._call("MeterValues", connectorId=1, transactionId=id_, meterValue=values)

    def _sample_again(self) -> None:
        self._asked.put_nowait("MeterValues")
        asyncio.get_running_loop().call_later(_SAMPLE_S, self._sample_again)

    def _sampled(self) -> list[dict]:
        by_phase = {"Current.Import": self._amps, "Voltage": 230}
        return [
            {"value": "1000"},
            {"measurand": "Power.Active.Import", "value": str(1000 * kw_of(self._amps, 3))},
            *(
                {"measurand": name, "phase": f"L{phase}", "value": str(value)}
                for name, value in by_phase.items()
                for phase in (1, 2, 3)
            ),
        ]

    async def _call(self, action: str, **payload: object) -> dict:
        await self._link.send_json([2, str(next(self._numbers)), action, payload])
        return await self._answers.get()


def _now() -> str:
    return datetime.now(UTC).isoformat()


def _play(urls: list[str]) -> None:
    async def one(session: aiohttp.ClientSession, url: str) -> None:
        link = None
        while link is None:
            await asyncio.sleep(0.1)
            with suppress(aiohttp.ClientError):
                link = await session.ws_connect(url, protocols=["ocpp1.6"])
        station = _Station(link)
        await asyncio.gather(station.listen(), station.talk())

    async def every() -> None:
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            await asyncio.gather(*(one(session, url) for url in urls))

    asyncio.run(every())


async def _ticks(devices: list[GuardedDevice], ticks: int, changing: float) -> str:
    """`changing` is the share of the limits that differ in each tick."""
    chance, amps = random.Random(0), [16] * len(devices)
    cpu_s, inline_s, began = [], [], time.monotonic()
    for tick in range(ticks):
        cpu_at, at = time.process_time(), time.monotonic()
        for place, device in enumerate(devices):
            if chance.random() < changing:
                amps[place] = chance.choice([a for a in range(6, 33) if a != amps[place]])
            await device.read()
            await device.write(Setpoint(-kw_of(amps[place], 3)), at)
        inline_s.append(time.monotonic() - at)
        await asyncio.sleep(began + tick + 1 - time.monotonic())
        cpu_s.append(time.process_time() - cpu_at)
    return (
        f"| {changing:.0%} | {statistics.mean(cpu_s):.1%} | {max(cpu_s):.1%} "
        f"| {1000 * statistics.median(inline_s):.1f} ms |"
    )


async def _measure(urls: list[str], ticks: int) -> None:
    bus = Fieldbus()
    configs = (FieldConfig(protocol="ocpp", url=url) for url in urls)
    devices = [bus.open(config, Role.STORAGE, Limits(-22.08, 0)) for config in configs]
    try:
        await asyncio.gather(*(device.await_contact() for device in devices))
        print("| limits that change in a tick | CPU, mean | CPU, worst tick | reads and writes |")
        print("| --- | --- | --- | --- |")
        for changing in (0.0, 0.1, 1.0):
            print(await _ticks(devices, ticks, changing), flush=True)
    finally:
        await bus.close()


@click.command(help=__doc__)
@click.option("--stations", default=50, show_default=True)
@click.option("--ticks", default=30, show_default=True, help="For each row.")
def main(stations: int, ticks: int) -> None:
    configure_logs(level="warning")
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        urls = [f"ws://127.0.0.1:{held.getsockname()[1]}/bay{n}" for n in range(stations)]
        players = multiprocessing.get_context("spawn").Process(target=_play, args=(urls,))
        players.start()
        try:
            asyncio.run(_measure(urls, ticks))
        finally:
            players.kill()


if __name__ == "__main__":
    main()
