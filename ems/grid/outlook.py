"""The grid's side of what a plan is made from."""

from dataclasses import dataclass

from ems.grid.imbalance import ImbalanceCharge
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
    end_price: float | None = None
    """What a kWh delivered after the horizon is worth. A single plan gives it no worth."""

    @property
    def hours(self) -> Array:
        return self.horizon.hours_left(self.elapsed_s)
