"""The yardstick: ADMM at a fixed penalty, with a parametrised `problem.solve()` in every round.

It has two advantages that no real negotiation has. Its penalty is the best of those tried, and
it stops as soon as its plan is within 0.1% of an optimum that it is told, at no charge in time.
"""

from collections.abc import Iterator, Mapping

import cvxpy as cp
import numpy as np

from ems.devices.base import Device
from ems.devices.inputs import Outlook
from ems.horizon import Array
from ems.planning.central import Placed
from ems.planning.site_model import SiteModel
from ems.solving.statement import Figures, Objective, Statement


class _Prox:
    """Minimises a statement plus ½·penalty·(power − wish)² an hour."""

    def __init__(self, stated: Statement, power: cp.Expression, weight: Array) -> None:
        self._power, self._weight, self._pull = power, weight, cp.Parameter(power.shape)
        cost = stated.cost + cp.sum(cp.multiply(weight / 2, cp.square(power)))
        self._problem = cp.Problem(
            cp.Minimize(cost - cp.sum(cp.multiply(self._pull, power))),
            [*stated.constraints, *(goal >= 0 for goal in stated.goals)],
        )

    def solve(self, wish: Array) -> Array:
        self._pull.value = self._weight * wish
        self._problem.solve(solver=cp.CLARABEL)
        return np.asarray(self._power.value)


def _constants(figures: Figures) -> dict[str, cp.Expression]:
    return {name: cp.Constant(value) for name, value in figures.items()}


def _device(device: Device, outlook: Outlook, parts: int, penalty: float) -> _Prox:
    steps = outlook.horizon.steps
    p = cp.Variable(steps)
    stated = device.statement(p, _constants(device.figures(outlook)))
    q = device.kvar_per_kw * p
    if device.rating_kva and parts == 2:
        q = cp.Variable(steps)
        stated.constraints.append(cp.SOC(np.full(steps, device.rating_kva), cp.vstack([p, q])))
    return _Prox(stated, cp.vstack([p, q][:parts]), np.tile(penalty * outlook.hours, (parts, 1)))


def _network(site: SiteModel, bus_penalty: Array, occupied: Array) -> _Prox:
    steps = site.hours.size
    stated = site.statement(steps, _constants(site.figures(Objective.COST)))
    named = {v.name(): v for limit in stated.constraints for v in limit.variables()}
    power = cp.vstack([named[name] for name in "pq"[: site.parts]])
    if not occupied.all():
        stated.constraints.append(power[:, np.flatnonzero(np.repeat(occupied == 0, steps))] == 0)
    weight = np.outer(bus_penalty, site.hours).ravel()
    return _Prox(stated, power, np.tile(weight, (site.parts, 1)))


def rounds(
    site: SiteModel, placed: Mapping[str, Placed], outlooks: Mapping[str, Outlook], rho: float
) -> Iterator[Array]:
    """Each round's answers, by part, device and step. A penalty is `rho` over a size."""
    penalty = rho / np.array([[one.size_kw] for one in placed.values()])
    devices = [
        _device(one.device, outlooks[name], site.parts, penalty_weights)
        for (name, one), penalty_weights in zip(placed.items(), penalty[:, 0], strict=True)
    ]
    give = site.feeder.gather @ (1 / penalty)
    bus_penalty = 1 / np.where(give > 0, give, give.max())
    network = _network(site, bus_penalty, give[:, 0])
    wishes = site.tariff()[:, site.node_of] / penalty
    while True:
        power = np.stack([one.solve(wishes[:, n]) for n, one in enumerate(devices)], axis=1)
        yield power
        wish = site.totals(2 * power - wishes)
        delivered = network.solve(wish.reshape(site.parts, -1)).reshape(wish.shape)
        wishes = power + (bus_penalty * (delivered - wish))[:, site.node_of] / penalty
