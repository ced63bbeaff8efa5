"""The alarms that the coordinator raises about its controllers, its plans and safe mode."""

from collections.abc import Container, Mapping
from dataclasses import replace

from ems.plan import Plan
from gateway.coordinator.in_force import InForce
from gateway.site import Site
from gateway.state.alarms import GRID, Alarm, Cause
from gateway.state.caps import is_limit
from gateway.state.operator_settings import Settings
from gateway.state.status import Status
from gateway.state.store import Store

STARTING_S = 10.0
"""How long the parties may take to find each other and their devices."""
_OVERDUE_STEPS = 2
_UNSEEN = (Cause.OUT_OF_REACH, Cause.NO_READING)


def device_alarms(
    devices: Mapping[str, Status | None], reasons: Mapping[str, str], starting: Container[str]
) -> list[Alarm]:
    """Each controller's own, and those for the ones out of reach. `reasons` says why they are.

    Those that are `starting` may be unseen for now.
    """
    found, driven, lost = [], 0, 0
    for name, status in devices.items():
        if status is None:
            reason = f": {reasons[name]}" if reasons.get(name) else ""
            own = [Alarm(Cause.OUT_OF_REACH, f"its controller is out of reach{reason}", name)]
        else:
            own = [replace(alarm, source=name) for alarm in status.alarms]
        driven += status is None or status.has_field
        lost += any(alarm.cause in _UNSEEN for alarm in own)
        found += [alarm for alarm in own if not (name in starting and alarm.cause in _UNSEEN)]
    if lost and lost == driven:
        cause = Cause.STARTING if any(name in starting for name in devices) else Cause.NO_DEVICE
        found.append(Alarm(cause, "No device can be reached."))
    return found


def safe_mode_alarms(site: Site, settings: Settings) -> list[Alarm]:
    if (cap := settings.safe_cap_in_force(site.operator)) is None:
        return []
    kw = cap.kw_under(site.grid.export_limit_kw)
    effect = f"so the export is capped at {kw:g} kW" if is_limit(kw) else "and safe mode has no cap"
    text = f"the operator's connection was lost, {effect}. This clears when an operator sets a cap"
    return [Alarm(Cause.SAFE_MODE, text, GRID)]


def store_alarms(store: Store, settings: Settings | None) -> list[Alarm]:
    """What became of an operator's settings at the start. `settings` is None if they are lost."""
    if settings is None:
        text = (
            "the operator's settings are lost: any export cap, safe mode, import or export limit, "
            "schedule, price, commitment or island mode. Only the site file's limits hold; have "
            "the operator set them again, and restart to clear this"
        )
    elif store.began_afresh and (names := settings.names()):
        text = f"the operator's settings are back from the spare copy: {', '.join(names)}"
    else:
        return []
    return [Alarm(Cause.STORAGE, text)]


def plan_warnings(plan: Plan, devices: Mapping[str, Status | None]) -> list[Alarm]:
    """A controller that was absent for a reason which has its own alarm is not told of twice."""
    told = {
        text
        for name, text in plan.absences.items()
        if not (status := devices.get(name)) or status.alarms
    }
    texts = (text for text in plan.warnings if text not in told)
    return [Alarm(Cause.PLAN_WARNING, text) for text in texts]


def plan_alarms(
    now: float, step_s: float, in_force: InForce | None, failure: str | None, waited_s: float
) -> list[Alarm]:
    """`waited_s` is the time since the start."""
    behind_steps = (now - in_force.plan.horizon.start if in_force else waited_s) / step_s
    if failure:
        return [Alarm(Cause.NO_PLAN, f"The last attempt to plan failed: {failure}")]
    if behind_steps >= _OVERDUE_STEPS:
        return [Alarm(Cause.NO_PLAN, f"There has been no new plan for {_OVERDUE_STEPS} steps.")]
    if behind_steps < -_OVERDUE_STEPS:
        return [Alarm(Cause.NO_PLAN, "The clock has gone back since the last plan.")]
    return [] if in_force else [Alarm(Cause.STARTING, "There is no plan yet.")]
