"""What a series measures."""

from enum import StrEnum


class Quantity(StrEnum):
    """What a series is, which settles how it is read and forecast."""

    SOLAR = "solar"
    WIND = "wind"
    DEMAND = "demand"
    NET_DEMAND = "net demand"
    """Demand less generation, so of either sign."""
    TEMPERATURE = "temperature"
    PRICE = "price"


DEMANDS = (Quantity.DEMAND, Quantity.NET_DEMAND)
POWERS = (Quantity.SOLAR, Quantity.WIND, Quantity.DEMAND)

ANY_PRICE = 0.1
"""A guess at the worth of a kWh, where no tariff gives one."""
