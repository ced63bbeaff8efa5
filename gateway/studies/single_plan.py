"""One plan with the series taken as known. It drives nothing and stores nothing."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from ems.grid.outlook import GridOutlook
from ems.negotiation.memory_link import MemoryLink
from ems.negotiation.messages import Answer, Question
from ems.plan import NoPlan
from gateway.controller.core import Controller
from gateway.coordinator.commitment.negotiated import negotiating_planner
from gateway.coordinator.commitment.planner import CommittedPlanner
from gateway.coordinator.grid_inputs import grid_outlook
from gateway.coordinator.planner import Planner, TimeBudget
from gateway.errors import WorkError
from gateway.iec61850.security.access import Access
from gateway.results import Result, add_costs, describe_plan
from gateway.site import Site
from gateway.site.tables import FREE_PORT
from gateway.state.operator_settings import Settings
from gateway.state.store import Store
from gateway.studies.central import Central
from gateway.studies.commitment_central import CentralLevels

PlanMethod: TypeAlias = Literal["admm", "pcpm", "central"]

_DEADLINE_S = 120.0


@dataclass(frozen=True)
class _AtHand:
    controller: Controller
    clock: Callable[[], float]

    def answer(self, question: Question) -> Answer:
        return self.controller.answer(question, self.clock())


def planner_in_memory(
    site: Site,
    controllers: Mapping[str, Controller],
    method: PlanMethod,
    clock: Callable[[], float],
    budget: TimeBudget,
) -> Planner:
    if method == "central":
        if site.commitment:
            return CommittedPlanner(site, lambda: CentralLevels(site, controllers))
        return Central(site, controllers)
    link = MemoryLink({name: _AtHand(one, clock) for name, one in controllers.items()})
    return negotiating_planner(site.public(), link, method, budget)


def on_loopback(site: Site) -> Site:
    """The site on free loopback ports, away from the real one's addresses and stored state."""
    devices = {name: replace(device, ied=FREE_PORT) for name, device in site.devices.items()}
    return replace(
        site, devices=devices, ied=FREE_PORT, http=FREE_PORT, access=Access(), state_dir=None
    )


def plan_once(
    site: Site, start: float, method: PlanMethod, over_mms: bool, budget: TimeBudget
) -> Result:
    owned = {n: replace(one, field=None, forecast="series") for n, one in site.owned.items()}
    site = replace(site, owned=owned, origin=start)
    outlook, _ = grid_outlook(site, Settings(), site.horizon(start), start)
    if over_mms and method != "central":
        return asyncio.run(_over_mms(on_loopback(site), outlook, method, budget))
    controllers = {name: Controller(site, one, Store(None), start) for name, one in owned.items()}
    planner = planner_in_memory(site, controllers, method, lambda: start, budget)
    return _plan(site, planner, controllers, outlook)


async def _over_mms(
    site: Site, outlook: GridOutlook, method: Literal["admm", "pcpm"], budget: TimeBudget
) -> Result:
    # Imported here, so that a plan in memory loads neither libiec61850 nor the web server.
    from gateway.iec61850.clients.link import MmsLink
    from gateway.runtime.host import Host
    from gateway.site.specs import coordinator_spec

    async with Host(site, None, lambda: outlook.horizon.start) as host:
        link = MmsLink(site.access, _DEADLINE_S)
        try:
            for spec in coordinator_spec(site).controllers:
                link.add(spec, host.controllers[spec.name].ied.address)
            await asyncio.to_thread(link.require_connected, _DEADLINE_S)
            controllers = {name: one.controller for name, one in host.controllers.items()}
            planner = negotiating_planner(site.public(), link, method, budget)
            return await asyncio.to_thread(_plan, site, planner, controllers, outlook)
        finally:
            link.close()


def _plan(
    site: Site, planner: Planner, controllers: Mapping[str, Controller], outlook: GridOutlook
) -> Result:
    try:
        plan = planner.plan(outlook, None)
    except NoPlan as error:
        raise WorkError(f"{site.path}: no plan: {error}") from None
    if unconfirmed := planner.commit(plan):
        raise WorkError(f"the plan did not reach {', '.join(sorted(unconfirmed))}")
    result = describe_plan(site, plan, outlook)
    outlooks = {name: one.outlook for name, one in controllers.items() if one.outlook}
    add_costs(result, site, outlooks, outlook)
    for name, own in outlooks.items():
        shortfalls = site.owned[name].model.shortfalls(plan.p_kw[name], own)
        result["warnings"] += [f"{name} {shortfall}" for shortfall in shortfalls]
    result["warnings"] = list(dict.fromkeys(result["warnings"]))
    return result
