"""EMHASS's side of `benchmarks.emhass_peer`: a house comes in as JSON, and a measurement goes out.

EMHASS's own Python runs this file, so it imports nothing from dergate. The peer imports `measure`
from here, so that every planner is timed by the same code.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Day = dict[str, Any]
"""`start` in Unix seconds, and a list for each of `pv_kw`, `load_kw`, `buy` and `sell`."""
Schedules = dict[str, list[float]]
"""By name, the kW that `roof`, `battery` and each deferrable load deliver into the house."""


def measure(plan: Callable[[Day], Schedules], days: list[Day]) -> dict[str, Any]:
    schedules, seconds = [], []
    for day in days:
        began = time.process_time()
        schedules.append(plan(day))
        seconds.append(time.process_time() - began)
    # From /proc, because getrusage counts the peak of the parent process too.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return {"schedules": schedules, "seconds": seconds, "megabytes": int(peak_kb) / 1024}


def _settings(house: dict[str, Any]) -> dict[str, Any]:
    """What differs from EMHASS's defaults. Its powers are in W.

    Curtailment stays off: no price is negative, so it would only make the problem larger.
    """
    battery, loads = house["battery"], list(house["loads"].values())
    return {
        # A second thread would only add to the CPU time.
        "num_threads": 1,
        "optimization_time_step": round(60 * house["step_h"]),
        "maximum_power_from_grid": 1000 * house["import_limit_kw"],
        "maximum_power_to_grid": 1000 * house["export_limit_kw"],
        "set_use_pv": True,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "battery_nominal_energy_capacity": 1000 * battery["capacity_kwh"],
        "battery_charge_power_max": 1000 * battery["max_charge_kw"],
        "battery_discharge_power_max": 1000 * battery["max_discharge_kw"],
        "battery_charge_efficiency": battery["charge_efficiency"],
        "battery_discharge_efficiency": battery["discharge_efficiency"],
        "battery_minimum_state_of_charge": battery["soc_min"],
        "battery_maximum_state_of_charge": battery["soc_max"],
        "battery_target_state_of_charge": battery["soc_initial"],
        "number_of_deferrable_loads": len(loads),
        "nominal_power_of_deferrable_loads": [1000 * load["kw"] for load in loads],
        "operating_hours_of_each_deferrable_load": [load["hours"] for load in loads],
        "start_timesteps_of_each_deferrable_load": [load["steps"][0] for load in loads],
        "end_timesteps_of_each_deferrable_load": [load["steps"][1] for load in loads],
        "treat_deferrable_load_as_semi_cont": [house["on_off"]] * len(loads),
    }


def _planner(house: dict[str, Any]) -> Callable[[Day], Schedules]:
    """One Optimization serves every day, so it keeps its problem, as in EMHASS's own service."""
    import asyncio
    import logging

    import pandas as pd
    from emhass import utils
    from emhass.optimization import Optimization

    logger, data = logging.getLogger("emhass"), Path(utils.__file__).parent / "data"
    paths = {"associations_path": data / "associations.csv"}
    config = json.loads((data / "config_defaults.json").read_text()) | _settings(house)
    params = asyncio.run(utils.build_params(paths, {"time_zone": "UTC"}, config, logger))
    optimization = Optimization(
        *utils.get_yaml_parse(params, logger), "buy", "sell", "profit", paths, logger
    )

    def plan(day: Day) -> Schedules:
        start = pd.Timestamp(day["start"], unit="s", tz="UTC")
        times = pd.date_range(start, periods=len(day["buy"]), freq=optimization.freq)
        table = pd.DataFrame({key: day[key] for key in day.keys() - {"start"}}, times)
        found = optimization.perform_dayahead_forecast_optim(
            table, 1000 * table["pv_kw"], 1000 * table["load_kw"]
        )
        if optimization.optim_status != "Optimal":
            sys.exit(f"EMHASS's plan of {start} is {optimization.optim_status}")
        watts = {"roof": found["P_PV"], "battery": found["P_batt"]}
        watts |= {name: -found[f"P_deferrable{k}"] for k, name in enumerate(house["loads"])}
        return {name: (power / 1000).tolist() for name, power in watts.items()}

    return plan


if __name__ == "__main__":
    given = json.load(sys.stdin)
    # The last line, in case a solver prints too.
    print("\n" + json.dumps(measure(_planner(given), given["days"])))
