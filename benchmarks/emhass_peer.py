"""The same day-ahead plans by EMHASS and by dergate: their cost, CPU time and peak memory.

python -m benchmarks.emhass_peer --python PATH/TO/emhass-venv/bin/python

The site is the `house` example with two deferrable loads, and its series are taken as known. Each
planner has a new process, and plans one day after another. The first day builds its models and is
shown apart. One formula checks and prices every schedule, whoever made it. The loads first take
any power, and are then on or off, as EMHASS has them by default.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import emhass_worker
from benchmarks.emhass_worker import Day, Schedules, measure
from benchmarks.negotiation_study import Study
from ems.devices.inputs import Outlook
from gateway.bundled import EXAMPLES
from gateway.site import load_site

House = dict[str, Any]
"""All that a plan depends on, as JSON for the worker."""

_VERSION = "0.18.7"
_INSTALL = f"""EMHASS is not a dependency of dergate. Give it an environment of its own:

  python3 -m venv build/emhass
  build/emhass/bin/pip install emhass=={_VERSION}
  python -m benchmarks.emhass_peer --python build/emhass/bin/python"""

_FIRST_DAY = "2025-06-02"
_DAYS = 14
_REPEATS = 3
_LOADS = {"boiler": (3.0, 3, 0, 24), "pump": (0.75, 5, 8, 20)}
"""kW, hours at that power, and the hours of the day at which its window opens and closes."""
_TOLERANCE = 0.01
"""In kW or kWh."""


def _write_site(folder: Path, on_off: bool) -> str:
    text = (EXAMPLES / "house.toml").read_text()
    text = text.replace('file = "', f'file = "{EXAMPLES.as_posix()}/')
    for name, (kw, hours, opens, closes) in _LOADS.items():
        text += (
            f'[devices.{name}]\nkind = "deferrable_load"\n'
            f"max_kw = {kw}\nmin_kw = {kw if on_off else 0}\n"
            f"min_kwh = {kw * hours}\nmax_kwh = {kw * hours}\n"
            f'start = "{opens:02}:00"\ndeadline = "{closes % 24:02}:00"\n'
        )
    path = folder / "house.toml"
    path.write_text(text)
    return str(path)


def _describe(source: str, on_off: bool) -> House:
    site = load_site(source)
    series = {
        "pv_kw": site.owned["roof"].series["available_kw"],
        "load_kw": site.owned["home"].series["demand_kw"],
        "buy": site.prices["buy_price"],
        "sell": site.prices["sell_price"],
    }
    first = datetime.fromisoformat(_FIRST_DAY).replace(tzinfo=site.zone).timestamp()
    days = [
        {"start": start}
        | {key: one.means(site.horizon(start).edges).tolist() for key, one in series.items()}
        for start in (first + 86400 * number for number in range(1 + _DAYS))
    ]
    battery, step_h = site.owned["battery"].model, site.step_s / 3600
    return {
        "step_h": step_h,
        "import_limit_kw": site.grid.import_limit_kw,
        # The house has no limit and EMHASS needs one, so it is the most that could be exported.
        "export_limit_kw": battery.max_discharge_kw + max(max(day["pv_kw"]) for day in days),
        "battery": battery.model_dump(mode="json"),
        "loads": {
            name: {"kw": kw, "hours": hours, "steps": [round(hour / step_h) for hour in window]}
            for name, (kw, hours, *window) in _LOADS.items()
        },
        "on_off": on_off,
        "days": days,
    }


def price(house: House, day: Day, schedules: Schedules) -> float:
    """What the day's exchange with the grid costs. Raises ValueError if it breaks a limit."""
    kw = {name: np.array(values) for name, values in schedules.items()}
    battery, step_h = house["battery"], house["step_h"]
    imported = day["load_kw"] - sum(kw[name] for name in ("roof", "battery", *house["loads"]))
    charge, discharge = np.maximum(-kw["battery"], 0), np.maximum(kw["battery"], 0)
    stored = charge * battery["charge_efficiency"] - discharge / battery["discharge_efficiency"]
    least, most, first = (
        battery["capacity_kwh"] * battery[key] for key in ("soc_min", "soc_max", "soc_initial")
    )
    kwh = first + step_h * stored.cumsum()
    bounds = {
        "the exchange": (-house["export_limit_kw"], imported, house["import_limit_kw"]),
        "the PV": (0, kw["roof"], day["pv_kw"]),
        "the battery's power": (
            -battery["max_charge_kw"],
            kw["battery"],
            battery["max_discharge_kw"],
        ),
        "the battery's energy": (least, kwh, most),
        "the battery's final energy": (first, kwh[-1], most),
    }
    for name, load in house["loads"].items():
        taken, allowed, due_kwh = -kw[name], np.zeros(kwh.size), load["kw"] * load["hours"]
        allowed[slice(*load["steps"])] = load["kw"]
        must_be_full = house["on_off"] & (taken > _TOLERANCE)
        bounds[f"the {name}'s power"] = load["kw"] * must_be_full, taken, allowed
        bounds[f"the {name}'s energy"] = due_kwh, step_h * taken.sum(), due_kwh
    for what, (low, value, high) in bounds.items():
        excess = np.maximum(low - value, value - high).max()
        if not excess <= _TOLERANCE:
            raise ValueError(f"{what} is out of bounds by {excess:.3f}")
    return float(step_h * imported @ np.where(imported > 0, day["buy"], day["sell"]))


