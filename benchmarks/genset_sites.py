"""Seeded sites with gensets. They are invented, on the generated series."""

from pathlib import Path

import numpy as np

from gateway.bundled import EXAMPLES

_HORIZONS = ("15min", "24h"), ("30min", "24h"), ("1h", "24h"), ("1h", "48h")


def write_site(folder: Path, seed: int, small_island: bool = False) -> Path:
    """A site from 3 kW to 3 MW with one to four unlike gensets, mostly on an island.

    It may have a battery, sun, a pump, a wallbox and a dump load. A small island has up to 30 kW,
    one or two gensets, a battery and steps of an hour.
    """
    rng = np.random.default_rng([seed, small_island])
    kw = 3 * 10 ** rng.uniform(0, 1 if small_island else 3)
    step, length = _HORIZONS[2 if small_island else rng.integers(len(_HORIZONS))]
    start = f"2025-06-{rng.integers(10, 19)}T{rng.integers(24):02}:00"
    shape = str(rng.choice(["homes", "offices"]))
    devices = {"load": f'kind = "load", demand_kw = {_series(shape, kw)}'}
    shares = rng.uniform(0.3, 1, rng.integers(1, 3 if small_island else 5))
    has_battery = small_island or rng.random() < 0.65
    total_kw = kw * rng.uniform(1.1, 3.5 if has_battery else 2)
    for number, size_kw in enumerate(shares / shares.sum() * total_kw):
        devices[f"genset{number + 1}"] = _genset(rng, size_kw)
    if has_battery:
        devices["battery"] = _battery(rng, kw)
    if rng.random() < 0.6:
        devices["pv"] = f'kind = "pv", available_kw = {_series("pv", kw * rng.uniform(0.3, 2))}'
    if rng.random() < 0.35:
        devices["pump"] = _pump(rng, kw * rng.uniform(0.05, 0.3))
    if rng.random() < 0.3:
        devices["car"] = _wallbox(rng, kw * rng.uniform(0.1, 0.4))
    if rng.random() < (0.1 if has_battery else 0.6):
        devices["dump"] = f'kind = "dump_load", max_kw = {0.4 * kw}'
    grid = "islanded = true"
    if not small_island and rng.random() < 0.2:
        grid = (
            f"buy_price = {rng.uniform(0.2, 0.5)}\nsell_price = 0.05\n"
            f"import_limit_kw = {kw * rng.uniform(0.2, 0.7)}"
        )
    path = folder / f"site{seed}.toml"
    path.write_text(
        f'name = "{path.stem}"\ntimezone = "Europe/Madrid"\ncurrency = "EUR"\n'
        f'[horizon]\nstep = "{step}"\nlength = "{length}"\ndefault_start = "{start}"\n'
        f"[grid]\n{grid}\n[devices]\n"
        + "".join(f"{name} = {{ {keys} }}\n" for name, keys in devices.items())
    )
    return path


def _series(column: str, scale: float) -> str:
    file = (EXAMPLES / "generated.csv").as_posix()
    return f'{{ file = "{file}", column = "{column}", scale = {scale} }}'


def _genset(rng: np.random.Generator, kw: float) -> str:
    keys = (
        f'kind = "generator", can_stop = true, max_kw = {kw}, '
        f"min_kw = {kw * rng.uniform(0.2, 0.4)}, cost_per_kwh = {rng.uniform(0.22, 0.5)}, "
        f"cost_per_h = {kw * rng.uniform(0.04, 0.17)}, start_cost = {kw * rng.uniform(0, 0.1)}, "
        f'min_run = "{rng.choice([0, 30, 60, 120])}min", min_off = "{rng.choice([0, 30, 60])}min", '
        f'start_delay = "{rng.choice([0, 10, 30])}s", '
        f"running_initial = {str(rng.random() < 0.3).lower()}"
    )
    if rng.random() < 0.2:
        keys += f", cost_per_kw2h = {rng.uniform(0.01, 0.05) / kw}"
    if rng.random() < 0.1:
        keys += f", ramp_kw_per_h = {kw * rng.uniform(0.5, 2)}"
    return keys


def _battery(rng: np.random.Generator, kw: float) -> str:
    power, efficiency = kw * rng.uniform(0.4, 2), rng.uniform(0.9, 0.98)
    return (
        f'kind = "battery", capacity_kwh = {kw * rng.uniform(0.7, 6)}, max_charge_kw = {power}, '
        f"max_discharge_kw = {power}, soc_min = 0.1, soc_initial = {rng.uniform(0.15, 0.9)}, "
        f"charge_efficiency = {efficiency}, discharge_efficiency = {efficiency}, "
        f"throughput_cost_per_kwh = {rng.choice([0, 0.01, 0.03])}"
    )


def _pump(rng: np.random.Generator, kw: float) -> str:
    kwh = kw * rng.integers(2, 6)
    return (
        f'kind = "deferrable_load", min_kw = {kw}, max_kw = {kw}, min_run = "1h", '
        f'start = "{rng.integers(4, 10):02}:00", deadline = "{rng.integers(16, 23)}:00", '
        f"min_kwh = {kwh}, max_kwh = {kwh}"
    )


def _wallbox(rng: np.random.Generator, kw: float) -> str:
    arrival = int(rng.choice([8, 18]))
    return (
        f'kind = "ev", max_charge_kw = {kw}, min_charge_kw = {0.375 * kw}, '
        f"capacity_kwh = {6 * kw}, soc_initial = {rng.uniform(0.2, 0.5)}, soc_desired = 0.8, "
        f'arrival = "{arrival:02}:00", departure = "{(arrival + rng.integers(8, 13)) % 24:02}:00"'
    )
