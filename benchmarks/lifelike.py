"""Seeded sites with slow meters and late, ramping and derated devices: dergate beside a PI loop.

    python -m benchmarks.lifelike [--sites N] [--first SEED] [--ideal]

Each site has a battery, perhaps a roof, a load that only the meter sees, and one or both limits.
The load and the sun change at random for ten minutes, and then stand still for four.
"""

import argparse
import asyncio
import math
import random
import sys
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from device_adapters import Setpoint
from gateway.runtime.logs import configure_logs
from gateway.site import Site, load_site
from sim_ieds.lockstep import Lockstep
from sim_ieds.plant import Plant
from sim_ieds.script import GRID, Fault
from sim_ieds.study import closed_loop

_NOON = 1_750_161_600.0
_CALM_S, _BUSY_S, _SETTLING_S, _STILL_S = 60, 600, 120, 120
_SECONDS = _CALM_S + _BUSY_S + _SETTLING_S + _STILL_S
_PAST, _HUNTING = 0.03, 0.05
"""Shares of the battery's rating: the excess that counts, and the swing that is hunting."""
_KP, _KI, _WINDUP = 0.25, 0.07, 0.3
"""The PI loop's gains, the second per second, and how far its integral may be from the device."""


class Case(NamedTuple):
    """One site, with its true load and sun in kW for each second."""

    text: str
    battery_kw: float
    limits_kw: tuple[float, float]
    keeps_zero: bool
    """Its battery is cheap enough to use for self-consumption, and not only for a limit."""
    faults: list[Fault]
    load_kw: np.ndarray
    sun_kw: np.ndarray


class Outcome(NamedTuple):
    """How one controller did on one site."""

    past_s: int
    bought_kwh: float
    hunts: bool
    false_alarms: tuple[str, ...] = ()
    test_moves_s: int = 0


def draw(seed: int) -> Case:
    dice = random.Random(seed)
    kw = round(3 * 100 ** dice.random(), 1)
    sun_kw = round(kw * dice.uniform(0.8, 2), 1) if dice.random() < 0.6 else 0.0
    limits = {"import_limit_kw": round(kw * dice.uniform(0.5, 1.5), 1)}
    if sun_kw:
        limits["export_limit_kw"] = dice.choice([0, round(0.3 * sun_kw, 1)])
    keeps_zero, share = dice.random() < 0.5, dice.choice([1, 1, dice.uniform(0.1, 0.8)])
    lines = ['timezone = "UTC"', "[grid]", "buy_price = 0.3", "sell_price = 0.08"]
    lines += [f"{key} = {value}" for key, value in limits.items()]
    lines += ["[devices.base]", 'kind = "load"', f"demand_kw = {kw}", "metered = false"]
    lines += ["[devices.bess]", 'kind = "battery"', f"capacity_kwh = {4 * kw}", "soc_initial = 0.5"]
    lines += [f"max_charge_kw = {kw}", f"max_discharge_kw = {kw}"]
    lines += ["charge_efficiency = 0.95", "discharge_efficiency = 0.95"]
    lines += [f"throughput_cost_per_kwh = {0 if keeps_zero else 0.5}"]
    lines += ["[devices.roof]", 'kind = "pv"', f"available_kw = {sun_kw}"] * bool(sun_kw)

    kinds = {
        GRID: _meter_lags(dice),
        "bess": [f"late:{dice.uniform(0.01, 8):.2f}", f"ramp:{0.05 * 20 ** dice.random():.3f}"],
    }
    kinds["bess"] += [f"derated:{share:.2f}"] * (share < 1) + ["noise:0.002"]
    kinds["bess"] += dice.choice([[], [], [f"sampled:{dice.randint(2, 3)}"]])
    if sun_kw:
        kinds["roof"] = [
            f"late:{dice.uniform(0.01, 3):.2f}",
            f"ramp:{dice.uniform(0.1, 1):.2f}",
            "noise:0.001",
        ]
    faults = [Fault(name, kind) for name, some in kinds.items() for kind in some]

    # The devices can always hold the limits, so all time past one is the controller's.
    most_kw = limits["import_limit_kw"] + 0.9 * share * kw
    load_kw = _levels(dice, 0.05 * kw, most_kw, dice.uniform(40, 120), 1)
    if dice.random() < 0.25:  # A hob or a welder works for a while.
        period_s, begin = dice.randint(6, 14), _CALM_S + dice.randint(0, 300)
        is_on = np.arange(200) % period_s < period_s / 2
        load_kw[begin : begin + 200] += dice.uniform(0.2, 0.5) * kw * is_on
    sun = _levels(dice, 0.1 * sun_kw, sun_kw, dice.uniform(40, 120), dice.randint(2, 15))
    both = limits["import_limit_kw"], limits.get("export_limit_kw", math.inf)
    return Case("\n".join(lines), kw, both, keeps_zero, faults, load_kw.clip(max=most_kw), sun)


