"""How wrong a forecast has been, which sizes the reserve."""

import math

from ems.forecast.clock import DAY_S

_MEMORY_S = 14 * DAY_S


class ForecastError:
    """The root-mean-square error of a forecast of a day ahead, as a share of that forecast."""

    def __init__(self) -> None:
        self._missed = self._expected = 0.0

    def add(self, expected: float, value: float, seconds: float) -> None:
        kept = math.exp(-seconds / _MEMORY_S)
        self._missed = kept * self._missed + seconds * (value - expected) ** 2
        self._expected = kept * self._expected + seconds * expected**2

    @property
    def share(self) -> float:
        """Zero until something is measured, and never above 1."""
        return math.sqrt(min(self._missed / self._expected, 1.0)) if self._expected else 0.0
