"""What the exchange with the grid costs. Import is positive."""

import cvxpy as cp
import numpy as np
from pydantic import Field

from ems.grid.demand import DemandCost, DemandTerms
from ems.grid.imbalance import ImbalanceCharge
from ems.grid.outlook import GridOutlook
from ems.grid.setpoint import ExchangeSetpoint
from ems.horizon import Array
from ems.solving.statement import Figures, Statement, Symbols


class Tariff(DemandTerms):
    """The cost of an exchange: its energy at the outlook's prices, and its other charges."""

    range_cost_per_kw: float = Field(0.0, ge=0)
    step_cost_per_kw: float = Field(0.0, ge=0)
    curvature_cost_per_kw2: float = Field(0.0, ge=0)

    @property
    def is_smoothed(self) -> bool:
        return bool(self.range_cost_per_kw or self.step_cost_per_kw or self.curvature_cost_per_kw2)

    def energy_cost(self, import_kw: Array, outlook: GridOutlook) -> float:
        if outlook.islanded:
            return 0.0
        price = np.where(import_kw > 0, outlook.buy_price, outlook.sell_price)
        return float((price * import_kw) @ outlook.hours)

    def smoothing_cost(self, import_kw: Array, outlook: GridOutlook, daily: bool = False) -> float:
        """A plan weighs one range over its horizon. A bill is `daily`, with one for each day."""
        if outlook.islanded or not self.is_smoothed:
            return 0.0
        since_last = np.append(outlook.recent_kw[-1:], import_kw)
        spans = np.split(import_kw, outlook.horizon.new_days()) if daily else [since_last]
        bends = np.diff(np.append(outlook.recent_kw[-2:], import_kw), 2)
        return float(
            self.range_cost_per_kw * sum(map(np.ptp, spans))
            + self.step_cost_per_kw * np.abs(np.diff(since_last)).sum()
            + self.curvature_cost_per_kw2 * (bends @ bends)
        )

    def cost(self, import_kw: Array, outlook: GridOutlook) -> float:
        """The whole true cost. Each of its terms also has a place in `figures` and `statement`."""
        return self.energy_cost(import_kw, outlook) + self._beside_energy(import_kw, outlook)

    def _beside_energy(self, import_kw: Array, outlook: GridOutlook) -> float:
        charges = sum(charge.cost(import_kw, outlook.hours) for charge in outlook.charges)
        return self.smoothing_cost(import_kw, outlook) + charges

    def turnover(self, import_kw: Array, outlook: GridOutlook) -> float:
        """All the money paid or earned: the yardstick for a difference in cost."""
        if outlook.islanded:
            return 0.0
        price = np.where(import_kw > 0, outlook.buy_price, outlook.sell_price)
        beside_energy = self._beside_energy(import_kw, outlook)
        beside_energy -= outlook.demand.standing_cost if outlook.demand else 0.0
        return float(np.abs(price * import_kw) @ outlook.hours) + abs(beside_energy)

    def figures(self, outlook: GridOutlook, exporting: Array) -> Figures:
        """The numbers for `statement`.

        A selling price above the buying price is not convex. Such a step gets one price for both
        directions: the selling price where `exporting` is 1, the buying price where it is 0.
        """
        steps, hours = outlook.horizon.steps, outlook.hours
        spread = outlook.buy_price - outlook.sell_price
        price = outlook.buy_price - np.minimum(spread, 0) * exporting
        figures: Figures = {"slope": price * hours}
        if np.any(spread > 0):
            # Where the prices are equal the export is held at zero, by any positive cost.
            figures["has_spread"] = (spread > 0).astype(float)
            figures["spread_cost"] = np.where(spread > 0, spread, spread.max()) * hours
        recent = outlook.recent_kw[-2:]
        smoothing = {
            "range_cost": self.range_cost_per_kw,
            "step_cost": self.step_cost_per_kw if steps + len(recent) > 1 else 0.0,
            "curvature_cost": self.curvature_cost_per_kw2 if steps + len(recent) > 2 else 0.0,
        }
        figures |= {name: cost for name, cost in smoothing.items() if cost}
        if recent and any(smoothing.values()):
            figures["recent"] = np.array(recent, dtype=float)
        for charge in outlook.charges:
            figures |= charge.figures(hours)
        return figures

    @staticmethod
    def statement(g: cp.Expression, given: Symbols) -> Statement:
        """The cost of the import `g`."""
        stated = Statement(given["slope"] @ g, [])
        if "spread_cost" in given:
            export = cp.Variable(g.size)
            stated.constraints += [export >= 0, export >= -cp.multiply(given["has_spread"], g)]
            stated.cost += given["spread_cost"] @ export
        whole = cp.hstack([given["recent"], g]) if "recent" in given else g
        since_last = whole[-g.size - 1 :]
        if "range_cost" in given:
            top, bottom = cp.Variable(), cp.Variable()
            stated.constraints += [since_last <= top, since_last >= bottom]
            stated.cost += given["range_cost"] * (top - bottom)
        if "step_cost" in given:
            size = cp.Variable(since_last.size - 1)
            stated.constraints += [size >= cp.diff(since_last), size >= -cp.diff(since_last)]
            stated.cost += given["step_cost"] * cp.sum(size)
        if "curvature_cost" in given:
            bend = cp.Variable(whole.size - 2)
            stated.constraints.append(bend == cp.diff(whole, 2))
            stated.cost += given["curvature_cost"] * cp.sum_squares(bend)
        for figure, state in (
            ("imbalance_cost", ImbalanceCharge.statement),
            ("peak_cost", DemandCost.statement),
            ("setpoint_cost", ExchangeSetpoint.statement),
        ):
            if figure in given:
                stated += state(g, given)
        return stated
