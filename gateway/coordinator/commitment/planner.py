"""Planning under a commitment: the site plans round its buildings, then asks them for the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ems.commitment.request import Request, request_for
from ems.commitment.sharing import Shares
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Link
from ems.network.limits import power_tolerance_kw
from ems.plan import NoPlan, Plan
from ems.planning.site_model import SiteModel
from gateway.coordinator.planner import Fallback
from gateway.site import Site

_LEAST_REQUEST = 10
"""In tolerances of a plan's power: anything less is the noise of the negotiation."""


@dataclass(frozen=True)
class SharedPlan(Plan):
    """A plan in which the buildings keep to what they declared, but for the agreed changes."""

    declared_kw: Mapping[str, Array] = field(default_factory=dict)
    request: Request | None = None
    shares: Shares = field(default_factory=Shares)


class Levels(Protocol):
    """The parts of such a plan, by negotiation or centrally."""

    def declare(self, horizon: Horizon, now: float) -> Mapping[str, Array]:
        """Hold each building to its thermostat's schedule, and give those schedules."""
        ...

    def release(self) -> None:
        """Let the buildings answer prices, like any other device."""
        ...

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan: ...

    def share(self, request: Request) -> Shares: ...

    def commit(self, plan: Plan, shares: Shares) -> set[str]: ...


class CommittedPlanner:
    """A planner that keeps to a commitment, with the buildings' help."""

    def __init__(self, site: Site, link: Link, make_levels: Callable[[], Levels]) -> None:
        assert site.commitment is not None
        self._terms, self.link = site.commitment, link
        # A trial has levels of its own, so that each plan still starts from the one before.
        self._levels, self._trial_levels = make_levels(), make_levels()
        buses = {name: device.bus for name, device in site.devices.items()}
        size_kw = sum(device.size_kw for device in site.devices.values())
        self._network = SiteModel(
            site.grid, site.network, buses, size_kw, site.weights, site.shared
        )

    def trial(self, outlook: GridOutlook, fallback: Fallback) -> Plan:
        """A plan that is never put in force."""
        return self._site_plan(self._trial_levels, outlook, fallback)

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        plan = self._site_plan(self._levels, outlook, fallback)
        if not (self._terms.negotiate and plan.declared_kw):
            return plan
        least_kw = _LEAST_REQUEST * power_tolerance_kw(np.array([*plan.p_kw.values()]))
        if (request := request_for(plan.grid_p_kw, outlook, self._terms, least_kw)) is None:
            return plan
        shares = self._levels.share(request)
        warnings = [
            f"{name} {fault}, so it changes nothing" for name, fault in shares.absent.items()
        ]
        plan = replace(plan, request=request, warnings=plan.warnings + warnings)
        try:
            return self._changed(plan, shares, outlook)
        except NoPlan as error:
            return replace(plan, warnings=[*plan.warnings, f"no building changes, since {error}"])

    def commit(self, plan: Plan) -> set[str]:
        return self._levels.commit(plan, plan.shares if isinstance(plan, SharedPlan) else Shares())

    def _site_plan(
        self, levels: Levels, outlook: GridOutlook, fallback: Fallback | None
    ) -> SharedPlan:
        """An island, or a limit that would break, needs all that willing buildings can do."""
        may_release = self._terms.negotiate
        if not (may_release and outlook.islanded):
            declared = levels.declare(outlook.horizon, outlook.horizon.start + outlook.elapsed_s)
            may_release &= bool(declared)
            try:
                plan = levels.plan(outlook, fallback)
            except NoPlan:
                if not may_release:
                    raise
            else:
                if plan.within_limits or not may_release:
                    return SharedPlan(**vars(plan), declared_kw=declared)
        levels.release()
        return SharedPlan(**vars(levels.plan(outlook, fallback)))

    def _changed(self, plan: SharedPlan, shares: Shares, outlook: GridOutlook) -> SharedPlan:
        """Raises NoPlan if the changes fail the power flow check."""
        if not shares.change_kw:
            return replace(plan, shares=shares)
        p_kw, q_kvar = dict(plan.p_kw), dict(plan.q_kvar)
        for name, change in shares.change_kw.items():
            taken_kw = p_kw[name].sum()
            p_kw[name] = p_kw[name] + np.pad(change, (0, outlook.horizon.steps - change.size))
            q_kvar[name] = p_kw[name] * (q_kvar[name].sum() / taken_kw if taken_kw else 0.0)
        self._network.open(outlook)
        power = np.array([[*p_kw.values()], [*q_kvar.values()]])
        checked = self._network.plan(power, self._network.tariff())
        flows = ("p_kw", "q_kvar", "grid_p_kw", "grid_q_kvar", "losses_kw", "voltage_pu")
        return replace(plan, shares=shares, **{key: getattr(checked, key) for key in flows})
