"""Random sites with on/off devices and shared limits, and a check of a plan from their tables."""

import math
from dataclasses import replace
from itertools import groupby

import numpy as np

from ems.duration import parse_duration
from ems.grid.connection import Grid
from ems.network.groups import Group, SharedLimits
from ems.network.topology import Network
from tests.ems.sites import random_device, random_site


def random_machine_site(seed):
    rng = np.random.default_rng([seed, 15])
    site = random_site(seed, radial=rng.random() < 0.3, devices=int(rng.integers(1, 4)))
    tables, kw = dict(site.tables), sum(one.size_kw for one in site.placed.values())
    money, buses = float(np.mean(site.buy)) / 0.13, [table.get("bus") for table in tables.values()]
    for kind in rng.choice(["generator", "ev", "deferrable_load", "battery", "pv"], 3):
        table = random_device(rng, str(kind), kw * rng.uniform(0.1, 0.5), site.steps, money)
        tables[f"{kind}{len(tables)}"] = table | (
            {"bus": str(rng.choice(buses))} if buses[0] else {}
        )
    for table in tables.values():
        if rng.random() < 0.85:
            table |= _machine_keys(rng, table, money)

    def some(names, chance):
        return tuple(name for name in names if rng.random() < chance)

    batteries = [name for name, table in tables.items() if table["kind"] == "battery"]
    groups = {}
    if members := some(tables, 0.4) * (rng.random() < 0.5):
        most = sum(site.placed[n].size_kw if n in site.placed else kw / 3 for n in members)
        limits = {key: most * rng.uniform(0.4, 1) for key in ("max_deliver_kw", "max_take_kw")}
        groups["fuse"] = Group(devices=list(members), **limits)
    grid = site.grid.model_dump(exclude_unset=True)
    if rng.random() < 0.5:
        evening = {"per_kw": money, "from": "16:00", "to": "21:00", "floor_kw": kw / 10}
        grid |= {"demand_charges": [{"per_kw": 5 * money}, evening], "demand_interval": "1h"}
    network = site.network
    if network:
        keys = network.model_dump(by_alias=True, exclude_unset=True)
        keys["lines"][0]["rating_kva"] = kw * rng.uniform(0.5, 1.2)
        network = Network(**keys)
    shared = SharedLimits(groups, some(batteries, 0.3), some(batteries, 0.3))
    return replace(site, tables=tables, grid=Grid(**grid), network=network, shared=shared)


def _machine_keys(rng, table, money):
    def hours():
        return f"{rng.choice([0, 60, 90, 180])}min"

    kind = table["kind"]
    if kind == "generator":
        kw = table["max_kw"]
        return {
            "can_stop": True, "min_kw": kw * rng.uniform(0.05, 0.4), "min_run": hours(),
            "min_off": hours(), "running_initial": bool(rng.random() < 0.3),
            "cost_per_h": money * kw * float(rng.choice([0, 0.03])),
            "start_cost": money * kw * float(rng.choice([0, 0.02])),
        }  # fmt: skip
    if kind == "ev":
        return {"min_charge_kw": table["max_charge_kw"] * rng.uniform(0.1, 0.6)}
    if kind == "deferrable_load":
        return {"min_kw": table["max_kw"] * float(rng.choice([0.4, 1])), "min_run": hours()}
    return {"reserve_soc": rng.uniform(0, 0.5)} if kind == "battery" else {}


def broken_rules(site, plan):
    """In words. It uses the tables, and none of the planners' limits."""
    size_kw = sum(one.size_kw for one in site.placed.values())
    slack, grid_kw, found = 2e-3 * size_kw, plan.grid_p_kw, []

    def check(what, values, low, high, slack=slack):
        if np.any((values < low - slack) | (values > high + slack)):
            found.append(what)

    for name, table in site.tables.items():
        found += [f"{name} {what}" for what in _on_off_faults(table, plan.p_kw[name], site.step_s)]
        if table["kind"] == "battery" and not site.grid.islanded:
            soc = site.placed[name].device.track(plan.p_kw[name], site.outlook(name))["soc"]
            discharged = soc[plan.p_kw[name] > 2e-3 * table["max_discharge_kw"]]
            check(f"{name} reserve", discharged, table.get("reserve_soc", 0), 1, 2e-3)
    for name, group in site.shared.groups.items():
        total = sum(plan.p_kw[member] for member in group.devices)
        check(name, total, -group.max_take_kw, group.max_deliver_kw)
    if site.grid.islanded:
        check("balance", grid_kw, 0, 0)
    else:
        check(
            "grid",
            grid_kw,
            -(site.grid.export_limit_kw or np.inf),
            site.grid.import_limit_kw or np.inf,
        )
        for name in site.shared.no_grid_charging:
            check(f"{name} grid_charging", plan.p_kw[name][grid_kw > slack], 0, np.inf)
        for name in site.shared.no_grid_export:
            check(f"{name} grid_export", plan.p_kw[name][grid_kw < -slack], -np.inf, 0)
    return found


def _on_off_faults(table, p_kw, step_s):
    least_kw = table.get("min_kw") or table.get("min_charge_kw")
    if not least_kw:
        return
    kw = p_kw if table["kind"] == "generator" else -p_kw
    is_on = kw > 1e-4 * least_kw
    if np.any(kw[is_on] < least_kw * (1 - 1e-4)):
        yield "below its least power"
    spells = [(state, len(list(steps))) for state, steps in groupby(is_on.tolist())]
    for number, (state, steps) in enumerate(spells[:-1]):
        key = "min_run" if state else "min_off"
        goes_on = number == 0 and state == table.get("running_initial", False)
        minutes = table.get(key, "0min")
        if (
            not goes_on
            and minutes != "0min"
            and steps < math.ceil(parse_duration(minutes) / step_s)
        ):
            yield key
