"""What the command, one controller and a whole site take of an edge box, and whether it grows.

Set DERGATE to measure another install's command, such as one without the test packages.
"""

import asyncio
import gc
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import click
import psutil

from gateway.runtime.host import Host
from gateway.runtime.logs import configure_logs
from gateway.site import COORDINATOR, load_site
from sim_ieds.bench import Bench
from sim_ieds.lockstep import Lockstep
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.script import Script
from sim_ieds.testing import SimulatedSite
from sim_ieds.timeline import Timeline

_FIELD = 'field={protocol="registers", map="generic", url="tcp://127.0.0.1:0"}'
TEN_DEVICES = [
    'devices.car={kind="ev", bus="works", arrival="08:00", departure="17:00", capacity_kwh=60, '
    f"max_charge_kw=11, soc_initial=0.3, soc_desired=0.8, shortfall_cost_per_kwh=1, {_FIELD}}}",
    'devices.hall={kind="building", bus="square", max_kw=40, gain_c_per_kw=0.4, ambient_c=12, '
    f'time_constant="6h", setpoint_c=21, band_c=1, comfort_cost_per_c2h=0.2, {_FIELD}}}',
]
_STEP_S = 900
_PARTS = "help", "controller", "site", "replans"
DERGATE = os.environ.get("DERGATE") or str(Path(sys.executable).with_name("dergate"))


def cpu_s(*command: str | Path) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in held]


def start_up() -> None:
    runs = [
        (cpu_s(DERGATE, "--help"), cpu_s(sys.executable, "-c", "import numpy")) for _ in range(9)
    ]
    help_s, numpy_s = map(min, zip(*runs, strict=True))
    print(f"--help: {help_s:.2f} s, which is {help_s / numpy_s:.1f} times importing numpy")


@contextmanager
def _running(overrides: list[str], only: Iterable[str] = ()) -> Iterator[subprocess.Popen[str]]:
    """`dergate run` as a process of its own, on the real clock, at its default tick."""
    command = [DERGATE, "run", "microgrid", *(f"--only={name}" for name in only)]
    command += [f"--set={override}" for override in overrides]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run
        finally:
            run.terminate()


def _overrides(plant: SimulatedSite, folder: Path) -> list[str]:
    overrides = [*TEN_DEVICES, f"horizon.step={_STEP_S}s", f"coordinator.state_dir={folder}"]
    for name, entry in plant.endpoints.items():
        table = "grid" if name == COORDINATOR else f"devices.{name}"
        overrides.append(f"{table}.field.url={entry['field']}")
    return overrides


def _between_plans(
    what: str, run: subprocess.Popen[str], coordinator: subprocess.Popen[str], seconds: float
) -> None:
    next(line for line in coordinator.stderr or () if " planned " in line)
    to_next_plan_s = -time.time() % _STEP_S
    time.sleep(10 + to_next_plan_s * (to_next_plan_s < seconds + 15))
    process = psutil.Process(run.pid)
    process.cpu_percent()
    time.sleep(seconds)
    share, memory = process.cpu_percent(), process.memory_info().rss
    print(f"{what}: {memory / 1e6:.1f} MB, and {share:.1f}% of a core between plans")


def whole_site(seconds: float, folder: Path) -> None:
    with (
        SimulatedSite("microgrid", TEN_DEVICES, gateway=False) as plant,
        _running(_overrides(plant, folder)) as run,
    ):
        _between_plans("a coordinator and ten controllers", run, run, seconds)


def controller_alone(seconds: float, folder: Path) -> None:
    """The battery's, after it has negotiated with the rest of the site in another process."""
    address = f"devices.bess.ied=127.0.0.1:{free_ports(1)[0]}"
    with SimulatedSite("microgrid", TEN_DEVICES, gateway=False) as plant:
        overrides = [*_overrides(plant, folder), address]
        with _running(overrides, ["bess"]) as run:
            next(line for line in run.stderr or () if " listening " in line)
            with _running(overrides, plant.endpoints.keys() - {"bess"}) as rest:
                _between_plans("a battery's controller alone", run, rest, seconds)


async def many_replans(count: int, folder: Path) -> None:
    """One tick and one replan through MMS for each step, with the emulators in this process."""
    short = ["horizon.step=1min", "horizon.length=48min", "balancing.tick=60s"]
    site = load_site("microgrid", overrides=TEN_DEVICES + short)
    start = site.default_start or 0.0
    timeline = Timeline(site, start, count * site.step_s)
    process = psutil.Process()

    def sample() -> None:
        if timeline.step % (count // 10) == 0:
            gc.collect()
            memory_mb = process.memory_info().rss / 1e6
            threads, descriptors = process.num_threads(), process.num_fds()
            print(f"{timeline.step:7} {memory_mb:6.1f} {threads:7} {descriptors:11}")

    print("replans     MB threads descriptors")
    async with Bench(site, start, Script((), start), relocate=True) as bench:
        stored = replace(bench.site, state_dir=folder)
        async with Host(stored, "admm", lambda: timeline.now) as host:
            recorder = Recorder(site, bench.plant, timeline.horizon)
            await host.await_controllers()
            parties = host.coordinator, host.controllers
            await Lockstep(bench, timeline, recorder, *parties).run(on_tick=sample)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--seconds", default=60.0, show_default=True)
@click.option("--replans", default=1000, show_default=True, type=click.IntRange(10))
def main(parts: tuple[str, ...], seconds: float, replans: int) -> None:
    configure_logs(level="error")
    for part in parts or _PARTS:
        with tempfile.TemporaryDirectory() as folder:
            if part == "help":
                start_up()
            elif part == "replans":
                asyncio.run(many_replans(replans, Path(folder)))
            else:
                (controller_alone if part == "controller" else whole_site)(seconds, Path(folder))


if __name__ == "__main__":
    main()
