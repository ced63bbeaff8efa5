"""A depot's charge points for a simulated month, under dergate and under equal sharing.

The depot is invented. Four in five of its 11 kW points serve a fleet that is to be ready by 07:00,
and the site file says no more of those. The rest serve visitors, of whom it says nothing. Cars are
drawn as for any study. Fifty points share 130 kW and 3 x 200 A with a building that takes 12 kW at
night and 45 kW by day; other numbers of points scale all of that. Runs start and end at noon.
"""

import asyncio
import random
import time
from collections import Counter
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from gateway.runtime.logs import configure_logs
from gateway.site import Site, load_site
from sim_ieds.charging.sharing import share_equally
from sim_ieds.charging.visits import draw_visits
from sim_ieds.lockstep import Lockstep
from sim_ieds.study import closed_loop, without_gateway

_START = datetime.fromisoformat("2025-06-02T12:00+02:00")
_DAYS_KNOWN = 14
_SITE = """
timezone = "Europe/Madrid"
currency = "EUR"
horizon = {{ step = "30min", length = "24h" }}
balancing = {{ tick = "60s" }}

[grid]
import_limit_kw = {import_kw}
fuse_a = {fuse_a}
buy_price = {{ periods = [
    {{ value = 0.12, from = "00:00", to = "08:00" }},
    {{ value = 0.28, from = "10:00", to = "14:00" }},
    {{ value = 0.28, from = "18:00", to = "22:00" }},
    {{ value = 0.18 }},
] }}

[devices.building]
kind = "load"
demand_kw = {{ file = "building.csv" }}
metered = false
"""
_POINT = """
[devices.{name}]
kind = "ev"
max_charge_kw = 11.04
field.protocol = "ocpp"
field.url = "ws://127.0.0.1:8887/{name}"
field.fallback_a = 0
field.phases = {phases}
"""


def write_site(folder: Path, points: int, days: int, seed: int) -> Path:
    size, dice, rows = points / 50, random.Random(seed), ["time,load (kW)"]
    for quarter in range(-96 * _DAYS_KNOWN, 96 * (days + 2)):
        at = _START + timedelta(minutes=15 * quarter)
        kw = 45 if 7 <= at.hour < 18 and at.weekday() < 5 else 12
        rows.append(f"{at.isoformat()},{size * kw * dice.uniform(0.85, 1.15):.3f}")
    (folder / "building.csv").write_text("\n".join(rows))
    text = _SITE.format(import_kw=130 * size, fuse_a=200 * size)
    for index in range(points):
        is_fleet = index % 5 < 4
        name = f"{'fleet' if is_fleet else 'visitor'}{index + 1}"
        text += _POINT.format(name=name, phases=[(index + turn) % 3 + 1 for turn in range(3)])
        text += 'departure = "07:00"\n' * is_fleet
    (path := folder / "depot.toml").write_text(text)
    return path


def measure(site: Site, run: Lockstep) -> dict[str, float]:
    """Run it to its end. Each excess is over the site's own limit."""
    plant, timeline = run.bench.plant, run.timeline
    limits = np.array([site.grid.limits_kw[0], *[site.grid.fuse_a or np.inf] * 3])
    ends, excesses, building_kw = [timeline.now], [], [0.0]

    def note() -> None:
        ends.append(timeline.now)
        building_kw.append(-plant.machines["building"].p_kw)
        excesses.append([plant.flow.grid_p_kw, *(plant.currents_a or [0.0] * 3)] - limits)

    began = time.process_time()
    asyncio.run(run.run(on_tick=note))
    cpu_s, result = time.process_time() - began, run.recorder.result()
    by_tick, seconds = np.array(excesses), np.diff(ends)
    by_step = np.zeros((timeline.horizon.steps, limits.size))
    steps = (np.array(ends[:-1]) - ends[0]) // site.step_s
    np.add.at(by_step, steps.astype(int), by_tick * seconds[:, None] / site.step_s)
    is_over, has_risen = (by_tick > limits / 100).any(1), np.diff(building_kw) > 0
    cars = {name: one for name, one in result["devices"].items() if one["kind"] == "ev"}
    kwh = -sum(sum(one["p_kw"]) for one in cars.values()) * site.step_s / 3600
    short_kwh = {name: one.get("missed_kwh", 0.0) for name, one in cars.items()}
    alarms = Counter(one["code"] for one in result["alarms"] if one["came"])
    if alarms:
        print("alarms, of the last 1,000 events:", dict(alarms))
    return {
        "delivered, kWh": kwh,
        "short, kWh": result["metrics"]["ev_shortfall_kwh"],
        "  of that, visitors": sum(kwh for name, kwh in short_kwh.items() if "visitor" in name),
        "still to get at the end, kWh": sum(one.get("owed_kwh", 0.0) for one in cars.values()),
        "bill, EUR": result["costs"]["energy"] + result["costs"].get("demand", 0.0),
        "over the import limit in a tick, kW": max(by_tick[:, 0].max(), 0.0),
        "over the import limit in a step, kW": max(by_step[:, 0].max(), 0.0),
        "over the fuse in a tick, A": max(by_tick[:, 1:].max(), 0.0),
        "over the fuse in a step, A": max(by_step[:, 1:].max(), 0.0),
        "minutes over a limit by 1% or more": seconds[is_over].sum() / 60,
        "  of those, with no step of the load": seconds[is_over & ~has_risen].sum() / 60,
        "plans": result["metrics"]["plans"],
        "CPU, s": cpu_s,
    }


@click.command(help=__doc__)
@click.option("--days", default=30, show_default=True, type=click.IntRange(1))
@click.option("--points", default=50, show_default=True, type=click.IntRange(1))
@click.option("--seed", default=0, show_default=True)
@click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Changes the site.")
def main(days: int, points: int, seed: int, overrides: tuple[str, ...]) -> None:
    configure_logs(level="error")
    with TemporaryDirectory() as folder:
        site = load_site(write_site(Path(folder), points, days, seed), overrides=overrides)
        start, seconds = _START.timestamp(), days * 86400.0

        def visits() -> dict:
            cars = (one for one in site.owned.values() if one.model.kind == "ev")
            return {one.name: draw_visits(one, site.zone, start, seed) for one in cars}

        shared = without_gateway(site, start, seconds, (), visits())
        shared.rule = partial(share_equally, site.grid)
        ours = closed_loop(site, start, seconds, "admm", "history", site, (), visits())
        theirs, own = measure(site, shared), measure(site, ours)
    print(f"{f'{points} points, {days} days, seed {seed}':38}{'equal sharing':>14}{'dergate':>12}")
    for label, value in theirs.items():
        print(f"{label:38}{value:14,.1f}{own[label]:12,.1f}")


if __name__ == "__main__":
    main()
