"""Finding a device in a SunSpec chain, and what it can measure and be told."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from device_adapters.driver import rated_kw
from device_adapters.interface import FieldError, Limits, Role
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.sunspec.chain import Member, discover
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.controls import ACTIVE, POINTS, Control, ControlPoint
from device_adapters.sunspec.measurements import Measurements, power_blocks
from device_adapters.sunspec.models import Snapshot
from device_adapters.sunspec.nameplate import Nameplate, read_nameplate

_SURVEY_EVERY_S = 600.0  # percentages refer to ratings, which an installer can change


class ControlPoints:
    """A device's controls at one moment. Each model is read once."""

    def __init__(
        self, member: Member, nameplate: Nameplate, least_percent: float | None = None
    ) -> None:
        self._member, self._least_percent = member, least_percent
        self._nameplate = nameplate
        self._found: dict[int, Snapshot] = {}

    async def of(self, control: Control) -> ControlPoint:
        model_id = control.model_id
        if model_id not in self._found:
            self._found[model_id] = await self._member.read(model_id, *POINTS[model_id])
        return ControlPoint(control, self._found[model_id], self._nameplate, self._least_percent)

    async def best(self, controls: Sequence[Control]) -> ControlPoint | None:
        for control in controls:
            if (point := await self.of(control)).is_usable:
                return point
        return None


@dataclass
class Survey:
    """One member of a chain, with the ratings, measurements and control that it was found with."""

    member: Member
    nameplate: Nameplate
    measurements: Measurements
    active: ControlPoint | None
    lacks_rating: bool
    """It takes only a percentage, and neither it nor the site file says of what."""
    made_at: float
    good_for_s: float = _SURVEY_EVERY_S


async def make_survey(
    unit: ModbusUnit, role: Role, config: SunSpecConfig, limits: Limits
) -> Survey:
    """Raises `FieldError` if no member of the chain can serve in this role."""
    members = await discover(unit, config.base_address)
    member = _choose(unit, members, role, config.chain_position)
    nameplate = await read_nameplate(member)
    if config.rating_kw or nameplate.max_kw is None:
        nameplate = replace(nameplate, max_kw=rated_kw(config, limits) or None)
    measurements = await Measurements.find(member, role, members[0])
    least_percent = config.least_limit_percent
    active = await ControlPoints(member, nameplate, least_percent).best(ACTIVE[role])
    lacks_rating = False
    if active is None and nameplate.max_kw is None:
        if_rated = ControlPoints(member, replace(nameplate, max_kw=1.0), least_percent)
        lacks_rating = await if_rated.best(ACTIVE[role]) is not None
    return Survey(member, nameplate, measurements, active, lacks_rating, time.monotonic())


def _choose(unit: ModbusUnit, members: list[Member], role: Role, position: int | None) -> Member:
    if position is not None and position > len(members):
        raise FieldError(
            f"{unit} has no chain_position {position}: its chain ends at "
            f"{len(members)}; `dergate probe` lists the devices"
        )
    candidates = members if position is None else [members[position - 1]]
    fitting = [member for member in candidates if power_blocks(member, role)]
    if role is Role.STORAGE:
        fitting.sort(key=lambda member: not member.all_of(124, 713, 802))
    if not fitting:
        models = ", ".join(str(b.model_id) for member in candidates for b in member.blocks)
        raise FieldError(
            f"{unit} is not a {role}: its SunSpec models are {models}; "
            "check the address, unit_id and chain_position with `dergate probe`"
        )
    return fitting[0]
