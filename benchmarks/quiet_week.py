"""Simulates a week of each bundled example, with noisy meters and no fault, and lists its alarms.

    python -m benchmarks.quiet_week [--days N] [EXAMPLE]...

Each power that a meter or a device reports has Gaussian noise of 0.2% of that one's range.
"""

import argparse
import sys
from collections import Counter
from multiprocessing import Pool

from gateway.bundled import EXAMPLES
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from sim_ieds.script import GRID, Fault
from sim_ieds.study import simulate


def alarms_of(example: str, days: float) -> tuple[str, int, list[dict]]:
    configure_logs(level="error")
    site = load_site(example)
    faults = [Fault(name, "noise") for name in (GRID, *site.devices)]
    method = "aimd" if example == "six-plants" else "admm"
    ends = [series.span[1] for series in site.prices.values() if series.span]
    start = min([site.default_start, *(end - days * 86400 for end in ends)])
    result = simulate(site, start, days * 86400, method, faults=faults)
    return example, result["metrics"]["ticks"], [one for one in result["alarms"] if one["came"]]


def _run(job: tuple[str, float]) -> tuple[str, int, list[dict]]:
    return alarms_of(*job)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*")
    parser.add_argument("--days", type=float, default=7)
    options = parser.parse_args()
    examples = options.examples or sorted(path.stem for path in EXAMPLES.glob("*.toml"))
    total = 0
    with Pool() as pool:
        jobs = [(example, options.days) for example in examples]
        for example, ticks, alarms in pool.imap_unordered(_run, jobs):
            total += len(alarms)
            print(f"{example}: {ticks} ticks, {len(alarms)} alarms", flush=True)
            texts = {(one["source"], one["code"]): one["text"] for one in alarms}
            for key, count in Counter((one["source"], one["code"]) for one in alarms).items():
                print(f"  {count} of {key[1]} from {key[0]}: {texts[key]}", flush=True)
    return 1 if total else 0


if __name__ == "__main__":
    sys.exit(main())
