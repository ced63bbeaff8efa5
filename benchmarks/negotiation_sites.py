"""The sites that the negotiation benchmark plans. They are invented, on the generated series."""

from pathlib import Path

import numpy as np

from gateway.bundled import EXAMPLES


def _series(column: str, scale: float, unit: str = "") -> str:
    file = (EXAMPLES / "generated.csv").as_posix()
    return f'{{ file = "{file}", column = "{column}", scale = {scale:g}{unit} }}'


def _write(path: Path, grid: str, devices: list[str]) -> Path:
    price = _series("price", 1, ', unit = "EUR/MWh"')
    path.write_text(
        f'name = "{path.stem}"\ntimezone = "Europe/Madrid"\ncurrency = "EUR"\n'
        '[horizon]\nstep = "15min"\nlength = "24h"\ndefault_start = "2025-06-17T00:00"\n'
        f"[grid]\nbuy_price = {price}\n{grid}\n[devices]\n"
        + "".join(f"d{number} = {{ {keys} }}\n" for number, keys in enumerate(devices))
    )
    return path


def _pv(kw: float) -> str:
    return (
        f'kind = "pv", available_kw = {_series("pv", kw)}, curtailment_cost_per_kw2h = {0.01 / kw}'
    )


def _load(kw: float, column: str) -> str:
    return (
        f'kind = "load", demand_kw = {_series(column, kw)}, min_fraction = 0.6, '
        f"shed_cost_per_kw2h = {2 / kw}"
    )


def _storage(kw: float, kwh: float, soc: float) -> str:
    return (
        f"capacity_kwh = {kwh}, max_charge_kw = {kw}, max_discharge_kw = {kw}, soc_min = 0.2, "
        f"soc_initial = {soc}, charge_efficiency = 0.93, discharge_efficiency = 0.93, "
        "throughput_cost_per_kwh = 0.008, step_cost_per_kw = 0.001"
    )


def _vehicle(rng: np.random.Generator) -> str:
    arrival, departure = (f"{rng.integers(h, h + 4):02}:{rng.integers(60):02}" for h in (6, 15))
    return (
        f'kind = "ev", {_storage(11, 64, rng.uniform(0.3, 0.7))}, soc_desired = 0.9, '
        f'arrival = "{arrival}", departure = "{departure}", shortfall_cost_per_kwh = 0.8'
    )


def _building(rng: np.random.Generator) -> str:
    return (
        f'kind = "building", max_kw = 4, gain_c_per_kw = {rng.uniform(4, 6)}, ambient_c = 10, '
        'time_constant = "7h", setpoint_c = 21, band_c = 1, '
        f"comfort_cost_per_c2h = {rng.uniform(0.01, 0.2)}"
    )


def fleet(folder: Path) -> Path:
    """20 vehicles, PV, a battery and offices, behind a limit that binds, with smoothing costs."""
    rng = np.random.default_rng(0)
    devices = [_pv(900), _load(400, "offices"), f'kind = "battery", {_storage(400, 2000, 0.5)}']
    grid = (
        "import_limit_kw = 180\nexport_limit_kw = 180\nrange_cost_per_kw = 0.02\n"
        "step_cost_per_kw = 0.004\ncurvature_cost_per_kw2 = 2e-5"
    )
    return _write(folder / "fleet.toml", grid, devices + [_vehicle(rng) for _ in range(20)])


def mixed(folder: Path, count: int) -> Path:
    """Equal numbers of five kinds, behind a limit that binds and grows with their number."""
    rng = np.random.default_rng(0)
    devices = []
    for _ in range(count // 5):
        battery = _storage(5, rng.uniform(8, 16), rng.uniform(0.3, 0.7))
        devices += [_pv(rng.uniform(6, 14)), _load(rng.uniform(4, 10), "homes")]
        devices += [f'kind = "battery", {battery}', _vehicle(rng), _building(rng)]
    grid = f"import_limit_kw = {1.5 * count}\nexport_limit_kw = {0.5 * count}"
    return _write(folder / f"mixed{count}.toml", grid, devices)
