"""The central solve as a planner. It sees every device's costs, so it serves studies alone."""

from collections.abc import Mapping

from ems.grid.outlook import GridOutlook
from ems.negotiation.messages import Link
from ems.plan import Plan
from ems.planning.central import CentralPlanner, Placed
from gateway.controller.core import Controller
from gateway.coordinator.plan_record import schedule_of
from gateway.coordinator.planner import Fallback
from gateway.site import Site


class Central:
    """The planner that solves centrally, and hands each controller its schedule."""

    def __init__(self, site: Site, link: Link, controllers: Mapping[str, Controller]) -> None:
        placed = {
            name: Placed(site.owned[name].model, device.bus, device.size_kw)
            for name, device in site.devices.items()
        }
        self._planner = CentralPlanner(site.grid, site.network, placed, site.weights, site.shared)
        self._controllers, self.link = controllers, link
        self._now = 0.0

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        self._now = now = outlook.horizon.start + outlook.elapsed_s
        for controller in self._controllers.values():
            controller.note_mode(outlook.islanded)
        outlooks = {
            name: controller.look_ahead(outlook.horizon, now)
            for name, controller in self._controllers.items()
        }
        return self._planner.plan(outlooks, outlook, best_effort=fallback is not None)

    def commit(self, plan: Plan) -> set[str]:
        for name, controller in self._controllers.items():
            controller.put_in_force(schedule_of(plan, name), self._now)
        return set()
