"""What on/off choices cost in time and in money, and what a demand charge is cut by.

python -m benchmarks.machines [speed] [gaps] [bills]
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import mean, median

from gateway.coordinator.planner import TimeBudget
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from gateway.studies.single_plan import plan_once
from sim_ieds.study import add_comparison, simulate

_DAY_S = 86400
_ALWAYS_ON = tuple(f"devices.{name}.can_stop=false" for name in ("large", "small"))
_WALLBOX = (
    "devices.battery=",
    "devices.roof.available_kw.scale=7",
    "grid.buy_price=0.3",
    "grid.sell_price=0.08",
    'devices.car={kind="ev", arrival="08:00", departure="19:00", capacity_kwh=60, '
    "max_charge_kw=11, min_charge_kw=4.1, soc_initial=0.4, soc_desired=0.7}",
    'devices.pump={kind="deferrable_load", start="07:00", deadline="21:00", max_kw=2, min_kw=2, '
    'min_run="1h", min_kwh=6, max_kwh=6}',
)


def _plan(source: str, overrides: tuple[str, ...], day: int, method: str) -> dict:
    site = load_site(source, overrides=overrides)
    began = time.process_time()
    result = plan_once(site, site.default_start + day * _DAY_S, method, False, TimeBudget())
    return result | {"seconds": time.process_time() - began}


def speed() -> None:
    """Each plan is made in a new process, so it pays for compiling its models."""
    runs: dict[tuple[str, ...], list[dict]] = {(): [], _ALWAYS_ON: []}
    for day in range(-6, 1):
        for overrides, results in runs.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(_plan, "village", overrides, day, "admm").result())
    seconds = [median(one["seconds"] for one in results) for results in runs.values()]
    rounds = [median(one["rounds"] for one in results) for results in runs.values()]
    print(f"A cold plan of the village: {rounds[0]} rounds and {seconds[0]:.2f} s")
    print(f"With can_stop = false: {rounds[1]} rounds and {seconds[1]:.2f} s")
    print(f"It takes {seconds[0] / seconds[1]:.1f} times as long")
    for hours in 24, 72, 168:
        overrides = "horizon.step=15min", f"horizon.length={hours}h"
        print(f"In {4 * hours} steps: {_plan('village', overrides, -3, 'admm')['seconds']:.1f} s")


def _gap(source: str, overrides: tuple[str, ...], day: int) -> float:
    ours, best = (_plan(source, overrides, day, method) for method in ("admm", "central"))
    grid = best["grid"]
    prices = zip(grid["p_kw"], grid["buy_price"], grid["sell_price"], strict=True)
    traded = sum(abs(kw * (buy if kw > 0 else sell)) for kw, buy, sell in prices)
    turnover = best["costs"]["devices"] + traded * best["step_s"] / 3600
    return (ours["cost"] - best["cost"]) / turnover


def gaps() -> None:
    for title, *site in ("village", "village", ()), ("wallbox and pump", "house", _WALLBOX):
        with ProcessPoolExecutor() as pool:
            jobs = [pool.submit(_gap, *site, day) for day in range(-14, 2)]
        found = [job.result() for job in jobs]
        print(
            f"{title}, {len(found)} days, above central: median {median(found):.1%}, "
            f"mean {mean(found):.1%}, worst {max(found):.1%}"
        )


def _bills(source: str, forecast: str) -> str:
    configure_logs(level="error")
    site = load_site(source)
    result = simulate(site, site.default_start, 5 * _DAY_S, forecast=forecast)
    add_comparison(result, site, site.default_start, ())
    runs = {name: run for name, run in result["comparison"].items() if isinstance(run, dict)}
    bills = ", ".join(
        f"{name} {run['bill']:.0f} + {run['demand']:.0f} monthly" for name, run in runs.items()
    )
    return f"{source}, five days, {forecast} forecasts: {bills}"


def bills() -> None:
    with ProcessPoolExecutor() as pool:
        jobs = [(site, way) for site in ("offices", "village") for way in ("history", "perfect")]
        print(*pool.map(_bills, *zip(*jobs, strict=True)), sep="\n")


if __name__ == "__main__":
    for section in speed, gaps, bills:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
