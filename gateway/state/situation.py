"""What the coordinator knows of its site in one tick."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ems.balancing.command import Command
from ems.balancing.safe_range import SafeRange
from ems.balancing.snapshot import Limits
from ems.grid.outlook import GridOutlook
from ems.plan import Plan
from gateway.site import Site
from gateway.state.operator_settings import Settings
from gateway.state.status import Status


@dataclass(frozen=True)
class Situation:
    """One tick, as the history records it and the page explains it."""

    now: float
    site: Site
    settings: Settings
    limits: Limits
    grid: Status
    devices: Mapping[str, Status | None]
    """None is a controller out of reach."""
    import_kw: float | None
    """As it is billed: by the meter, or with none by the devices' powers."""
    p_kw: Mapping[str, float]
    """Those that are known. Unmetered devices share what the meter leaves unexplained."""
    plan: Plan | None = None
    outlook: GridOutlook | None = None
    """What that plan assumed."""
    commands: Mapping[str, Command] = field(default_factory=dict)
    """What each device was told in this tick, and why."""
    distrusts_meter: bool = False
    meter_delay_s: float | None = None
    """How late the meter that steers shows a move, once that is learnt."""
    safe_ranges: Mapping[str, SafeRange] = field(default_factory=dict)

    @property
    def is_only_read(self) -> bool:
        """No device in reach is being driven."""
        with_field = [one for one in self.devices.values() if one and one.has_field]
        return bool(with_field) and all(one.is_only_read for one in with_field)
