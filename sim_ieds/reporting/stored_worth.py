"""What a kWh is worth that a battery holds when a run ends."""

from collections.abc import Iterable

import numpy as np

from ems.balancing.offer import DEAREST_COST
from ems.devices.base import Device
from ems.devices.capabilities import ValuesEnergy
from ems.grid.outlook import GridOutlook
from gateway.controller.core import Controller
from gateway.results import Result
from gateway.site import Site

_NOISE_KW = 1e-3


def planned_worth(controllers: Iterable[Controller]) -> float | None:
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
    return float(np.average(worths, weights=capacities)) if worths else None


def add_stored_worth(
    result: Result, site: Site, planned: float | None, past: GridOutlook, ahead: GridOutlook
) -> None:
    """Give each battery its `stored_worth_per_kwh`, and the metrics the mean of those.

    It is the `planned` worth, but at least what the kWh would have saved at the run's cheapest
    energy, so that emptying a battery is no saving. A peak can make it dearer than any purchase,
    and nobody is paid that, so it is at most what the kWh saves at the dearest price `ahead`.
    """
    batteries = {name: one.model for name, one in site.owned.items() if one.model.soc_limits}
    if planned is None:
        planned = float(np.median(past.buy_price) + np.median(past.sell_price)) / 2
    cheapest = _cheapest_price(result, batteries, past)
    dearest = max(float(ahead.buy_price.max()), cheapest)
    worths = []
    for name, model in batteries.items():
        low, high = (_saved_by_a_kwh(model, price) for price in (cheapest, dearest))
        worths.append(max(planned if ahead.islanded else min(max(planned, low), high), 0.0))
        result["devices"][name]["stored_worth_per_kwh"] = worths[-1]
    capacities = [model.nameplate.capacity_kwh or 1.0 for model in batteries.values()]
    mean = float(np.average(worths, weights=capacities)) if worths else None
    result["metrics"]["stored_worth_per_kwh"] = mean


def _cheapest_price(result: Result, batteries: Iterable[str], terms: GridOutlook) -> float:
    """The least that a kWh more for the batteries would have cost in any step of a run."""
    stores_kw = sum(np.array(result["devices"][name]["p_kw"]) for name in batteries)
    has_surplus = np.array(result["grid"]["p_kw"]) + stores_kw < -_NOISE_KW
    cheapest = np.where(has_surplus, terms.sell_price, terms.buy_price).min()
    is_free = (result["metrics"]["curtailed_kwh"] or 0.0) > _NOISE_KW * terms.hours.sum()
    return float(min(cheapest, 0.0) if is_free else cheapest)


def _saved_by_a_kwh(model: Device, price: float) -> float:
    """What a stored kWh saves at this price, after the losses and the wear of delivering it."""
    if not isinstance(model, ValuesEnergy):
        return price
    wear, at_one = (model.delivery_cost(value, True)[0] for value in (0.0, 1.0))
    return (price - wear) / (at_one - wear)
