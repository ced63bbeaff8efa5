"""A generated year of ten devices: its size, how fast its view loads, and what ticks suffer."""

import asyncio
import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from datetime import date
from multiprocessing import get_context
from pathlib import Path
from urllib.request import urlopen

import click
import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from benchmarks.footprint import TEN_DEVICES
from gateway.history.recorder import HistoryRecorder
from gateway.runtime.host import Host
from gateway.runtime.logs import configure_logs
from gateway.runtime.runner import Runner
from gateway.site import COORDINATOR, load_site
from gateway.state.store import Store, store_path
from tests.gateway.history.generated import at, device, site_with, situation, write_history

_YEARS = [date.today().year - back for back in (1, 2)]  # noqa: DTZ011


def generate(folder: Path, step: str, years: int) -> None:
    path, site = store_path(folder), site_with(f"horizon.step={step}")
    with closing(Store(path)) as store:
        write_history(store, site, f"{_YEARS[years - 1]}-01-01", 365 * years, loads=7)
    print(f"{years} × 365 days at steps of {step}: {path.stat().st_size / 1e6:.1f} MB")


def writes_of_a_day(folder: Path) -> None:
    """With a flush each minute, as under `dergate run`."""
    start, process = at(f"{_YEARS[0]}-06-01"), psutil.Process()
    with closing(Store(store_path(folder))) as store:
        history, before = HistoryRecorder(site_with(), store, start), process.io_counters()
        for now in np.arange(start, start + 86401, 60).tolist():
            devices = {f"load {n}": device("office", now, -n) for n in range(10)}
            history.record(situation(now, 45.0, devices))
            store.flush()
        written = process.io_counters().write_chars - before.write_chars
    print(f"written in a day: {written / 1e6:.1f} MB")


def load_views(url: str, seconds: float) -> list[float]:
    """From a new page's address to its drawn year. The years alternate, so no answer is reused."""
    times, until = [], time.monotonic() + seconds
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        while time.monotonic() < until:
            with closing(browser.new_page()) as page:
                began = time.monotonic()
                page.goto(f"{url}/#year/{_YEARS[len(times) % 2]}-06-01")
                page.wait_for_function("() => document.querySelectorAll('#parts td').length > 60")
                times.append(time.monotonic() - began)
            time.sleep(0.5)
    return times


def download(url: str, seconds: float, path: str) -> list[float]:
    times, until = [], time.monotonic() + seconds
    while (began := time.monotonic()) < until:
        with urlopen(f"{url}/{path}?period=year&date={_YEARS[len(times) % 2]}-06-01") as reply:
            reply.read()
        times.append(time.monotonic() - began)
    return times


def idle(url: str, seconds: float) -> list[float]:
    time.sleep(seconds)
    return []


async def ticks_under_load(overrides: list[str], seconds: float) -> None:
    """The gateway is this process. Its devices and its viewers are others."""
    site, ends = load_site("microgrid", overrides=overrides), []
    async with Host(site, "admm", time.time) as host:
        balance = host.coordinator.balance

        async def timed(confirmed: bool) -> None:
            await balance(confirmed)
            ends.append(time.monotonic())

        host.coordinator.balance = timed
        runner, url = asyncio.create_task(Runner(host).run()), host.coordinator.dashboard.url
        await asyncio.sleep(15)
        print(
            f"ticks of {site.balancing.tick:g} s; late is the time between two prices beyond that"
        )
        print("viewer             loads  median s  longest s   ticks  late ms: median  most")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            await asyncio.wrap_future(pool.submit(idle, url, 0))
            for name, *job in (
                ("none", idle),
                ("year in Chromium", load_views),
                ("year as JSON", download, "history.json"),
                ("year as CSV", download, "history.csv"),
                ("none", idle),
            ):
                ends.clear()
                times = await asyncio.wrap_future(pool.submit(job[0], url, seconds, *job[1:]))
                late_ms = 1000 * (np.diff(ends) - site.balancing.tick)
                loads = f"{np.median(times):9.2f} {max(times):10.2f}" if times else " " * 20
                print(
                    f"{name:18} {len(times):5} {loads} {len(late_ms):7} "
                    f"{np.median(late_ms):16.1f} {late_ms.max():5.1f}"
                )
        runner.cancel()
        await asyncio.gather(runner, return_exceptions=True)


@click.command(help=__doc__)
@click.option("--seconds", default=40.0, show_default=True, help="For each kind of viewer.")
def main(seconds: float) -> None:
    configure_logs(level="error")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generate(folder / "one", "15min", 1)
        generate(folder / "fine", "5min", 1)
        generate(folder / "two", "15min", 2)
        writes_of_a_day(folder / "day")
        # A plan delays ticks too, so none falls due meanwhile.
        overrides = [*TEN_DEVICES, "horizon.step=1h", f"coordinator.state_dir={folder / 'two'}"]
        if (wait_s := -time.time() % 3600) < 5 * seconds + 60:
            time.sleep(wait_s)
        command = [Path(sys.executable).with_name("dergate"), "emulate", "microgrid"]
        command += [*(f"--set={one}" for one in overrides), "--endpoints", folder / "ends.json"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as plant:
            try:
                while not (folder / "ends.json").exists() and plant.poll() is None:
                    time.sleep(0.1)
                for party, entry in json.loads((folder / "ends.json").read_text()).items():
                    table = "grid" if party == COORDINATOR else f"devices.{party}"
                    overrides.append(f"{table}.field.url={entry['field']}")
                asyncio.run(ticks_under_load(overrides, seconds))
            finally:
                plant.terminate()


if __name__ == "__main__":
    main()
