"""The document that `--json` writes, and that `--html` and the dashboard draw."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ems.devices.inputs import Outlook
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.plan import Plan
from gateway.site import Site

Result: TypeAlias = dict[str, Any]


def listed(values: Array) -> list[float | None]:
    """JSON has no infinity, so a limit that does not bind is null."""
    rounded = np.round(np.asarray(values, dtype=float), 7) + 0.0
    return [value if np.isfinite(value) else None for value in rounded.tolist()]


def frame(site: Site, outlook: GridOutlook) -> Result:
    """The keys that say when, and on what terms."""
    result: Result = {
        "site": site.name,
        "timezone": site.zone.key,
        "currency": site.currency,
        "step_s": outlook.horizon.step_s,
        "times": outlook.horizon.iso_times(),
        "grid": {
            "buy_price": listed(outlook.buy_price),
            "sell_price": listed(outlook.sell_price),
            "import_limit_kw": listed(outlook.import_limit_kw),
            "export_limit_kw": listed(outlook.export_limit_kw),
            "islanded": outlook.islanded,
        },
    }
    if steps := outlook.estimated_steps:
        starts = outlook.horizon.edges[:-1].tolist()
        result["grid"]["price_estimated"] = [int(start in steps) for start in starts]
    if site.network:
        result["voltage_limits_pu"] = list(site.network.voltage_limits_pu)
    return result


def describe_plan(site: Site, plan: Plan, outlook: GridOutlook) -> Result:
    """All that the coordinator knows of a plan."""
    result = frame(site, outlook)
    result["devices"] = {
        name: {"p_kw": listed(p_kw), "q_kvar": listed(plan.q_kvar[name])}
        for name, p_kw in plan.p_kw.items()
    }
    result["grid"] |= {"p_kw": listed(plan.grid_p_kw), "q_kvar": listed(plan.grid_q_kvar)}
    result |= {"rounds": plan.rounds, "converged": plan.converged, "warnings": [*plan.warnings]}
    if outlook.unmetered_kva:
        result["grid"]["unmetered_kw"] = listed(outlook.unmetered_kw)
    if plan.residuals:
        primal, dual = np.array(plan.residuals).T
        result["residuals"] = {"primal": listed(primal), "dual": listed(dual)}
    if plan.bus_price:
        result["price"] = listed(next(iter(plan.bus_price.values())))
    if site.network:
        result["losses_kw"] = listed(plan.losses_kw)
        result["buses"] = {
            bus: {"voltage_pu": listed(voltage), "price": listed(plan.bus_price[bus])}
            for bus, voltage in plan.voltage_pu.items()
        }
    return result


def add_costs(
    result: Result, site: Site, outlooks: Mapping[str, Outlook], grid_outlook: GridOutlook
) -> None:
    """Add what only the owners know, for a command that runs the whole site."""
    for name, outlook in outlooks.items():
        entry, model = result["devices"][name], site.owned[name].model
        p_kw = np.array(entry["p_kw"])
        entry |= {"kind": model.kind, "cost": model.cost(p_kw, outlook)}
        if model.role == "generator":
            rules = model.on_off
            running = rules.runs_at(p_kw) if rules else np.ones(p_kw.size)
            starts = rules.starts(p_kw, outlook.state) if rules else np.zeros(p_kw.size)
            entry |= {
                "running": listed(running.astype(float)),
                "starts": starts.astype(int).tolist(),
            }
        for key, values in model.track(p_kw, outlook).items():
            entry.setdefault(key, listed(values))
    grid_kw = np.array(result["grid"]["p_kw"])
    lost_kwh = float(np.sum(result.get("losses_kw", 0.0))) * grid_outlook.horizon.hours
    result["costs"] = {
        "energy": site.grid.energy_cost(grid_kw, grid_outlook),
        "smoothing": site.grid.smoothing_cost(grid_kw, grid_outlook),
        "losses": site.network.loss_cost_per_kwh * lost_kwh if site.network else 0.0,
        "devices": sum(entry["cost"] for entry in result["devices"].values()),
    }
    if site.grid.demand_charges:
        demand = None if grid_outlook.islanded else grid_outlook.demand
        result["costs"]["demand"] = (
            demand.bill(grid_kw, site.grid.demand_charges) if demand else 0.0
        )
    result["cost"] = sum(result["costs"].values())
