"""The energy that vehicles and shiftable loads have yet to catch up on, and what it is worth."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Owed(NamedTuple):
    """Energy that was put off, and its cost at the buying prices of the time."""

    kwh: float = 0.0
    cost: float = 0.0


class PutOff:
    """What each device is owed. So a shift counts as a saving only once the energy is taken."""

    def __init__(self, stored: Mapping[str, Sequence[float]]) -> None:
        self.owed = {name: Owed(*map(float, pair)) for name, pair in stored.items()}

    def add(self, name: str, kwh: float, buy_price: float) -> Owed:
        """The change in what a device is owed, when it takes `kwh` less than if left alone."""
        owed = self.owed.get(name, Owed())
        if kwh >= 0:
            change = Owed(kwh, kwh * max(buy_price, 0.0))
        else:
            # More than it is owed earns no credit, as it may be a loss or go to a dump load.
            share = 1.0 if -kwh >= owed.kwh else -kwh / owed.kwh
            change = Owed(-share * owed.kwh, -share * owed.cost)
        self.owed[name] = Owed(owed.kwh + change.kwh, owed.cost + change.cost)
        return change
