"""Write the series of the six-plants example. They are invented: nothing here was measured.

python -m tools.generate_six_plants
"""

import csv
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ems.horizon import Array
from gateway.bundled import EXAMPLES
from tools.generate_examples import bump, wander

FIRST = datetime(2025, 6, 16, tzinfo=ZoneInfo("Europe/Madrid"))
DAYS = 3
ROW = timedelta(minutes=5)


def columns(times: list[datetime]) -> dict[str, Array]:
    """Three wind plants, two PV plants and two loads, as shares of their peak."""
    rng, rows = np.random.default_rng(37), len(times)
    hour = np.array([time.hour + time.minute / 60 for time in times])
    shares = {}

    weather_m_s = 9.6 + 0.9 * wander(rng, rows, 90) + bump(hour, 3, 3)
    for plant in "wind1", "wind2", "wind3":
        wind_m_s = weather_m_s + 0.5 * wander(rng, rows, 12)
        shares[plant] = np.clip((wind_m_s - 3) / 9, 0, 1) ** 2

    clear_sky = np.clip(1 - ((hour - 14) / 6) ** 2, 0, 1)
    for plant in "pv1", "pv2":
        shares[plant] = clear_sky * np.clip(0.9 + 0.12 * wander(rng, rows, 4), 0.2, 1)

    shares["works"] = 0.5 + 0.45 * bump(hour, 13, 3.5) + 0.02 * wander(rng, rows, 12)
    evening = 0.25 * bump(hour, 8, 1.3) + 0.5 * bump(hour, 20, 2)
    shares["town"] = 0.45 + evening + 0.02 * wander(rng, rows, 12)
    return {f"{name} (kW)": (values / values.max()).round(3) for name, values in shares.items()}


def main() -> None:
    times = [FIRST + row * ROW for row in range(DAYS * 288)]
    table = columns(times)
    with (EXAMPLES / "generated-5min.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *table])
        stamps = [time.isoformat(timespec="minutes") for time in times]
        writer.writerows(zip(stamps, *table.values(), strict=True))


if __name__ == "__main__":
    main()
