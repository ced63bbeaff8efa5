"""Write the series of the bundled examples. They are invented: nothing here was measured.

python -m tools.generate_examples
"""

import csv
from collections.abc import Callable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from scipy.signal import lfilter

from ems.horizon import Array
from gateway.bundled import EXAMPLES

FIRST = datetime(2025, 6, 2, tzinfo=ZoneInfo("Europe/Madrid"))  # a Monday
DAYS = 21


def wander(rng: np.random.Generator, rows: int, memory_rows: float) -> Array:
    """Noise of unit variance that forgets over about this many rows."""
    kept = np.exp(-1 / memory_rows)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=rows)))


def bump(hour: Array, centre: float, width: float) -> Array:
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


def hours_of(times: list[datetime]) -> Array:
    return np.array([time.hour + time.minute / 60 for time in times])


def sunshine(hour: Array) -> Array:
    return np.clip(np.sin(np.pi * (hour - 6.75) / 14.75), 0, 1) ** 1.4


def columns(times: list[datetime]) -> dict[str, Array]:
    """A price per MWh, a temperature, and pv, wind, offices and homes as shares of their peak."""
    rng, rows = np.random.default_rng(61850), len(times)
    hour = hours_of(times)
    workday = np.array([time.weekday() < 5 for time in times])

    clear_sky = sunshine(hour)
    cloud = 0.2 * wander(rng, rows, 60) + 0.12 * wander(rng, rows, 2)
    pv = clear_sky * np.clip(0.92 + cloud, 0.15, 1)

    wind_m_s = 7 + 2 * wander(rng, rows, 40) + 0.4 * wander(rng, rows, 2) + bump(hour, 18, 3)
    wind = np.clip((wind_m_s - 3) / 9, 0, 1) ** 2

    open_hours = 1 / (1 + np.exp(2 * (8 - hour))) / (1 + np.exp(1.5 * (hour - 18.5)))
    offices = 0.35 + np.where(workday, 0.55, 0.1) * open_hours + 0.025 * wander(rng, rows, 8)
    homes = 0.3 + 0.25 * bump(hour, 8, 1.2) + 0.6 * bump(hour, 21, 2) + 0.03 * wander(rng, rows, 5)

    price = 85 + 45 * bump(hour, 8, 1.3) + 130 * bump(hour, 21, 1.6) - 65 * clear_sky
    price = price * np.where(workday, 1, 0.85) + 8 * wander(rng, rows, 24)
    hourly_price = np.repeat(price.reshape(-1, 4).mean(axis=1), 4)

    ambient = 12 + 3 * np.sin(2 * np.pi * (hour - 10) / 24) + wander(rng, rows, 150)
    shares = {"pv": pv, "wind": wind, "offices": offices, "homes": homes}
    return {
        "price": hourly_price.round(2),
        "ambient": ambient.round(1),
        **{f"{name} (kW)": (values / values.max()).round(3) for name, values in shares.items()},
    }


def broken_cloud(times: list[datetime]) -> dict[str, Array]:
    """PV as a share of its peak, with spells in which clouds pass every few minutes."""
    rng, rows = np.random.default_rng(5), len(times)
    cover = np.clip(0.35 + 0.4 * wander(rng, rows, 100), 0, 1)
    shade = 1 / (1 + np.exp(-3 * (wander(rng, rows, 1.5) + 4 * cover - 2.5)))
    return {"pv (kW)": (sunshine(hours_of(times)) * (1 - 0.75 * shade)).round(3)}


def household(times: list[datetime]) -> dict[str, Array]:
    """A house's load in kW, with appliances at random times, and the price per MWh with fees."""
    rng, rows, hour = np.random.default_rng(13), len(times), hours_of(times)
    at_home = bump(hour, 8, 1) + 0.6 * bump(hour, 14, 1.5) + 1.3 * bump(hour, 21, 1.8)
    load = 0.35 + 0.5 * at_home + 0.05 * wander(rng, rows, 6)
    for kw, length, starts_per_row in (2.0, 1, 0.08), (1.5, 6, 0.025), (2.2, 12, 0.008):
        starts = rng.random(rows) < starts_per_row * at_home
        load += kw * (np.convolve(starts, np.ones(length))[:rows] > 0)
    retail = np.repeat(columns(times[::3])["price"], 3) + 120
    return {"load (kW)": load.round(2), "retail": retail.round(2)}


def write(name: str, row: timedelta, make: Callable[[list[datetime]], dict[str, Array]]) -> None:
    times = [FIRST + number * row for number in range(timedelta(days=DAYS) // row)]
    table = make(times)
    with (EXAMPLES / name).open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *table])
        stamps = [time.isoformat(timespec="minutes") for time in times]
        writer.writerows(zip(stamps, *table.values(), strict=True))


def main() -> None:
    write("generated.csv", timedelta(minutes=15), columns)
    write("generated-cloudy.csv", timedelta(minutes=5), broken_cloud)
    write("generated-house.csv", timedelta(minutes=5), household)


if __name__ == "__main__":
    main()
