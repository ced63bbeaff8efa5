"""How long a year of one-minute rows takes to read, beside Python's csv module on the same file.

python -m benchmarks.series

Also the memory that the longest file takes, and how `check` grows with the number of devices.
"""

import csv
import os
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.quantity import Quantity
from gateway.series import SeriesSpec, open_series
from gateway.series.parsing.cells import MOST_ROWS

ZONE = ZoneInfo("Europe/Berlin")
START = datetime(2025, 1, 1, tzinfo=ZONE).timestamp()
ROWS = 365 * 1440
SHAPES: dict[str, tuple[str, Callable[[datetime, float], str]]] = {
    "ISO times with offsets": ("time,a,b", lambda t, v: f"{t.isoformat()},{v},{v}"),
    "local times, decimal commas": (
        "Datum;Zeit;a;b",
        lambda t, v: f"{t:%d.%m.%Y;%H:%M};" + f"{v};{v}".replace(".", ","),
    ),
    "Unix times": ("time,a,b", lambda t, v: f"{t.timestamp():.0f},{v},{v}"),
}


def cpu_seconds(work: Callable[..., object], *arguments: object) -> float:
    before = time.process_time()
    work(*arguments)
    return time.process_time() - before


def split_only(path: Path) -> None:
    with path.open(newline="") as file:
        list(csv.reader(file))


def check(site: Path, devices: list[str]) -> tuple[float, float]:
    """The CPU seconds and the peak MB of `dergate check` on loads with these series."""
    tables = (
        f'[devices.d{n}]\nkind = "load"\ndemand_kw = {one}\n' for n, one in enumerate(devices)
    )
    site.write_text('timezone = "UTC"\n' + "".join(tables))
    program = str(Path(sys.executable).with_name("dergate"))
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    process = os.posix_spawn(program, [program, "check", site], os.environ, file_actions=quiet)
    _, status, usage = os.wait4(process, 0)
    if status:
        raise SystemExit("check failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def write_minutes(path: Path, rows: int, columns: int) -> None:
    with path.open("w") as file:
        print("time", *(f"c{n}" for n in range(columns)), sep=",", file=file)
        for row in range(rows):
            stamp = datetime.fromtimestamp(START + 60 * row, ZONE).isoformat()
            print(
                stamp, *(20 + (37 * row + n) % 23 / 8 for n in range(columns)), sep=",", file=file
            )


def at_the_limits(folder: Path) -> None:
    site, data = folder / "site.toml", folder / "data.csv"
    idle_s, idle_mb = check(site, ["1"])
    write_minutes(data, MOST_ROWS - 1, 1)
    seconds, mb = check(site, ['{ file = "data.csv" }'])
    ratio = (mb - idle_mb) * 2**20 / data.stat().st_size
    print(f"{MOST_ROWS:,} rows: {seconds:.0f} s, {mb:.0f} MB, {ratio:.1f} times the file's size")
    spent = []
    for count in 450, 1800:
        write_minutes(data, 1500, count)
        series = [f'{{ file = "data.csv", column = "c{n}" }}' for n in range(count)]
        spent.append(check(site, series)[0] - idle_s)
    print(f"check of 1,800 devices: {spent[1]:.1f} s, {spent[1] / spent[0]:.1f} times that of 450")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:  # First: a child counts its parent's memory.
        at_the_limits(Path(folder))
    values = np.random.default_rng(0).uniform(0, 500, ROWS).round(2)
    times = [datetime.fromtimestamp(START + 60 * row, ZONE) for row in range(ROWS)]

    def load(path: Path, column: str) -> None:
        spec = SeriesSpec(file=path.name, column=column)
        series = open_series(spec, Quantity.DEMAND, path.parent, ZONE, "")
        if not np.allclose(series.means(START + 60.0 * np.arange(ROWS + 1)), values):
            raise SystemExit("the values were misread")

    print(f"{ROWS:,} rows, CPU time    first column  next column  first / csv.reader")
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, row) in SHAPES.items():
            path = Path(folder, "year.csv")
            path.write_text("\n".join([header, *map(row, times, values.tolist()), ""]))
            first, second = (cpu_seconds(load, path, column) for column in "ab")
            ratio = first / cpu_seconds(split_only, path)
            print(f"{name:28} {first:7.1f} s {second:10.1f} s {ratio:12.1f}")


if __name__ == "__main__":
    main()
