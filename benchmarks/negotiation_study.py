"""A site with its series taken as known, and the planners that the benchmark runs on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ems.devices.inputs import Moment, Outlook
from ems.horizon import Array
from ems.negotiation.memory_link import MemoryLink
from ems.negotiation.negotiator import Member, Negotiator
from ems.negotiation.responder import Responder
from ems.plan import Plan
from ems.planning.central import CentralPlanner, Placed
from ems.planning.site_model import SiteModel
from gateway.site import load_site


class Study:
    def __init__(self, source: str) -> None:
        self.site = site = load_site(source)
        assert site.default_start is not None
        self.now = site.default_start
        self.placed = {
            name: Placed(site.owned[name].model, device.bus, device.size_kw)
            for name, device in site.devices.items()
        }
        self._states = {name: one.device.initial_state() for name, one in self.placed.items()}
        self._recent_kw: tuple[float, ...] = ()
        self._central = CentralPlanner(site.grid, site.network, self.placed, site.weights)
        self._look_ahead()

    def follow(self, plan: Plan) -> None:
        """Hold the plan's first step."""
        for name, outlook in self.outlooks.items():
            series = {key: values[0] for key, values in outlook.series.items()}
            moment = Moment(self.now, self.site.step_s, self.site.zone, series)
            device = self.placed[name].device
            self._states[name] = device.advance(outlook.state, plan.p_kw[name][0], moment)
        self._recent_kw = (*self._recent_kw[-1:], plan.grid_p_kw[0])
        self.now += self.site.step_s
        self._look_ahead()

    def negotiation(self, damping: float = 0.0) -> Callable[[], Plan]:
        """New controllers and a new coordinator, as a function that plans and commits."""
        site = self.site
        link = MemoryLink(
            {
                name: Responder(device, size_kw, 1.0, partial(self._outlook, name), damping)
                for name, (device, _, size_kw) in self.placed.items()
            }
        )
        members = {name: Member(one.bus, one.size_kw) for name, one in self.placed.items()}
        negotiator = Negotiator(site.grid, site.network, members, site.weights)

        def plan() -> Plan:
            agreed = negotiator.negotiate(link, self.grid_outlook)
            unconfirmed = negotiator.commit(link, agreed)
            assert not unconfirmed
            return agreed

        return plan

    def central(self) -> Array:
        return self.power(self._central.plan(self.outlooks, self.grid_outlook))

    def site_model(self) -> SiteModel:
        site, buses = self.site, {name: one.bus for name, one in self.placed.items()}
        size_kw = sum(one.size_kw for one in self.placed.values())
        model = SiteModel(site.grid, site.network, buses, size_kw, site.weights)
        model.open(self.grid_outlook)
        return model

    @staticmethod
    def power(plan: Plan) -> Array:
        return np.array([list(plan.p_kw.values()), list(plan.q_kvar.values())])

    def gap(self, power: Array, best: Array) -> float:
        """How much more than `best` these schedules cost, as a share of its turnover."""
        (cost, _), (least, turnover) = self._cost(power), self._cost(best)
        return (cost - least) / turnover

    def _cost(self, power: Array) -> tuple[float, float]:
        model = self.site_model()
        flows = model.flows(power)
        own = [
            one.device.cost(p_kw, self.outlooks[name])
            for (name, one), p_kw in zip(self.placed.items(), power[0], strict=True)
        ]
        shared = model.cost(flows.grid_p_kw, flows.losses_kw)
        return sum(own) + shared, sum(map(abs, own)) + model.turnover(flows.grid_p_kw)

    def _outlook(self, name: str, *_: float) -> Outlook:
        return self.outlooks[name]

    def _look_ahead(self) -> None:
        site, horizon = self.site, self.site.horizon(self.now)
        self.outlooks = {
            name: Outlook(
                horizon,
                self._states[name],
                {key: series.means(horizon.edges) for key, series in owned.series.items()},
            )
            for name, owned in site.owned.items()
        }
        price = site.prices["buy_price"].means(horizon.edges)
        self.grid_outlook = replace(site.grid.outlook(horizon, price), recent_kw=self._recent_kw)
