"""Negotiated plans and bills of seeded genset sites, beside those of the central solve.

python -m benchmarks.gensets plans [--first SEED]
python -m benchmarks.gensets bills [--first SEED]

It exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.genset_sites import write_site
from gateway.coordinator.planner import TimeBudget
from gateway.errors import WorkError
from gateway.runtime.logs import configure_logs
from gateway.site import Site, load_site
from gateway.studies.single_plan import plan_once
from sim_ieds.study import simulate

_METHODS = "admm", "central"
_SITES, _ISLANDS, _LOOP_S = 200, 10, 2 * 86400
_UNSERVED_PRICE = 2.0
"""Per kWh that an island's forming unit has to give or take."""


class Run(NamedTuple):
    cost: float | None
    """None if there is no plan."""
    seconds: float
    faults: list[str]


def _load(seed: int, small_island: bool) -> Site:
    configure_logs(level="error")
    with tempfile.TemporaryDirectory() as folder:
        return load_site(str(write_site(Path(folder), seed, small_island)))


def _faults(site: Site, result: dict) -> list[str]:
    """The rules that a plan breaks, worked out from its schedules and the site's keys."""
    power = {name: np.array(one["p_kw"]) for name, one in result["devices"].items()}
    import_kw, slack = -sum(power.values()), 1e-3 * site.devices["load"].size_kw
    low, high = (0, 0) if site.grid.islanded else (-np.inf, site.grid.import_limit_kw)
    found = ["balance"] * bool(import_kw.min() < low - slack or import_kw.max() > high + slack)
    for name, owned in site.owned.items():
        device, rules = owned.model, owned.model.on_off
        if device.kind in ("battery", "ev"):
            soc = np.array(result["devices"][name]["soc"])
            found += [f"{name} charge"] * bool(
                soc.min() < device.soc_min - 1e-3 or soc.max() > 1.001
            )
        if rules:
            kw = rules.way * power[name]
            found += [f"{name} least power"] * bool(
                np.any((kw > 0) & (kw < 0.9999 * rules.least_kw))
            )
            switches = np.flatnonzero(np.diff(kw > 0, prepend=rules.starts_on))
            least_s = np.where(kw[switches[:-1]] > 0, rules.min_run_s, rules.min_off_s)
            found += [f"{name} least time"] * bool(
                np.any(np.diff(switches) * site.step_s < least_s)
            )
    return found


def _plan(seed: int, method: str) -> Run:
    site, began = _load(seed, small_island=False), time.process_time()
    try:
        result = plan_once(site, site.default_start, method, False, TimeBudget())
    except WorkError:
        return Run(None, time.process_time() - began, [])
    return Run(result["cost"], time.process_time() - began, _faults(site, result))


def _bill(seed: int, method: str) -> Run:
    """Fuel and wear, with unserved energy and the battery's last charge priced in."""
    site, began = _load(seed, small_island=True), time.process_time()
    result = simulate(site, site.default_start, _LOOP_S, method=method)
    battery, grid = site.owned["battery"].model, result["grid"]
    used = battery.soc_initial - result["devices"]["battery"]["soc"][-1]
    fuel = min(one.model.cost_per_kwh for n, one in site.owned.items() if n.startswith("genset"))
    unserved_kwh = np.sum([grid["import_kw"], grid["export_kw"]]) * site.step_s / 3600
    cost = result["cost"] + used * battery.capacity_kwh * fuel + _UNSERVED_PRICE * unserved_kwh
    return Run(cost, time.process_time() - began, [])


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("section", choices=["plans", "bills"])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    run, count = (_plan, _SITES) if given.section == "plans" else (_bill, _ISLANDS)
    seeds = range(given.first, given.first + count)
    with ProcessPoolExecutor(given.workers) as pool:
        ours, central = (list(pool.map(run, seeds, [method] * count)) for method in _METHODS)
    gaps, failed = {}, []
    for seed, one, best in zip(seeds, ours, central, strict=True):
        if one.cost is not None and best.cost is not None:
            gaps[seed] = (one.cost - best.cost) / abs(best.cost)
        if one.faults or (one.cost is None and best.cost is not None):
            failed.append(seed)
            print(f"seed {seed}: {', '.join(one.faults) or 'no plan'}")
    middle, worst = median(gaps.values()), max(gaps, key=gaps.__getitem__)
    served = sum(best.cost is not None for best in central)
    print(f"{count} sites; central serves {served}; {len(failed)} get no valid negotiated plan")
    print(f"Above central: median {middle:.2%}, worst {gaps[worst]:.2%} (seed {worst}), ", end="")
    print(f"best {min(gaps.values()):.2%}")
    for method, runs in zip(_METHODS, (ours, central), strict=True):
        seconds = [one.seconds for one in runs]
        print(f"CPU time of {method}: median {median(seconds):.1f} s, longest {max(seconds):.1f} s")
    is_near = middle <= 0.02 if run is _bill else middle <= 0.005 and gaps[worst] <= 0.03
    return 0 if is_near and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