def _by_dergate(source: str, days: list[Day], central: bool) -> dict[str, Any]:
    study = Study(source)
    site, negotiate = study.site, study.negotiation()

    def plan(day: Day) -> Schedules:
        horizon = site.horizon(day["start"])
        series = {
            "roof": {"available_kw": np.array(day["pv_kw"])},
            "home": {"demand_kw": np.array(day["load_kw"])},
        }
        study.outlooks = {
            name: Outlook(horizon, one.device.initial_state(), series.get(name, {}))
            for name, one in study.placed.items()
        }
        study.grid_outlook = site.grid.outlook(horizon, np.array(day["buy"]), np.array(day["sell"]))
        p_kw, _ = study.central() if central else study.power(negotiate())
        return dict(zip(study.placed, p_kw.tolist(), strict=True))

    return measure(plan, days)


def _run(planner: str, python: str, source: str, house: House) -> dict[str, Any]:
    if planner != "EMHASS":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_by_dergate, source, house["days"], planner == "central").result()
    command = [python, "-I", emhass_worker.__file__]
    done = subprocess.run(command, input=json.dumps(house), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stderr}EMHASS failed. This benchmark is written for {_VERSION}.")
    return json.loads(done.stdout.splitlines()[-1])


def compare(python: str, folder: Path, on_off: bool) -> None:
    source = _write_site(folder, on_off)
    house = _describe(source, on_off)
    planners = "EMHASS", "ADMM in memory", "central"
    # In turns, so that other work on the machine slows them alike.
    turns = [[_run(name, python, source, house) for name in planners] for _ in range(_REPEATS)]
    title = "loads on or off" if on_off else "loads at any power"
    print(f"\n{title:<20}  cost, EUR  first plan  later plans  peak memory  against EMHASS")
    for planner, runs in zip(planners, zip(*turns, strict=True), strict=True):
        try:
            costs = [
                [price(house, *pair) for pair in zip(house["days"], run["schedules"], strict=True)]
                for run in runs
            ]
        except ValueError as error:
            sys.exit(f"{planner} made a plan that cannot be followed: {error}")
        seconds = np.min([run["seconds"] for run in runs], axis=0)
        mean_s, ratio = seconds[1:].mean(), ""
        if planner == "EMHASS":
            emhass_s = mean_s
        else:
            ratio = f"  {emhass_s / mean_s:.1f} times as fast"
        print(
            f"  {planner:<18}{max(sum(cost[1:]) for cost in costs):>11.3f}"
            f"{1000 * seconds[0]:>9.0f} ms{1000 * mean_s:>10.0f} ms"
            f"{max(run['megabytes'] for run in runs):>10.0f} MB{ratio}",
            flush=True,
        )


def _emhass_version(python: str) -> str:
    ask = "from importlib.metadata import version; print(version('emhass'))"
    try:
        done = subprocess.run([python, "-I", "-c", ask], capture_output=True, text=True)
    except OSError as error:
        sys.exit(f"Cannot run {python}: {error.strerror}.\n{_INSTALL}")
    if done.returncode:
        sys.exit(f"{python} has no EMHASS.\n{_INSTALL}")
    return done.stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--python", help="the interpreter of an environment that has EMHASS")
    python = parser.parse_args().python
    if python is None:
        sys.exit(_INSTALL)
    print(
        f"EMHASS {_emhass_version(python)} and dergate on {_DAYS} days of a house, after a first. "
        f"Each plan's CPU time is its best of {_REPEATS}.",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        for on_off in False, True:
            compare(python, Path(folder), on_off)


if __name__ == "__main__":
    main()
