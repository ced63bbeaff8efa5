"""Both levels of a committed plan, solved centrally. It serves studies alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ems.commitment.central import share_centrally
from ems.commitment.request import Request
from ems.commitment.sharing import Shares
from ems.devices.load import Load
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Ask, Link, PriceQuestion, Remark
from ems.plan import Plan
from ems.planning.central import CentralPlanner, Placed
from gateway.controller.core import Controller
from gateway.coordinator.plan_record import schedule_of
from gateway.coordinator.planner import Fallback
from gateway.site import Site
from gateway.studies.central import Central


class CentralLevels:
    """The site's plan and the buildings' shares, both solved centrally."""

    def __init__(self, site: Site, link: Link, controllers: Mapping[str, Controller]) -> None:
        self._site, self._controllers = site, controllers
        self._released = Central(site, link, controllers)
        self._planners: dict[frozenset[str], CentralPlanner] = {}
        self._declared: dict[str, Array] = {}
        self._now = 0.0

    def declare(self, horizon: Horizon, now: float) -> Mapping[str, Array]:
        nothing = np.zeros(horizon.steps)
        question = PriceQuestion(Ask.DECLARE, 1, horizon.start, horizon.step_s, nothing, nothing)
        answers = {name: one.answer(question, now) for name, one in self._controllers.items()}
        self._declared = {
            n: one.p_kw for n, one in answers.items() if Remark.FLEXIBLE in one.remark
        }
        return self._declared

    def release(self) -> None:
        self._declared = {}

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        self._now = outlook.horizon.start + outlook.elapsed_s
        if not self._declared:
            return self._released.plan(outlook, fallback)
        outlooks = {
            name: controller.look_ahead(outlook.horizon, self._now)
            for name, controller in self._controllers.items()
        }
        for name, p_kw in self._declared.items():
            outlooks[name] = replace(outlooks[name], series={"demand_kw": -p_kw})
        return self._planner().plan(outlooks, outlook, best_effort=fallback is not None)

    def share(self, request: Request) -> Shares:
        assert self._site.commitment is not None
        models = {n: self._controllers[n].participant.model_for(request) for n in self._declared}
        return Shares(
            share_centrally(request, models, self._declared, self._site.commitment.weights)
        )

    def commit(self, plan: Plan, shares: Shares) -> set[str]:
        for name, controller in self._controllers.items():
            controller.put_in_force(schedule_of(plan, name), self._now)
        return set()

    def _planner(self) -> CentralPlanner:
        """In which each building that has declared is a load with that demand."""
        site, held = self._site, frozenset(self._declared)
        if held not in self._planners:
            placed = {}
            for name, device in site.devices.items():
                model = site.owned[name].model
                if name in held:
                    factor = 1.0 if model.rating_kva else model.power_factor
                    model = Load(kind="load", power_factor=factor)
                placed[name] = Placed(model, device.bus, device.size_kw)
            self._planners[held] = CentralPlanner(
                site.grid, site.network, placed, site.weights, site.shared
            )
        return self._planners[held]
