"""How the coordinator comes by a plan."""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.negotiation.messages import Link
from ems.negotiation.negotiator import Member, Negotiator
from ems.plan import Plan
from gateway.site import Site

Fallback: TypeAlias = Callable[[str], tuple[Array, Array]]
"""The active and reactive schedule at which to count a controller that does not answer."""


class StoppingError(Exception):
    """The service is shutting down, so the negotiation ends with nothing to commit."""


class Planner(Protocol):
    """A way to make plans and to put them in force."""

    link: Link
    """Its way to the controllers."""

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        """Raises `NoPlan`. With a fallback it is part of a loop, and does the best it can."""
        ...

    def commit(self, plan: Plan) -> set[str]:
        """Put a plan in force, and return the devices that did not confirm it."""
        ...


@dataclass
class TimeBudget:
    """What may end a negotiation early, and who watches it."""

    seconds: float | None = None
    stopping: Callable[[], bool] = lambda: False
    on_round: Callable[[int, float, float], None] | None = None


class Negotiation:
    """The planner that negotiates over a link, within a time budget."""

    def __init__(
        self, site: Site, link: Link, method: Literal["admm", "pcpm"], budget: TimeBudget
    ) -> None:
        members = {name: Member(one.bus, one.size_kw) for name, one in site.devices.items()}
        # An answer that was under way when the last coordinator died must match no round of ours.
        first_round = 1 + secrets.randbelow(2**30)
        self._negotiator = Negotiator(
            site.grid, site.network, members, site.weights, method, first_round, site.shared
        )
        self.link, self._budget = link, budget

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        budget, began = self._budget, time.monotonic()

        def time_used() -> float:
            if budget.stopping():
                raise StoppingError
            if budget.seconds is None:
                return 0.0
            return (time.monotonic() - began) / max(budget.seconds, 1e-9)

        return self._negotiator.negotiate(
            self.link, outlook, fallback, time_used, budget.on_round, fallback is not None
        )

    def commit(self, plan: Plan) -> set[str]:
        return self._negotiator.commit(self.link, plan)
