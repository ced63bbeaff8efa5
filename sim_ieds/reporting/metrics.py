"""The figures by which runs are compared. One that does not apply to a site is None."""

from collections.abc import Mapping

import numpy as np

from ems.devices.inputs import Outlook
from ems.horizon import Array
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
