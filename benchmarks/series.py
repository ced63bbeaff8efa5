"""How long a year of one-minute rows takes to read, beside Python's csv module on the same file.

python -m benchmarks.series
"""

import csv
import tempfile
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.quantity import Quantity
from gateway.series import SeriesSpec, open_series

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


def main() -> None:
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
