"""A run's bill beside those of the simple rules and of no control, all for the same service.

A bill is a run's cost for the time that was run, with what it leaves undone put right. Energy that
a device has not got, and that it gets with no control, counts at what it cost there. So no saving
comes from putting energy off, or from withholding it.
"""

import statistics
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from device_adapters import Role
from ems.horizon import Array
from gateway.cli.display import console, print_table
from gateway.results import Result
from gateway.site import Site
from gateway.studies.verdict import comparison_table, remarks, verdicts

_AS_IN_METRICS = ("limit_excess_kw", "island_imbalance_kwh", "ev_shortfall_kwh")


class _Undone(NamedTuple):
    """The energy that one run leaves a device without, and what that adds to its bill."""

    put_off_kwh: float
    unserved_kwh: float
    cost: float


class _Lack(NamedTuple):
    """Energy that a device has not got, and what a kWh of it cost with no control."""

    kwh: float
    price: float

    def cost(self, ours: "_Lack") -> float:
        """What dergate's run lacks too has the price that it has there, so that it cancels."""
        shared_kwh = statistics.median((0.0, self.kwh, ours.kwh))
        return shared_kwh * ours.price + (self.kwh - shared_kwh) * self.price


def compare(site: Site, runs: Mapping[str, Result]) -> Result:
    """The runs cover the same time. Stored energy has one worth in all: that of dergate's."""
    ours = runs["dergate"]
    comparison: Result = {"stored_worth_per_kwh": ours["metrics"]["stored_worth_per_kwh"]}
    days = {datetime.fromisoformat(at).astimezone(site.zone).date() for at in ours["times"]}
    for charge in site.grid.demand_charges:
        periods = {site.grid.key_of(charge, day).month for day in days}
        comparison[f"billing_{charge.period}s"] = len(periods)
    for name, run in runs.items():
        # Only dergate commits to an exchange, so the others have no imbalance to pay for.
        cost = run["cost"] - run["costs"].get("imbalance", 0.0)
        demand = run["costs"].get("demand", 0.0)
        gains_kwh = dict(_stored_gains_kwh(site, run))
        stored = sum(
            kwh * ours["devices"][n]["stored_worth_per_kwh"] for n, kwh in gains_kwh.items()
        )
        undone = [*_undone(site, run, runs), _left_to_forming_unit(site, run)]
        comparison[name] = {
            "cost": cost,
            "demand": demand,
            "stored_gain_kwh": sum(gains_kwh.values(), 0.0),
            "put_off_kwh": sum(one.put_off_kwh for one in undone),
            "unserved_kwh": sum(one.unserved_kwh for one in undone),
            "bill": cost - demand - stored + sum(one.cost for one in undone),
            **{key: run["metrics"][key] for key in _AS_IN_METRICS},
        }
    return comparison


def print_comparison(result: Result) -> None:
    out = console()
    out.print()
    print_table(*comparison_table(result))
    for sentence in *remarks(result), *verdicts(result):
        out.print(sentence, soft_wrap=True)


def _stored_gains_kwh(site: Site, run: Result) -> Iterator[tuple[str, float]]:
    for name, device in site.owned.items():
        if (model := device.model).soc_limits:
            gain = run["devices"][name]["soc"][-1] - model.initial_state()["soc"]
            yield name, gain * (model.nameplate.capacity_kwh or 0.0)


def _undone(site: Site, run: Result, runs: Mapping[str, Result]) -> Iterator[_Undone]:
    """For each load and vehicle, against the run with no control."""
    free = runs["uncontrolled"]
    for name, device in site.owned.items():
        if "missed_kwh" in run["devices"][name] or device.role is Role.LOAD:
            owed, missed, charged = _lacks(site, name, run, free)
            our_owed, our_missed, _ = _lacks(site, name, runs["dergate"], free)
            # The run's cost has its owner's own price for what was missed, which may be the higher.
            unserved = max(missed.cost(our_missed) - charged, 0.0) if missed.kwh > 0 else 0.0
            yield _Undone(owed.kwh, max(missed.kwh, 0.0), owed.cost(our_owed) + unserved)


def _lacks(site: Site, name: str, run: Result, free: Result) -> tuple[_Lack, _Lack, float]:
    """What a device has still to get, what it has missed, and its owner's price for the latter."""
    entry, usual = run["devices"][name], free["devices"][name]
    has_deadlines = "missed_kwh" in entry
    owed_kwh, missed_kwh, charged = (
        entry.get(key, 0.0) - usual.get(key, 0.0)
        for key in ("owed_kwh", "missed_kwh", "missed_cost" if has_deadlines else "cost")
    )
    less_kw = np.subtract(entry["p_kw"], usual["p_kw"])
    if not has_deadlines:
        missed_kwh = float(less_kw.sum()) * run["step_s"] / 3600 - owed_kwh
    price = _price_of(less_kw.clip(min=0), site, free)
    owed_price = price if owed_kwh > 0 else _price_of(less_kw.clip(max=0), site, free)
    return _Lack(owed_kwh, owed_price), _Lack(missed_kwh, price), charged


def _left_to_forming_unit(site: Site, run: Result) -> _Undone:
    """What an island's forming unit gave, which no device of the site has served."""
    metrics, grid = run["metrics"], run["grid"]
    if metrics["island_imbalance_kwh"] is None:
        return _Undone(0.0, 0.0, 0.0)
    kwh = max(sum(grid["import_kw"]) * run["step_s"] / 3600 - metrics["bought_kwh"], 0.0)
    price = _fuel_price(site) if grid["islanded"] else float(np.mean(grid["buy_price"]))
    return _Undone(0.0, kwh, kwh * price)


def _price_of(less_kw: Array, site: Site, free: Result) -> float:
    """What the run with no control would have saved for each kWh, by taking this much less."""
    grid = free["grid"]
    if grid["islanded"]:
        return _fuel_price(site)

    def paid(import_kw: Array) -> float:
        return float(import_kw @ np.where(import_kw > 0, grid["buy_price"], grid["sell_price"]))

    import_kw, total_kw = np.array(grid["p_kw"]), float(less_kw.sum())
    return (paid(import_kw) - paid(import_kw - less_kw)) / total_kw if total_kw else 0.0


def _fuel_price(site: Site) -> float:
    """The cost of a kWh from the dearest generator at its full power."""
    generators = (one for one in site.owned.values() if one.role is Role.GENERATOR)
    return max(
        (g.model.hourly_cost(g.range_kw[1]) / g.range_kw[1] for g in generators), default=0.0
    )
