"""How far a round's answers may be from the cheapest plan, judged without seeing any cost.

Each answer is its device's best at a known marginal price, and the network's update is its own best
at the bus prices. What is still to gain is therefore bounded by two residuals: the mismatch of
power at the buses, and the disagreement between those prices times how far devices may yet move.
"""

from typing import NamedTuple

import numpy as np

from ems.horizon import Array
from ems.negotiation.methods import NetworkUpdate
from ems.network.feeder import Flows
from ems.planning.site_model import SiteModel
from ems.solving.statement import Objective

_GAP = 3e-4
"""The share of the turnover that may be left to gain."""
_REACH = 0.1
"""How far a device is taken to be from its best schedule, as a share of its size."""
_DEVICE_SHARE = 0.1
"""The devices' own costs are taken as this share of the worth of their energy."""
_IDLE = 1e-5
"""Where nothing moves, this share of what could is the turnover. Less is the solvers' noise."""


class Residuals(NamedTuple):
    """How far one round is from agreement, in power and in price."""

    primal_kw: float
    dual_per_kwh: float
    gap: float
    """What may be left to gain, as a multiple of what is tolerated."""


class StoppingRule:
    """The test of whether a negotiation has converged."""

    def __init__(
        self, site: SiteModel, sizes_kw: Array, objective: Objective, usual_price: float
    ) -> None:
        self._site, self._sizes, self._objective = site, sizes_kw, objective
        self._idle_turnover = _IDLE * usual_price * float(sizes_kw.sum() * site.hours.sum())
        self._most_at_stake = 0.0

    def measure(
        self, power: Array, marginal: Array, flows: Flows, update: NetworkUpdate
    ) -> Residuals:
        site, hours = self._site, self._site.hours
        prices = update.prices[:, site.node_of]
        mismatch = site.totals(power) - update.delivered
        disagreement = float(self._sizes @ np.abs(prices - marginal).sum(axis=0) @ hours)
        network = float((update.prices * mismatch).sum(axis=(0, 1)) @ hours)
        turnover = _DEVICE_SHARE * float(np.abs(prices * power).sum(axis=(0, 1)) @ hours)
        if self._objective is Objective.COST:
            losses = site.losses_kw(update.import_kw, update.delivered[0])
            network += site.cost(flows.grid_p_kw, flows.losses_kw)
            network -= site.cost(update.import_kw, losses)
            turnover += site.turnover(flows.grid_p_kw)
        # Where everything turns out to be free, the turnover alone would tolerate nothing.
        self._most_at_stake = max(self._most_at_stake, turnover, disagreement)
        tolerated = _GAP * max(turnover, 3e-3 * self._most_at_stake, self._idle_turnover)
        return Residuals(
            float(np.abs(mismatch).max()),
            disagreement / float(hours.sum() * max(self._sizes.sum(), 1e-9)),
            (abs(network) + _REACH * disagreement) / tolerated,
        )
