"""The prices and the binding limits that move a site's devices, now and in the plan ahead."""

from typing import NamedTuple

import numpy as np

from ems.balancing.command import Reason
from gateway.coordinator.grid_inputs import prices_at
from gateway.dashboard.wording import clock, power, price
from gateway.state.situation import Situation

_NEAR_LIMIT, _NEAR_ZERO = 0.03, 0.004
"""Shares of a limit, and of the devices' sizes together."""
_LEAST_KW = 0.1
_SCARCE = 1.2
"""An agreed price this many times the tariff's holds the price of a limit."""
_RULES = {
    Reason.VOLTAGE: "to keep the voltage within its limits",
    Reason.GRID_RULE: "to keep the rule on batteries and the grid",
    Reason.LEAST_CURRENT: "since a car takes its least current or none",
    Reason.SUN_ONLY: "to charge on the surplus of sun alone",
    Reason.NOT_INTO_CARS: "to keep the battery out of the car",
    Reason.PACED: "until it takes its next setpoint",
}


class Later(NamedTuple):
    """A step of the plan ahead."""

    at: str
    """As a sentence gives it."""
    per_kwh: float
    limit: str | None
    """What makes power scarce then, as "to keep the import within 30 kW"."""


class Pressures:
    """What a kWh is worth at the meter, and which limit binds.

    A `way` is 1 for delivering more into the site, and -1 for taking more.
    """

    def __init__(self, tick: Situation) -> None:
        self.tick = tick
        size_kw = sum(one.size_kw for one in tick.site.devices.values())
        self._slack_kw = max(_NEAR_ZERO * size_kw, _LEAST_KW)
        self._buy, self._sell = prices_at(tick.site, tick.settings, tick.now)
        self._step = step = tick.plan.horizon.step_at(tick.now) if tick.plan else None
        planned_kw = tick.plan.grid_p_kw[step] if tick.plan and step is not None else 0.0
        self._import_kw = float(planned_kw if tick.import_kw is None else tick.import_kw)

    def per_kwh(self, way: int) -> float:
        return self._buy if self._buys(self._import_kw, way) else self._sell

    def price_now(self, way: int) -> str:
        """As "power costs 0.28 now"."""
        buys, flows = self._buys(self._import_kw, way), abs(self._import_kw) > self._slack_kw
        words = (
            ("the surplus would sell for", "power sells for"),
            ("power would cost", "power costs"),
        )
        return f"{words[buys][flows]} {price(self.per_kwh(way))} now"

    def limit(self, name: str, way: int) -> str | None:
        """The site's limit that made a device deliver, or take, as much as it does."""
        tick, limits, reason = self.tick, self.tick.limits, self.reason(name)
        if reason is Reason.ISLAND:
            return "to balance the island"
        if reason is Reason.SETPOINT and (kw := limits.setpoint_kw) is not None:
            return f"to meet the operator's {'import' if kw > 0 else 'export'} of {power(abs(kw))}"
        if way > 0 and reason is Reason.IMPORT_LIMIT:
            return f"to keep the import within {power(limits.import_kw)}"
        if way > 0 and reason is Reason.PEAK:
            return "to hold down the month's peak"
        if way < 0 and reason is Reason.EXPORT_LIMIT:
            is_capped = limits.export_kw != tick.site.grid.export_limit_kw
            whose = "the operator's " if is_capped else ""
            return f"to keep the export within {whose}{power(limits.export_kw)}"
        return None

    def local_limit(self, name: str) -> str | None:
        """The rule that left a device no room for more of what it does."""
        if (reason := self.reason(name)) is Reason.SHARED_LIMIT:
            return f"to keep {self.tick.commands[name].limit} within its limit"
        return reason and _RULES.get(reason)

    def reason(self, name: str) -> Reason | None:
        return command.reason if (command := self.tick.commands.get(name)) else None

    def is_congested(self, name: str) -> bool:
        """Power is worth nothing at its bus, though it is at the grid's."""
        plan, step = self.tick.plan, self._step
        if not (plan and self.tick.site.network and step is not None and name in plan.price_p):
            return False
        return bool(plan.price_p[name][step] < 0.1 * plan.price[step])

    def next_run(self, name: str, way: int, least_kw: float) -> list[Later]:
        """The steps of its next spell of delivering, or of taking, in the plan."""
        plan, step = self.tick.plan, self._step
        if plan is None or step is None or name not in plan.p_kw:
            return []
        steps = step + 1 + np.flatnonzero(way * plan.p_kw[name][step + 1 :] > least_kw)
        unbroken = steps[steps - np.arange(steps.size) == steps[:1]]
        return [self._later(int(one), way) for one in unbroken]

    def dearest(self) -> Later | None:
        """The step ahead with the highest buying price."""
        outlook, step = self.tick.outlook, self._step
        if outlook is None or step is None or not (ahead := outlook.buy_price[step + 1 :]).size:
            return None
        found = step + 1 + int(ahead.argmax())
        return self._later(found, 1)._replace(per_kwh=float(outlook.buy_price[found]))

    def _later(self, step: int, way: int) -> Later:
        tick, plan, outlook, site = self.tick, self.tick.plan, self.tick.outlook, self.tick.site
        assert plan and outlook
        import_kw, buy, limit = float(plan.grid_p_kw[step]), float(outlook.buy_price[step]), None
        if way > 0 and plan.price[step] > _SCARCE * site.weights.purchase * abs(buy):
            if self._reaches(import_kw, most_kw := float(outlook.import_limit_kw[step])):
                limit = f"to keep the import within {power(most_kw)}"
            elif site.grid.demand_charges:
                limit = "to hold down the month's peak"
        per_kwh = buy if self._buys(import_kw, way) else float(outlook.sell_price[step])
        return Later(clock(float(plan.horizon.edges[step]), tick.now, site.zone), per_kwh, limit)

    def _buys(self, import_kw: float, way: int) -> bool:
        """With no exchange, what delivers spares a purchase, and what takes forgoes a sale."""
        return import_kw > 0 if abs(import_kw) > self._slack_kw else way > 0

    def _reaches(self, kw: float, limit_kw: float) -> bool:
        return kw >= limit_kw * (1 - _NEAR_LIMIT) - self._slack_kw
