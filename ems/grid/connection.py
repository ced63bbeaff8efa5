"""The connection to the public grid. Import is positive."""

import math

import numpy as np
from pydantic import Field

from ems.grid.demand import DemandLayout
from ems.grid.outlook import GridOutlook
from ems.grid.tariff import Tariff
from ems.horizon import Array, Horizon

KW_PER_A = 0.23
"""On one phase, at the nominal voltage."""


class Grid(Tariff):
    """The site file's `[grid]` table: the connection's place, mode and limits, and its tariff."""

    bus: str | None = None
    voltage_pu: float = Field(1.0, ge=0.5, le=1.5)
    islanded: bool = False
    import_limit_kw: float | None = Field(None, ge=0)
    export_limit_kw: float | None = Field(None, ge=0)
    fuse_a: float | None = Field(None, gt=0)
    """The limit of each phase's current."""

    @property
    def limits_kw(self) -> tuple[float, float]:
        """On the import and on the export, within the fuses. Infinite where there is none."""
        fused_kw = 3 * KW_PER_A * (self.fuse_a or math.inf)
        imports, exports = (
            fused_kw if kw is None else min(kw, fused_kw)
            for kw in (self.import_limit_kw, self.export_limit_kw)
        )
        return imports, exports

    def outlook(
        self,
        horizon: Horizon,
        buy_price: Array,
        sell_price: Array | None = None,
        elapsed_s: float = 0.0,
        demand_cost: DemandLayout | None = None,
    ) -> GridOutlook:
        """An outlook with the limits and the mode of the site file.

        Without `demand_cost`, the demand charges know of no peak so far.
        """
        imports, exports = (np.full(horizon.steps, kw) for kw in self.limits_kw)
        sell = buy_price if sell_price is None else sell_price
        return GridOutlook(
            horizon, buy_price, sell, imports, exports, self.islanded, elapsed_s=elapsed_s,
            demand=(demand_cost or self.demand_cost)(horizon, elapsed_s),
        )  # fmt: skip
