"""What a car that is in haste pays in a plan for waiting."""

import numpy as np

from ems.devices.inputs import Charging
from ems.horizon import Array


def price_span(tariff: Array) -> float:
    """The most by which two kWh can differ in price, under these selling and buying prices."""
    return max(float(tariff[1].max() - min(tariff[0].min(), 0.0)), 1e-3)


def waiting_cost(stay: Charging, tariff: Array) -> Array:
    """What a kWh costs more in each step of a hasty stay than in its first.

    It outweighs every fall of the tariff, and a surplus in the next steps. It levels off within a
    few steps, so that it never adds up to a demand charge.
    """
    buy = tariff[1, stay.steps]
    falls = np.cumsum(-np.diff(buy, prepend=buy[0]).clip(max=0))
    cost = falls + 2.2 * price_span(tariff) * (1 - 0.5 ** np.arange(buy.size))
    if stay.cost_per_kwh:  # A kWh that is worth buying stays so.
        cost = np.minimum(cost, 0.9 * (stay.cost_per_kwh - buy).clip(min=0))
    return np.asarray(cost)
