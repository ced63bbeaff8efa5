"""One plan with the series taken as known. It drives nothing and stores nothing."""

import asyncio
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from ems.grid.demand import Aims
from ems.grid.outlook import GridOutlook
from ems.negotiation.memory_link import MemoryLink
from ems.negotiation.messages import Answer, Question
from ems.plan import NoPlan, Plan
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
    link = MemoryLink({name: _AtHand(one, clock) for name, one in controllers.items()})
    if method == "central":
        if site.commitment:
            return CommittedPlanner(site, link, lambda: CentralLevels(site, link, controllers))
        return Central(site, link, controllers)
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
        plan, outlook = _in_cheapest_tiers(site, planner, controllers, outlook)
    except NoPlan as error:
        raise WorkError(f"{site.path}: no plan: {error}") from None
    if unconfirmed := planner.commit(plan):
        raise WorkError(f"the plan did not reach {', '.join(sorted(unconfirmed))}")
    result = _described(site, plan, controllers, outlook)
    for name, one in controllers.items():
        shortfalls = (
            one.device.model.shortfalls(plan.p_kw[name], one.outlook) if one.outlook else []
        )
        result["warnings"] += [f"{name} {shortfall}" for shortfall in shortfalls]
    result["warnings"] = list(dict.fromkeys(result["warnings"]))
    return result


def _in_cheapest_tiers(
    site: Site, planner: Planner, controllers: Mapping[str, Controller], outlook: GridOutlook
) -> tuple[Plan, GridOutlook]:
    """The plan, and its outlook. Each charge with tiers is tried in those that may pay, in turn."""
    if (demand := outlook.demand) is None or outlook.islanded:
        return planner.plan(outlook, None), outlook
    aims_kw = {(one.key.period, one.charge): 0.0 for one in demand.peaks if one.charge.tiers}

    def aimed(aims_kw: Aims) -> GridOutlook:
        return replace(outlook, demand=site.grid.aiming(demand, aims_kw))

    def cost(plan: Plan) -> float:
        return float(_described(site, plan, controllers, outlook)["cost"])

    latest = None
    for key in aims_kw:
        period, charge = key
        # A plan with no bound on its peak is also the best for the tier that it ends in.
        plan = planner.plan(aimed(aims_kw | {key: math.inf}), None)
        reached = charge.tier_of(demand.billed_kw(plan.grid_p_kw, charge)[period])
        top_kw, *lower_kw = (tier.up_to_kw for tier in charge.tiers[reached::-1])
        costs = {top_kw: cost(plan)}
        for top_kw in lower_kw:
            plan = planner.plan(aimed(aims_kw | {key: top_kw}), None)
            costs[top_kw] = cost(plan)
        aims_kw[key] = min(sorted(costs), key=costs.__getitem__)
        # Controllers can commit only to the plan that they were last asked about.
        latest = plan if aims_kw[key] == top_kw else None
    return latest or planner.plan(aimed(aims_kw), None), aimed(aims_kw)


def _described(
    site: Site, plan: Plan, controllers: Mapping[str, Controller], outlook: GridOutlook
) -> Result:
    result = describe_plan(site, plan, outlook)
    add_costs(
        result, site, {n: one.outlook for n, one in controllers.items() if one.outlook}, outlook
    )
    return result
