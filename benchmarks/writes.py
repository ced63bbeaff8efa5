"""Counts the Modbus writes that a battery gets in a minute, with and without the dead band.

    python -m benchmarks.writes

Each site is a real `dergate run` against `dergate emulate`, at one tick a second. A 5 kW battery
covers a load that is steady and read with noise, or that drifts and is read exactly.
"""

import asyncio
import json
import math
import sys
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path

_SETTLE_S, _COUNTED_S = 25, 60
_SITE = """\
timezone = "UTC"
[grid]
buy_price = 0.3
sell_price = 0.08
import_limit_kw = 10
export_limit_kw = 10
field = { protocol = "registers", url = "tcp://127.0.0.1:0", map = "eastron-sdm630" }
[devices.house]
kind = "load"
demand_kw = %s
[devices.bess]
kind = "battery"
capacity_kwh = 20
max_charge_kw = 5
max_discharge_kw = 5
soc_initial = 0.8
soc_final = 0.2
field = { url = "tcp://127.0.0.1:0", %s }
"""
_FIELDS = {
    "SunSpec": 'protocol = "sunspec"',
    "Huawei": 'protocol = "registers", map = "huawei-luna2000"',
}
_LOADS = {
    "steady": ("2", ["--fault=grid=noise:0.002", "--fault=bess=noise:0.002"]),
    "drifting": ('{ file = "load.csv", column = "kw" }', []),
}


async def _start(stack: AsyncExitStack, endpoints: Path, *arguments: object) -> dict:
    program = Path(sys.executable).with_name("dergate")
    process = await asyncio.create_subprocess_exec(
        *map(str, (program, *arguments, "--endpoints", endpoints, "--log-level", "error")),
        stdout=asyncio.subprocess.DEVNULL,
    )
    stack.push_async_callback(process.wait)
    stack.callback(process.terminate)
    async with asyncio.timeout(60):
        while not endpoints.exists():
            await asyncio.sleep(0.1)
    return json.loads(endpoints.read_text())


async def _frame(reader: asyncio.StreamReader) -> bytes:
    header = await reader.readexactly(6)
    return header + await reader.readexactly(int.from_bytes(header[4:]))


async def _count(folder: Path, site: str, noise: list[str], dead_band: list[str]) -> int:
    (path := folder / "site.toml").write_text(site)
    now, written_at = int(time.time()), []
    rows = (f"{at},{2 + 0.3 * math.sin(at / 40):.4f}\n" for at in range(now - 900, now + 9000))
    (folder / "load.csv").write_text("time,kw\n" + "".join(rows))
    async with AsyncExitStack() as stack:
        served = await _start(stack, folder / "served.json", "emulate", path, *noise)

        async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            port = int(served["bess"]["field"].rpartition(":")[2])
            replies, onward = await asyncio.open_connection("127.0.0.1", port)
            with suppress(EOFError, OSError):
                while request := await _frame(reader):
                    written_at.extend([time.monotonic()] * (request[7] > 4))
                    onward.write(request)
                    writer.write(await _frame(replies))

        server = await stack.enter_async_context(await asyncio.start_server(relay, "127.0.0.1"))
        keys = f"grid.field.url={served['coordinator']['field']}", *dead_band
        keys += (f"devices.bess.field.url=tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}",)
        await _start(stack, folder / "run.json", "run", path, *(f"--set={key}" for key in keys))
        start = time.monotonic() + _SETTLE_S
        await asyncio.sleep(_SETTLE_S + _COUNTED_S)
        return sum(at >= start for at in written_at)


async def main() -> None:
    print("load, battery: writes in a minute with no dead band, and with the default")
    for load, (demand, noise) in _LOADS.items():
        jobs = [
            (_SITE % (demand, field), noise, keys)
            for field in _FIELDS.values()
            for keys in (["devices.bess.field.dead_band_kw=0"], [])
        ]
        with tempfile.TemporaryDirectory() as top:
            folders = [Path(tempfile.mkdtemp(dir=top)) for _ in jobs]
            counts = await asyncio.gather(
                *(_count(folder, *job) for folder, job in zip(folders, jobs, strict=True))
            )
        for name, without, default in zip(_FIELDS, counts[::2], counts[1::2], strict=True):
            print(f"{load}, {name}: {without}, {default}", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
