"""Forecasts that a controller makes from its own measurements.

Feed a `make_forecaster(...)` each finished step with `observe`, and ask it to `predict` a horizon.
Feed a `VisitPredictor` each finished stay of a vehicle in the same way.
"""

from typing import Literal
from zoneinfo import ZoneInfo

from ems.forecast.base import Forecaster
from ems.forecast.history import HistoryForecaster
from ems.forecast.persistence import PersistenceForecaster
from ems.forecast.visits import VisitPredictor
from ems.quantity import Quantity

__all__ = ["Forecaster", "VisitPredictor", "make_forecaster"]


def make_forecaster(
    method: Literal["history", "persistence"],
    quantity: Quantity,
    step_s: float,
    zone: ZoneInfo,
    prior: float,
) -> Forecaster:
    """`prior` is the device's peak for a power, and a usual value for a temperature."""
    kind = {"history": HistoryForecaster, "persistence": PersistenceForecaster}[method]
    return kind(quantity, step_s, zone, prior)