def _meter_lags(dice: random.Random) -> list[str]:
    """Up to 15 s in all, shared at random among the ways of being slow."""
    kinds = dice.sample(["stale", "averaged", "sampled"], dice.randint(1, 3))
    weights, seconds = [dice.uniform(0.2, 1) for _ in kinds], dice.uniform(0.1, 15)
    lags = (f"{k}:{seconds * w / sum(weights):.3f}" for k, w in zip(kinds, weights, strict=True))
    return [*lags, "noise:0.0005"]


def _levels(dice: random.Random, low: float, high: float, mean_s: float, edge_s: int) -> np.ndarray:
    """Random levels that last `mean_s` on average, with changes that take `edge_s`."""
    values = [low + 0.3 * (high - low)]
    for second in range(1, _SECONDS + edge_s):
        is_busy = _CALM_S <= second < _CALM_S + _BUSY_S
        changes = is_busy and dice.random() < 1 / mean_s
        values.append(dice.uniform(low, high) if changes else values[-1])
    return np.convolve(values, np.ones(edge_s) / edge_s, "valid")


class PiLoop:
    """A textbook PI loop for each device, on the readings that dergate gets, once a second."""

    def __init__(self, case: Case) -> None:
        self._case, self._integrals_kw = case, {"bess": 0.0, "roof": float(case.sun_kw[0])}

    def __call__(self, plant: Plant, start: float, seconds: float) -> None:
        case, (import_kw, export_kw) = self._case, self._case.limits_kw
        kw = plant.meter_wiring["field"].measure()["p_kw"]
        if case.keeps_zero:
            self._drive(plant, "bess", kw, -case.battery_kw, case.battery_kw)
        else:
            self._drive(plant, "bess", kw - import_kw, 0.0, case.battery_kw)
        if roof := plant.machines.get("roof"):
            # The roof aims a little past the limit, so that the battery takes what it can first.
            past_kw = case.keeps_zero * _PAST / 3 * case.battery_kw
            self._drive(plant, "roof", kw + export_kw + past_kw, 0.0, roof.nameplate.max_kw)

    def _drive(self, plant: Plant, name: str, error_kw: float, low: float, high: float) -> None:
        wiring = plant.wiring[name]
        kw, room_kw = wiring.measure()["p_kw"], _WINDUP * high
        integral_kw = np.clip(self._integrals_kw[name] + _KI * error_kw, kw - room_kw, kw + room_kw)
        self._integrals_kw[name] = integral_kw = float(np.clip(integral_kw, low, high))
        wiring.command(Setpoint(float(np.clip(integral_kw + _KP * error_kw, low, high))))


