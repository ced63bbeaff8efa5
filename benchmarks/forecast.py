"""Forecast errors beside "same as yesterday" and a five-day mean, and the time a forecast takes.

python -m benchmarks.forecast [FILE --timezone ZONE --solar COLUMN --demand COLUMN ...]

The forecaster starts with no history and sees only the past. Scoring starts on the second day,
the first that has a yesterday. The exit status is 1 if PV or load fails to beat yesterday, or if
a forecast takes more than 50 ms.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ems.duration import parse_duration
from ems.forecast import make_forecaster
from ems.horizon import Array, Horizon
from ems.quantity import Quantity
from gateway.bundled import EXAMPLES
from gateway.errors import InputError
from gateway.series import SeriesSpec, open_series

LEADS_H = (1, 24)
MOST_MS = 50
EXAMPLE_COLUMNS = {
    Quantity.SOLAR: ["pv"],
    Quantity.DEMAND: ["offices", "homes"],
    Quantity.WIND: ["wind"],
    Quantity.TEMPERATURE: ["ambient"],
}


@dataclass(frozen=True)
class Replay:
    forecasts: Array
    """For each lead time and step, what was forecast for that step."""
    milliseconds: Array


def replay(truth: Array, quantity: Quantity, start: float, step_s: float, zone: ZoneInfo) -> Replay:
    leads = np.array([round(hours * 3600 / step_s) for hours in LEADS_H])
    prior = np.nanmean(truth) if quantity == Quantity.TEMPERATURE else np.nanmax(truth)
    forecaster = make_forecaster("history", quantity, step_s, zone, float(prior))
    forecasts = np.full((len(leads), len(truth) + leads[-1]), np.nan)
    milliseconds = np.empty(len(truth))
    for step, value in enumerate(truth):
        before, now = time.process_time(), start + step * step_s
        forecaster.observe(now, value)
        ahead = forecaster.predict(Horizon(now + step_s, step_s, leads[-1], zone))
        milliseconds[step] = 1000 * (time.process_time() - before)
        forecasts[np.arange(len(leads)), step + leads] = ahead[leads - 1]
    return Replay(forecasts[:, : len(truth)], milliseconds)


def mean_of_past_days(truth: Array, steps_a_day: int, days: int) -> Array:
    past = np.full((days, len(truth) + days * steps_a_day), np.nan)
    for day in range(days):
        past[day, (day + 1) * steps_a_day :][: len(truth)] = truth
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(past, 0) / np.sum(~np.isnan(past), 0))[: len(truth)]


def report(column: str, quantity: Quantity, path: Path, step_s: float, zone: ZoneInfo) -> bool:
    series = open_series(SeriesSpec(file=path.name, column=column), quantity, path.parent, zone, "")
    start, end = series.span or (0.0, 0.0)
    truth = np.full(int((end - start) // step_s), np.nan)
    for step in range(len(truth)):
        means, stand_in = series.means_extended(start + step_s * np.array([step, step + 1.0]))
        truth[step] = np.nan if stand_in else means[0]
    result = replay(truth, quantity, start, step_s, zone)
    yesterday, five_days = (mean_of_past_days(truth, round(86400 / step_s), n) for n in (1, 5))
    errors = np.array([yesterday, *result.forecasts, five_days]) - truth
    errors = errors[:, ~np.isnan(errors).any(axis=0)]
    absolute, squared = np.abs(errors).mean(axis=1), np.sqrt(np.square(errors).mean(axis=1))
    shares = np.array([absolute[1:] / absolute[0], squared[1:] / squared[0]]).T
    cells = "".join(f"{mae:10.2f} /{rmse:5.2f}" for mae, rmse in shares)
    print(
        f"{column:12}{cells}{np.median(result.milliseconds):9.1f} /{result.milliseconds.max():5.1f}"
    )
    must_win = quantity in (Quantity.SOLAR, Quantity.DEMAND)
    return result.milliseconds.max() <= MOST_MS and (not must_win or shares[:-1].max() < 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=EXAMPLES / "generated.csv")
    parser.add_argument("--timezone", type=ZoneInfo, default="Europe/Madrid")
    parser.add_argument("--step", type=parse_duration, default="15min")
    for quantity in EXAMPLE_COLUMNS:
        parser.add_argument(f"--{quantity}", action="append", default=[], metavar="COLUMN")
    options = parser.parse_args()
    chosen = {quantity: getattr(options, quantity) for quantity in EXAMPLE_COLUMNS}
    print("Mean absolute / root mean square error, as a share of that of same as yesterday")
    print(f"{'':12}{'1 h ahead':>17}{'24 h ahead':>17}{'five-day mean':>17}  ms: median / most")
    try:
        passed = [
            report(column, quantity, options.file, options.step, options.timezone)
            for quantity, columns in (chosen if any(chosen.values()) else EXAMPLE_COLUMNS).items()
            for column in columns
        ]
    except InputError as error:
        parser.error(str(error))
    raise SystemExit(not all(passed))


if __name__ == "__main__":
    main()
