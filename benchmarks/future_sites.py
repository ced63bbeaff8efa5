"""Seeded houses with generated weather and habits, on tariffs that reward foresight."""

import csv
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

PAST_DAYS, RUN_DAYS = 24, 7
TARIFFS = "night rate", "spot prices", "import limit", "capacity charge"
_ZONE = ZoneInfo("Europe/Berlin")
_START = datetime(2025, 6, 2, tzinfo=_ZONE)


def tariff_of(seed: int) -> str:
    return TARIFFS[seed % len(TARIFFS)]


def write_site(folder: Path, seed: int) -> Path:
    """A house with PV, one meter, and one battery or two. Its series start `PAST_DAYS` early."""
    rng = np.random.default_rng(seed)
    days, hours = PAST_DAYS + RUN_DAYS + 2, np.arange(24) + 0.5
    series = {
        "pv": rng.uniform(2, 8) * _sun(rng, days, hours),
        "load": _load(rng, days, hours),
        "spot": _spot_prices(rng, days, hours),
    }
    with (folder / "series.csv").open("w", newline="") as file:
        out, first = csv.writer(file), _START - timedelta(days=PAST_DAYS)
        out.writerow(["time", *series])
        for hour, row in enumerate(np.column_stack([one.ravel() for one in series.values()])):
            out.writerow([(first + timedelta(hours=hour)).isoformat(), *row.round(4)])
    night = f'{{ value = {rng.uniform(0.1, 0.2):.3f}, from = "00:00", to = "06:00" }}'
    by_night = f"buy_price = {{ periods = [{night}, {{ value = 0.32 }}] }}"
    terms = {
        "night rate": by_night,
        "spot prices": 'buy_price = { file = "series.csv", column = "spot", offset = 0.15 }',
        "import limit": f"{by_night}\nimport_limit_kw = {0.75 * series['load'].max():.1f}",
        "capacity charge": f"{by_night}\ndemand_charges = [{{ per_kw = 4.5 }}]",
    }
    text = f"""timezone = "{_ZONE.key}"
horizon = {{ step = "1h", length = "24h", default_start = "{_START:%FT%R}" }}
devices.pv = {{ kind = "pv", available_kw = {{ file = "series.csv", column = "pv" }} }}
[devices.load]
kind = "load"
demand_kw = {{ file = "series.csv", column = "load" }}
metered = false
[grid]
sell_price = {rng.uniform(0, 0.08):.3f}
demand_interval = "1h"
{terms[tariff_of(seed)]}
"""
    batteries = rng.integers(1, 3)
    for number in range(batteries):
        kw, efficiency = rng.uniform(3, 6) / batteries, rng.uniform(0.92, 0.98)
        text += f"""[devices.battery{number + 1}]
kind = "battery"
capacity_kwh = {rng.uniform(5, 14) / batteries:.1f}
max_charge_kw = {kw:.1f}
max_discharge_kw = {kw:.1f}
soc_initial = 0.5
charge_efficiency = {efficiency:.3f}
discharge_efficiency = {efficiency:.3f}
throughput_cost_per_kwh = {rng.choice([0, 0.01])}
"""
    (path := folder / "site.toml").write_text(text)
    return path


def _wandering(rng: np.random.Generator, size: int, kept: float) -> np.ndarray:
    """Noise of unit size, of which each value keeps this share of the one before."""
    values = rng.normal(size=size)
    for place in range(1, size):
        values[place] = kept * values[place - 1] + np.sqrt(1 - kept**2) * values[place]
    return values


def _sun(rng: np.random.Generator, days: int, hours: np.ndarray) -> np.ndarray:
    spells = _wandering(rng, days, rng.uniform(0, 0.7))[:, None]
    clouds = _wandering(rng, days * hours.size, 0.6).reshape(days, -1)
    clearness = (rng.uniform(0.4, 0.8) + 0.3 * spells + 0.15 * clouds).clip(0.05, 1)
    return clearness * np.sin((hours - 6) * np.pi / 15).clip(min=0) ** 1.5 * (hours < 21)


def _load(rng: np.random.Generator, days: int, hours: np.ndarray) -> np.ndarray:
    usual = 0.35 + 0.5 * np.exp(-((hours - 7.5) ** 2) / 2) + np.exp(-((hours - 19) ** 2) / 8)
    drift = np.exp(0.3 * _wandering(rng, days * hours.size, 0.7)).reshape(days, -1)
    load_kw = rng.uniform(0.7, 1.6) * usual * drift
    cooking = np.flatnonzero(rng.random(days) < rng.uniform(0.2, 0.6))
    load_kw[cooking, rng.integers(17, 23, cooking.size)] += rng.uniform(2, 4, cooking.size)
    return load_kw


def _spot_prices(rng: np.random.Generator, days: int, hours: np.ndarray) -> np.ndarray:
    shape = 0.08 * np.exp(-((hours - 19.5) ** 2) / 6) - 0.06 * np.exp(-((hours - 13) ** 2) / 12)
    level = 0.09 + 0.03 * _wandering(rng, days, 0.6)[:, None]
    return level + shape * rng.lognormal(0, 0.5, (days, 1)) + rng.normal(0, 0.005, (days, 24))
