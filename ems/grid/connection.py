"""The connection to the public grid. Import is positive."""

import math

import numpy as np
from pydantic import Field

from ems.grid.outlook import GridOutlook
from ems.grid.tariff import Tariff
from ems.horizon import Array, Horizon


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
        """On the import and on the export, infinite where there is none."""
        imports, exports = self.import_limit_kw, self.export_limit_kw
        return math.inf if imports is None else imports, math.inf if exports is None else exports

    def outlook(
        self,
        horizon: Horizon,
        buy_price: Array,
        sell_price: Array | None = None,
        elapsed_s: float = 0.0,
    ) -> GridOutlook:
        """An outlook with the limits and the mode of the site file."""
        imports, exports = (np.full(horizon.steps, kw) for kw in self.limits_kw)
        sell = buy_price if sell_price is None else sell_price
        return GridOutlook(
            horizon, buy_price, sell, imports, exports, self.islanded, elapsed_s=elapsed_s,
            demand=self.demand_cost(horizon, elapsed_s),
        )  # fmt: skip
