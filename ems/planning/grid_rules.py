"""How a plan keeps `grid_charging = false` and `grid_export = false`, which are not convex.

In each step either the batteries keep to one direction, or the exchange does. A plan is first made
without the rule. Each step then takes the side that suits the rest of the site, and changes it
wherever both sides hold and the other has more to offer. Where machines are committed, the first
sides are chosen with their patterns.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from ems.network.feeder import Flows
from ems.network.groups import GridRule, SharedLimits
from ems.network.limits import Band, NetworkLimits


class GridRules:
    """For one plan: the steps in which each rule binds the exchange, and not its batteries."""

    def __init__(self, shared: SharedLimits, islanded: bool) -> None:
        rows = {name: len(shared.groups) + row for row, name in enumerate(shared.ruled)}
        self.in_force = rules = [] if islanded else shared.rules
        self._rows = {rule: [rows[name] for name in rule.devices] for rule in rules}
        self.on_exchange: dict[GridRule, NDArray[np.bool_]] = {}

    @property
    def are_stated(self) -> bool:
        """Otherwise a plan may break them."""
        return len(self.on_exchange) == len(self._rows)

    def turn(self, flows: Flows, tolerance_kw: float, wish: Array) -> bool:
        """Choose the sides, and say if any changed. `wish` has the sign of a trade that pays."""
        changed = False
        for rule, rows in self._rows.items():
            power, exchange = rule.way * flows.group_kw[rows], rule.way * flows.grid_p_kw
            rest = exchange + power.sum(axis=0)
            wanted = np.where(np.abs(rest) > tolerance_kw, rest < 0, rule.way * wish <= 0)
            if (before := self.on_exchange.get(rule)) is not None:
                both_hold = (exchange <= tolerance_kw) & (power.min(axis=0) >= -tolerance_kw)
                # A change that frees nothing would only cost rounds.
                frees = np.where(
                    before,
                    (exchange >= -tolerance_kw) & (rule.way * wish > 0),
                    power.min(axis=0) <= tolerance_kw,
                )
                wanted = np.where(both_hold & frees, wanted, before)
            changed |= before is None or bool(np.any(wanted != before))
            self.on_exchange[rule] = wanted
        return changed

    def narrowed(self, limits: NetworkLimits) -> NetworkLimits:
        """The limits with the sides that were chosen."""
        if not self.on_exchange:
            return limits
        grid, groups = (Band(b.low.copy(), b.high.copy()) for b in (limits.p_kw, limits.group_kw))
        for rule, on_exchange in self.on_exchange.items():
            (grid.high if rule.way > 0 else grid.low)[on_exchange] = 0.0
            for row in self._rows[rule]:
                (groups.low if rule.way > 0 else groups.high)[row, ~on_exchange] = 0.0
        return replace(limits, p_kw=grid, group_kw=groups)
