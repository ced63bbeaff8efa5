"""The reference: every device and the network in one problem, with all costs in one place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ems.devices.base import Device
from ems.devices.inputs import Outlook
from ems.grid.connection import Grid
from ems.grid.outlook import GridOutlook
from ems.network.groups import SharedLimits
from ems.network.topology import Network
from ems.plan import NoPlan, Plan
from ems.planning.device_model import DeviceModel
from ems.planning.joint import JointProblem
from ems.planning.model import Model
from ems.planning.site_model import SiteModel
from ems.planning.unit_commitment import UnitCommitment
from ems.planning.weights import Weights
from ems.solving.statement import Objective, working_sizes


class Placed(NamedTuple):
    """A device with its bus and its size."""

    device: Device
    bus: str | None
    size_kw: float


class CentralPlanner:
    """A planner that solves the whole site as one problem.

    Keep one for a closed loop: its models compile on the first plan only.
    """

    def __init__(
        self,
        grid: Grid,
        network: Network | None,
        devices: Mapping[str, Placed],
        weights: Weights,
        shared: SharedLimits | None = None,
    ) -> None:
        self._devices, self._weights = devices, weights
        self._sizes = working_sizes([placed.size_kw for placed in devices.values()])
        buses = {name: placed.bus for name, placed in devices.items()}
        size_kw = float(self._sizes.sum()) or 1.0
        self._site = SiteModel(grid, network, buses, size_kw, weights, shared)
        self._commitment = UnitCommitment(is_thorough=True)

    def plan(
        self, outlooks: Mapping[str, Outlook], grid_outlook: GridOutlook, best_effort: bool = False
    ) -> Plan:
        """Raises NoPlan if the site's limits cannot hold, unless a best effort is asked for.

        The plan's warnings include each device's shortfalls, after its name.
        """
        self._site.open(grid_outlook)
        outlooks = {
            n: replace(one, is_loop=grid_outlook.is_loop, islanded=grid_outlook.islanded)
            for n, one in outlooks.items()
        }
        models: list[Model] = [
            DeviceModel(device, outlooks[name], size, self._weights.of(device))
            for (name, (device, *_)), size in zip(self._devices.items(), self._sizes, strict=True)
        ]
        joint = JointProblem(self._site, models)
        found, doubt = None, ""
        if any(model.is_open for model in models) or self._site.export_premium.any():
            solution, is_complete, doubt = self._commitment.commit(joint)
            found = solution if is_complete else None
        try:
            found = found or joint.settle(Objective.COST) or joint.rescue(best_effort)
        except NoPlan as error:
            raise error.doubted(doubt) from None
        plan = self._site.plan(found.power, found.prices)
        shortfalls = [
            f"{name} {shortfall}"
            for name, placed in self._devices.items()
            for shortfall in placed.device.shortfalls(plan.p_kw[name], outlooks[name])
        ]
        return replace(plan, warnings=plan.warnings + shortfalls)
