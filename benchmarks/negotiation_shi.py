"""The experiments of Shi et al. on the `feeder33` example, as in docs/results/shi.md.

python -m benchmarks.negotiation_shi

Each row is one `dergate plan feeder33`, with a `--set` for each change.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gateway.coordinator.planner import TimeBudget
from gateway.results import Result
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from gateway.studies.single_plan import PlanMethod, plan_once

_SITE = "feeder33"
_MODES = {"connected": (), "island": ("grid.islanded=true",)}
_WATCHED = ("load2", "load19", "load25", "load18", "load33")
_WEIGHTS = ("generation=10", "storage=100", "loads=10", "purchase=10", "losses=10000")


@cache
def _plan(*changes: str, method: PlanMethod = "admm") -> Result:
    site = load_site(_SITE, overrides=changes)
    assert site.default_start is not None
    result = plan_once(site, site.default_start, method, False, TimeBudget())
    assert result["converged"]
    return result


@cache
def _demand_kwh() -> dict[str, float]:
    site = load_site(_SITE)
    assert site.default_start is not None
    horizon = site.horizon(site.default_start)
    return {
        name: float(owned.series["demand_kw"].means(horizon.edges).sum() * horizon.hours)
        for name, owned in site.owned.items()
        if "demand_kw" in owned.series
    }


def _kwh(result: Result, p_kw: Sequence[float]) -> float:
    return float(np.sum(p_kw) * result["step_s"] / 3600)


def _shed_kwh(result: Result, *names: str) -> float:
    demand, devices = _demand_kwh(), result["devices"]
    return sum(demand[name] + _kwh(result, devices[name]["p_kw"]) for name in names or demand)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _head(*cells: str) -> None:
    print()
    _row(*cells)
    _row(*("---" for _ in cells))


def modes() -> None:
    _head("mode", "cost, EUR", "diesel, kWh", "net import, kWh", "shed, kWh")
    for mode, changes in _MODES.items():
        plan = _plan(*changes)
        diesel, grid = (
            _kwh(plan, one["p_kw"]) for one in (plan["devices"]["diesel"], plan["grid"])
        )
        _row(mode, *(f"{n:z,.0f}" for n in (plan["cost"], diesel, grid, _shed_kwh(plan))))


def location() -> None:
    nominal_kv = 12.66
    _head("length", "`nominal_kv`", "lowest voltage, pu", *(f"`{name}`" for name in _WATCHED))
    for length in 0.5, 1, 1.5, 2:
        # In per unit, longer lines and a lower voltage are the same thing.
        kv = round(nominal_kv / length**0.5, 2)
        plan = _plan(f"network.nominal_kv={kv}")
        lowest = min(min(bus["voltage_pu"]) for bus in plan["buses"].values())
        shed = (f"{_shed_kwh(plan, name) / _demand_kwh()[name]:.1%}" for name in _WATCHED)
        _row(f"×{length:g}", kv, f"{lowest:.3f}", *shed)


def ramp() -> None:
    _head("`ramp_kw_per_h`", *(f"{mode}, EUR" for mode in _MODES))
    for kw in 80, 160, 320, 640, 960, 1600:
        change = f"devices.diesel.ramp_kw_per_h={kw}"
        _row(kw, *(f"{_plan(*changes, change)['cost']:,.0f}" for changes in _MODES.values()))


def weights() -> None:
    _head("weight", "diesel", "battery", "loads", "purchase", "losses")
    for weight in None, *_WEIGHTS:
        plan = _plan(f"weights.{weight}") if weight else _plan()
        own = {name: device["cost"] for name, device in plan["devices"].items()}
        loads = own["pump"] + sum(own[name] for name in _demand_kwh())
        costs = own["diesel"], own["bess"], loads, plan["costs"]["energy"], plan["costs"]["losses"]
        _row(f"`{weight}`" if weight else "all 1", *(f"{cost:z,.2f}" for cost in costs))


def methods() -> None:
    _head("mode", "central, EUR", "ADMM, EUR", "rounds", "PCPM, EUR", "rounds")
    for mode, changes in _MODES.items():
        admm, pcpm = _plan(*changes), _plan(*changes, method="pcpm")
        _row(
            mode, f"{_plan(*changes, method='central')['cost']:,.2f}",
            f"{admm['cost']:,.2f}", admm["rounds"], f"{pcpm['cost']:,.2f}", pcpm["rounds"],
        )  # fmt: skip


if __name__ == "__main__":
    configure_logs(level="error")
    for table in modes, location, ramp, weights, methods:
        table()