class Ideal:
    """Knows the true sun, and the true load as soon as the meter shows any part of a change."""

    def __init__(self, case: Case) -> None:
        lags = (fault.kind.split(":") for fault in case.faults if fault.name == GRID)
        self._case, self._lags_s = case, {kind: float(seconds) for kind, seconds in lags}

    def __call__(self, plant: Plant, start: float, seconds: float) -> None:
        case, (import_kw, export_kw) = self._case, self._case.limits_kw
        every_s = self._lags_s.get("sampled")
        shown_s = (start // every_s * every_s if every_s else start) - _NOON
        load_kw = case.load_kw[max(math.ceil(shown_s - self._lags_s.get("stale", 0.0)) - 1, 0)]
        kw = load_kw - case.sun_kw[max(round(start - _NOON) - 1, 0)]
        kw = kw if case.keeps_zero else max(kw - import_kw, 0.0)
        plant.wiring["bess"].command(Setpoint(min(max(kw, -case.battery_kw), case.battery_kw)))
        if roof := plant.machines.get("roof"):
            room_kw = load_kw - plant.machines["bess"].p_kw + export_kw
            plant.wiring["roof"].command(Setpoint(min(max(room_kw, 0.0), roof.nameplate.max_kw)))


def play(
    case: Case, site: Site, rule: type[PiLoop | Ideal] | None, watch: Callable[[Lockstep], object]
) -> Outcome:
    """With no `rule`, dergate controls the site."""
    run = closed_loop(site, _NOON, _SECONDS, "admm", "persistence", site, case.faults)
    run.timeline.resting_s, plant = 1.0, run.bench.plant
    plant.machines["base"].series_at = lambda at: {"demand_kw": case.load_kw[round(at - _NOON)]}
    if roof := plant.machines.get("roof"):
        roof.series_at = lambda at: {"available_kw": case.sun_kw[round(at - _NOON)]}
        roof.measure = lambda: {"p_kw": roof.p_kw}  # As SunSpec, it tells no available power.
    plant.advance(_NOON - 0.1, 0.1)
    if rule:
        run.coordinator, run.loops, run.rule = None, {}, rule(case)
    imports, alarms, testing = [], set(), []

    def record() -> None:
        imports.append(plant.flow.grid_p_kw)
        if coordinator := run.coordinator:
            alarms.update(one.cause for one in coordinator.core.alarms(run.timeline.now))
            testing.append(coordinator.core.on_trial is not None)
        watch(run)

    asyncio.run(run.run(on_tick=record))
    kw, (import_kw, export_kw) = np.array(imports[_CALM_S:]), case.limits_kw
    is_past = np.maximum(kw - import_kw, -kw - export_kw) > _PAST * case.battery_kw
    still_kw = kw[-_STILL_S:][~np.array(testing[-_STILL_S:] or [False] * _STILL_S)]
    hunts = bool(np.ptp(still_kw) > _HUNTING * case.battery_kw)
    true = {"starting", "plan-warning"} | (
        {"import-limit", "export-limit"} if is_past.any() else set()
    )
    true |= {"falls-short"} if any("derated" in fault.kind for fault in case.faults) else set()
    bought_kwh = float(kw.clip(0).sum()) / 3600
    return Outcome(int(is_past.sum()), bought_kwh, hunts, tuple(alarms - true), sum(testing))


def compare(
    seed: int, watch: Callable[[Lockstep], object] = lambda run: None, is_ideal: bool = False
) -> tuple[Outcome, Outcome]:
    """The outcomes of dergate or the ideal controller, and of the PI loop, on this seed's site."""
    configure_logs(level="error")
    case = draw(seed)
    with TemporaryDirectory() as folder:
        (path := Path(folder, "site.toml")).write_text(case.text, encoding="utf-8")
        site = load_site(path)
    return play(case, site, Ideal if is_ideal else None, watch), play(case, site, PiLoop, watch)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--ideal", action="store_true", help="an ideal controller for dergate")
    options = parser.parse_args()
    tried = "the ideal controller" if options.ideal else "dergate"
    seeds = range(options.first, options.first + options.sites)
    with Pool() as pool:
        pairs = pool.map(partial(compare, is_ideal=options.ideal), seeds, chunksize=1)
    for seed, (ours, pi) in zip(seeds, pairs, strict=True):
        if ours.hunts or ours.false_alarms or ours.past_s >= max(pi.past_s, 1):
            print(f"seed {seed}: {ours}; the PI loop is past a limit for {pi.past_s} s")
    for name, outcomes in zip((tried, "PI loop"), zip(*pairs, strict=True), strict=True):
        past_s, _, hunts, alarms, tests_s = zip(*outcomes, strict=True)
        print(
            f"{name}: past a limit for {sum(past_s)} s, a median of {median(past_s):g} s; "
            f"{sum(hunts)} hunt; {sum(map(bool, alarms))} raise a false alarm; "
            f"test moves for {sum(tests_s)} s"
        )
    broken = [(ours.past_s, pi.past_s) for ours, pi in pairs if ours.past_s or pi.past_s]
    wins = sum(ours < pi for ours, pi in broken)
    print(
        f"{tried} is past a limit for less time on {wins} of the {len(broken)} sites that pass one"
    )
    zeroing = [pair for seed, pair in zip(seeds, pairs, strict=True) if draw(seed).keeps_zero]
    ratio = median(ours.bought_kwh / pi.bought_kwh for ours, pi in zeroing)
    print(f"under self-consumption, it buys a median of {ratio:.2f} of what the PI loop buys")
    return any(ours.hunts or ours.false_alarms for ours, _ in pairs) or wins < 0.9 * len(broken)


if __name__ == "__main__":
    sys.exit(main())
