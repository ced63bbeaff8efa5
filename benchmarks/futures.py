"""A week of seeded houses: what dergate gains over the simple rule, beside perfect forecasts.

python -m benchmarks.futures [--first SEED] [--count 24]

It exits with 1 if dergate loses to the rule on any tariff.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.future_sites import RUN_DAYS, TARIFFS, tariff_of, write_site
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from sim_ieds.study import add_comparison, simulate

_STORED_WORTH = 0.15
"""Per kWh that a run leaves in its batteries."""


class Week(NamedTuple):
    """One site's bills, and the kW by which two runs pass its import limit."""

    rule: float
    history: float
    perfect: float
    rule_excess_kw: float
    excess_kw: float


def _bill(result: dict) -> float:
    metrics = result["metrics"]
    gained_kwh = metrics["stored_at_end_kwh"] - metrics["stored_at_start_kwh"]
    return result["cost"] - _STORED_WORTH * gained_kwh


def _week(seed: int) -> Week:
    configure_logs(level="error")
    with tempfile.TemporaryDirectory() as folder:
        site = load_site(str(write_site(Path(folder), seed)))
        start, seconds = site.default_start, RUN_DAYS * 86400
        ours = simulate(site, start, seconds)
        perfect = simulate(site, start, seconds, forecast="perfect")
        add_comparison(ours, site, start, ())
    rule = ours["comparison"]["self_consumption"]
    bills = rule["cost"] - _STORED_WORTH * rule["stored_gain_kwh"], _bill(ours), _bill(perfect)
    return Week(*bills, *(one["limit_excess_kw"] or 0.0 for one in (rule, ours["metrics"])))


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    seeds, loses = range(given.first, given.first + given.count), False
    with ProcessPoolExecutor(given.workers) as pool:
        weeks = dict(zip(seeds, pool.map(_week, seeds), strict=True))
    for tariff in TARIFFS:
        if not (own := [week for seed, week in weeks.items() if tariff_of(seed) == tariff]):
            continue
        rule, history, perfect = np.sum(own, axis=0)[:3]
        wins, loses = sum(week.history < week.rule for week in own), loses or history > rule
        ours, theirs = (sum(week[place] > 0.05 for week in own) for place in (4, 3))
        print(
            f"{tariff}: rule {rule:.2f}, dergate {history:.2f}, perfect {perfect:.2f}; "
            f"{(rule - history) / (rule - perfect):.0%} of the gain; "
            f"cheaper than the rule on {wins} of {len(own)}; "
            f"past the limit on {ours}, and the rule on {theirs}"
        )
    return int(loses)


if __name__ == "__main__":
    sys.exit(main())
