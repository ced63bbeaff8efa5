"""How the coordinator turns one round's answers into the next round's prices.

Powers and prices are arrays by part (active, reactive), then device or bus, then step.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ems.horizon import Array, Horizon
from ems.negotiation.anderson import Anderson
from ems.network.feeder import Flows
from ems.plan import NoPlan
from ems.planning.site_model import SiteModel
from ems.solving.solver import Solver
from ems.solving.statement import Objective

_EMPTY_BUS = 1e-5


@dataclass(frozen=True)
class Iterate:
    """Where a negotiation stands: enough to take it up again, on this horizon or a later one."""

    horizon: Horizon
    power: Array
    prices: Array
    tariff: Array
    penalty: Array

    def moved_to(self, site: SiteModel) -> Self | None:
        """The same schedules at the same times. New steps copy the last, at their own tariff."""
        horizon, tariff = site.outlook.horizon, site.tariff()
        steps, covered = horizon.steps_in(self.horizon)
        if not covered.any():
            return None
        prices = self.prices[..., steps] + tariff - self.tariff[..., steps]
        return replace(
            self, horizon=horizon, power=self.power[..., steps], prices=prices, tariff=tariff
        )


@dataclass(frozen=True)
class NetworkUpdate:
    """The network's side of a round: ADMM's z-update, with the prices that go with it."""

    delivered: Array
    """What it would have the devices deliver at each bus."""
    import_kw: Array
    prices: Array
    """The prices at which that is its own best choice."""


class Method(ABC):
    """A rule for updating prices between rounds.

    Each round asks for the best schedules at `prices`, held by `penalty` to `centre`.
    """

    usual_rounds: int
    """About how many it takes from a cold start. TimeBudget is counted in these."""

    def __init__(self, site: SiteModel, objective: Objective, start: Iterate) -> None:
        self._site, self._objective = site, objective
        self._solver, self._loaded = Solver(), False
        self.centre, self.prices = start.power, start.prices
        self.set_penalty(start.penalty)

    def set_penalty(self, penalty: Array) -> None:
        self.penalty = penalty[..., None]
        give = self._site.totals(1 / self.penalty)
        # A bus with no device gets a price too, as if it had one that hardly moves.
        self._spare = (give == 0) * _EMPTY_BUS * (give.sum(axis=1, keepdims=True) + 1e-9)
        self._bus_penalty = 1 / (give + self._spare)

    def restart(self) -> None:
        """The problem has changed, so what was learnt about it no longer holds."""
        self._loaded = False

    def offers(self) -> Array:
        """What each device would be asked if its last answer were zero."""
        return self.prices[:, self._site.node_of] + self.penalty * self.centre

    def iterate(self, power: Array, update: NetworkUpdate) -> Iterate:
        horizon, tariff = self._site.outlook.horizon, self._site.tariff()
        return Iterate(horizon, power, update.prices, tariff, self.penalty[..., 0])

    @abstractmethod
    def update_network(self, power: Array, marginal: Array, flows: Flows) -> NetworkUpdate:
        """Answer the devices' `power`, which is their best at the prices `marginal`."""

    @abstractmethod
    def advance(self, power: Array, update: NetworkUpdate, penalty: Array | None) -> None:
        """Set the next round's terms, with a new penalty if one is given."""

    def _nearest(self, target: Array, flows: Flows) -> NetworkUpdate:
        """The network's best power at each bus, at a penalty for leaving `target`."""
        site = self._site
        if site.feeder.lines or not self._loaded:
            problem = site.problem(self._objective, (flows, self.prices))
            self._solver.load(problem, site.delivered(problem))
            self._loaded = True
        curvature = self._bus_penalty * site.hours
        found = self._solver.solve((-curvature * target).ravel(), curvature.ravel())
        if found is None:
            raise NoPlan("the solver failed on the network; check the site for extreme values")
        delivered = np.stack([found[name] for name in "pq"[: site.parts]]).reshape(target.shape)
        return NetworkUpdate(delivered, found["import"], self._bus_penalty * (delivered - target))


class Admm(Method):
    """The alternating direction method of multipliers, with Anderson acceleration."""

    usual_rounds = 40

    def set_penalty(self, penalty: Array) -> None:
        super().set_penalty(penalty)
        self._anderson = Anderson()

    def restart(self) -> None:
        super().restart()
        self._anderson = Anderson()

    def update_network(self, power: Array, marginal: Array, flows: Flows) -> NetworkUpdate:
        target = self._site.totals(power - marginal / self.penalty) - self._spare * self.prices
        return self._nearest(target, flows)

    def advance(self, power: Array, update: NetworkUpdate, penalty: Array | None) -> None:
        if penalty is not None:
            self.set_penalty(penalty)
            self.centre, self.prices = power, update.prices
            return
        root, node_of = np.sqrt(self.penalty), self._site.node_of
        before = self.offers() / root
        after = update.prices[:, node_of] / root + root * power
        point = self._anderson.next(before.ravel(), after.ravel()).reshape(power.shape)
        self.prices = update.prices
        self.centre = power + (point - after) / root


class Pcpm(Method):
    """The predictor-corrector proximal multiplier method of Chen and Teboulle, as Shi uses it.

    The network does not wait for the devices: both answer the same predicted prices.
    """

    usual_rounds = 120
    _STEP = 0.45

    def __init__(self, site: SiteModel, objective: Objective, start: Iterate) -> None:
        super().__init__(site, objective, start)
        self._delivered, self._corrected = site.totals(start.power), start.prices

    def update_network(self, power: Array, marginal: Array, flows: Flows) -> NetworkUpdate:
        return self._nearest(self._delivered - self.prices / self._bus_penalty, flows)

    def advance(self, power: Array, update: NetworkUpdate, penalty: Array | None) -> None:
        mismatch = update.delivered - self._site.totals(power)
        self._corrected = self._corrected + self._STEP * self._bus_penalty * mismatch
        if penalty is not None:
            self.set_penalty(penalty)
        self.prices = self._corrected + self._STEP * self._bus_penalty * mismatch
        self.centre, self._delivered = power, update.delivered


METHODS: dict[str, type[Method]] = {"admm": Admm, "pcpm": Pcpm}
