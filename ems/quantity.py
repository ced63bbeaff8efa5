"""What a series measures."""

from enum import StrEnum


class Quantity(StrEnum):
    """What a series is, which settles how it is read and forecast."""

    SOLAR = "solar"
    WIND = "wind"
    DEMAND = "demand"
    TEMPERATURE = "temperature"
    PRICE = "price"


POWERS = (Quantity.SOLAR, Quantity.WIND, Quantity.DEMAND)
