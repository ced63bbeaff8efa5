"""The figures by which runs are compared. One that does not apply to a site is None."""

from collections.abc import Iterable, Mapping

import numpy as np

from ems.balancing.offer import DEAREST_COST
from ems.devices.inputs import Outlook
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from gateway.controller.core import Controller
from gateway.history.account import energy_figures
from gateway.results import Result
from gateway.site import Site


def measure_run(
    result: Result,
    site: Site,
    outlooks: Mapping[str, Outlook],
    sizes_kw: Mapping[str, Array],
    traded_kwh: tuple[float, float],
) -> dict[str, float | None]:
    """`sizes_kw` has each step's mean of the magnitude of each device's power, tick by tick.

    `traded_kwh` was bought and sold.
    """
    hours, grid = result["step_s"] / 3600, result["grid"]
    grid_kw = np.array(grid["p_kw"])
    power = {name: np.array(entry["p_kw"]) for name, entry in result["devices"].items()}

    def flows(role: str) -> tuple[Array, Array] | None:
        """What the sources or the loads had on offer, and what of it was used."""
        devices = [d for d in site.owned.values() if d.flow_key and d.role == role]
        offered = [outlooks[d.name].series[str(d.flow_key)].clip(min=0) for d in devices]
        used = [np.abs(power[d.name]) for d in devices]
        return (np.sum(offered, axis=0), np.sum(used, axis=0)) if devices else None

    def forgone_kwh(pair: tuple[Array, Array] | None) -> float | None:
        return pair and float((pair[0] - pair[1]).clip(min=0).sum() * hours)

    sources = flows("source")
    variation = float(np.abs(np.diff(sources[0])).sum()) if sources else 0.0
    batteries = {
        name: capacity_kwh
        for name, device in site.owned.items()
        if device.model.soc_limits and (capacity_kwh := device.model.nameplate.capacity_kwh)
    }
    limits = np.array([grid["import_limit_kw"], grid["export_limit_kw"]], dtype=float)
    excess_kw = np.nan_to_num(np.array([grid_kw, -grid_kw]) - limits).max()
    flows_kw = np.array([grid["import_kw"], grid["export_kw"]])
    prices = np.array([grid["buy_price"], grid["sell_price"]])
    metrics: dict[str, float | None] = {
        "energy_cost": result["costs"]["energy"],
        "smoothing_cost": result["costs"]["smoothing"],
        "grid_turnover": float(np.abs(prices * flows_kw).sum() * hours)
        + result["costs"]["smoothing"],
        "limit_excess_kw": max(float(excess_kw), 0.0),
        "mean_exchange_kw": float(flows_kw.sum(axis=0).mean()),
        "curtailed_kwh": forgone_kwh(sources),
        "shed_kwh": forgone_kwh(flows("load")),
        "variation_ratio": float(np.abs(np.diff(grid_kw)).sum()) / variation if variation else None,
    }
    in_batteries = {
        "battery_throughput_kwh": sum(float(sizes_kw[n].sum()) * hours for n in batteries),
        "stored_at_start_kwh": sum(outlooks[n].state["soc"] * kwh for n, kwh in batteries.items()),
        "stored_at_end_kwh": sum(
            result["devices"][name]["soc"][-1] * kwh for name, kwh in batteries.items()
        ),
    }
    generated_kwh, stored_kwh = (
        sum(float(power[name].sum()) * hours for name in names)
        for names in (
            [n for n, d in site.owned.items() if d.role in ("source", "generator")],
            batteries,
        )
    )
    consumed_kwh = float(grid_kw.sum()) * hours + generated_kwh + stored_kwh
    metrics = energy_figures(*traded_kwh, generated_kwh, 0.0, consumed_kwh) | metrics
    return metrics | {key: value if batteries else None for key, value in in_batteries.items()}


def planned_worth(controllers: Iterable[Controller], outlook: GridOutlook) -> float | None:
    """What the plan in force makes of a kWh in the batteries after its first step, if it says.

    Each further kWh is worth less than the one before. So a difference from this plan's charge,
    counted at this worth, never flatters the plan.
    """
    worths, capacities = [], []
    for controller in controllers:
        model, agreement = controller.device.model, controller.agreement
        if model.soc_limits and agreement and agreement.energy_value is not None:
            bounds = agreement.energy_value[:2][-1]
            if (known := bounds[np.abs(bounds) < DEAREST_COST]).size:
                worths.append(known.mean())
                capacities.append(model.nameplate.capacity_kwh or 1.0)
    if not worths:
        return None
    # A reserve can make it dearer than any purchase, and nobody is paid that.
    dearest = np.inf if outlook.islanded else outlook.buy_price.max()
    return max(float(min(np.average(worths, weights=capacities), dearest)), 0.0)
