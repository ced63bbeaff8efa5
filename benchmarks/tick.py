"""What a tick takes of a coordinator with many controllers, on the real clock, at one a second.

The emulators, the controllers and the coordinator are three processes. Every reading has noise,
so each controller reports a new status and a new offer in every tick.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

import click
import psutil

from benchmarks import negotiation_sites
from benchmarks.footprint import DERGATE, free_ports
from gateway.site import COORDINATOR

_FIELD = '{protocol="registers", map="generic", url="tcp://127.0.0.1:0"}'
_STEP_S, _PATIENCE_S = 900, 600


def _until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("the site did not come up in time")
        time.sleep(1)


def _start(stack: ExitStack, endpoints: Path, *arguments: object) -> tuple[psutil.Process, dict]:
    command = [DERGATE, *arguments, "--endpoints", endpoints]
    process = stack.enter_context(
        psutil.Popen([*map(str, command), "--log-level=error"], stdout=subprocess.DEVNULL)
    )
    stack.callback(process.terminate)
    _until(endpoints.exists)
    return process, json.loads(endpoints.read_text())


@click.command(help=__doc__)
@click.option("--controllers", default=100, show_default=True, type=click.IntRange(5))
@click.option("--seconds", default=60, show_default=True)
def main(controllers: int, seconds: int) -> None:
    names = [f"d{number}" for number in range(controllers // 5 * 5)]
    tables = {COORDINATOR: "grid"} | {name: f"devices.{name}" for name in names}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site = negotiation_sites.mixed(folder, controllers)
        keys = [f"--set={table}.field={_FIELD}" for table in tables.values()]
        noise = [f"--fault={name}=noise:0.002" for name in ("grid", *names)]
        _, served = _start(stack, folder / "served.json", "emulate", site, *keys, *noise)
        keys += [f"--set={tables[name]}.field.url={one['field']}" for name, one in served.items()]
        for name, port in zip(names, free_ports(len(names)), strict=True):
            keys.append(f"--set=devices.{name}.ied=127.0.0.1:{port}")
        only = (f"--only={name}" for name in names)
        local, _ = _start(stack, folder / "local.json", "run", site, *keys, *only)
        keys += ["--set=coordinator.ied=127.0.0.1:0", "--set=coordinator.http=127.0.0.1:0"]
        central, found = _start(
            stack, folder / "own.json", "run", site, *keys, "--only=coordinator"
        )

        def status() -> dict:
            with urlopen(found[COORDINATOR]["http"].rstrip("/") + "/status.json") as reply:
                return json.load(reply)

        def is_settled() -> bool:
            now = status()
            has_room = seconds + 5 < -time.time() % _STEP_S
            return has_room and time.time() - (now["plan_made_at"] or time.time()) > 40

        _until(is_settled)
        planned_at = status()["plan_made_at"]
        for process in central, local:
            process.cpu_percent()
        time.sleep(seconds)
        central_ms, local_ms = (10 * process.cpu_percent() for process in (central, local))
        last = status()
        valid = sum(one["valid"] for one in last["devices"])
        print(f"{valid} of {len(names)} devices have valid readings")
        for alarm in last["alarms"]:
            print(f"alarm: {alarm}")
        if last["plan_made_at"] != planned_at:
            print("a new plan was made meanwhile, and its time counts too")
        print(
            f"the coordinator: {central_ms:.0f} ms a tick, which is {central_ms / 1000:.2f} of it"
        )
        print(f"each controller: {local_ms / len(names):.1f} ms a tick")


if __name__ == "__main__":
    main()
