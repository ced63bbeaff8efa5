"""The grid's side of what a plan is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ems.grid.demand import DemandCost
from ems.grid.imbalance import ImbalanceCharge
from ems.grid.setpoint import ExchangeSetpoint
from ems.horizon import Array, Horizon


@dataclass(frozen=True)
class GridOutlook:
    """The prices, limits and mode that one plan assumes. Arrays have a value for each step."""

    horizon: Horizon
    buy_price: Array
    sell_price: Array
    import_limit_kw: Array
    """Infinite where there is none, as is the export limit."""
    export_limit_kw: Array
    islanded: bool = False
    recent_kw: tuple[float, ...] = ()
    """The exchange measured in the steps just before, oldest first. The last two count."""
    elapsed_s: float = 0.0
    """How much of the first step is over."""
    imbalance_charge: ImbalanceCharge | None = None
    is_loop: bool = False
    """The plan is one of closed loop, and not a single one."""
    is_uncertain: bool = False
    """Its forecasts are known to err."""
    unmetered_kva: Mapping[str | None, NDArray[np.complex128]] = field(default_factory=dict)
    """Power delivered beyond any schedule: at a device's bus, or under None at the grid's."""
    demand: DemandCost | None = None
    estimated_steps: frozenset[float] = frozenset()
    """The start of each step whose price is an estimate, as none is published yet."""
    setpoint: ExchangeSetpoint | None = None

    @property
    def charges(self) -> list[ImbalanceCharge | DemandCost | ExchangeSetpoint]:
        """What the exchange costs beside its energy and its swings."""
        connected = () if self.islanded else (self.demand, self.setpoint)
        return [charge for charge in (self.imbalance_charge, *connected) if charge]

    @property
    def unmetered_kw(self) -> Array:
        return sum((kva.real for kva in self.unmetered_kva.values()), np.zeros(self.horizon.steps))

    @cached_property
    def hours(self) -> Array:
        return self.horizon.hours_left(self.elapsed_s)
