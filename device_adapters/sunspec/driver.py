"""Reading and driving one SunSpec device."""

import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from device_adapters.connections import Connections
from device_adapters.driver import MODBUS_KEYS, NO_TIMER, REFRESHES_PER_TIMER, FieldProtocol
from device_adapters.errors import RefusedError
from device_adapters.interface import FieldError, Limits, Reading, Role, Setpoint
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.modbus.write_cache import WriteCache
from device_adapters.settings import FieldSettings
from device_adapters.sunspec.chain import Member, MovedError, discover
from device_adapters.sunspec.controls import (
    ACTIVE,
    POINTS,
    REACTIVE,
    Control,
    ControlPoint,
    Settings,
)
from device_adapters.sunspec.measurements import MIXED_POWER, Measurements, power_blocks
from device_adapters.sunspec.models import Snapshot
from device_adapters.sunspec.nameplate import Nameplate, read_nameplate

_SURVEY_EVERY_S = 600.0  # percentages refer to ratings, which an installer can change
_SURVEY_AFTER_REFUSAL_S = 10.0


class ControlPoints:
    """A device's controls at one moment. Each model is read once."""

    def __init__(self, member: Member, nameplate: Nameplate) -> None:
        self._member = member
        self._nameplate = nameplate
        self._found: dict[int, Snapshot] = {}

    async def of(self, control: Control) -> ControlPoint:
        model_id = control.model_id
        if model_id not in self._found:
            self._found[model_id] = await self._member.read(model_id, *POINTS[model_id])
        return ControlPoint(control, self._found[model_id], self._nameplate)

    async def best(self, controls: Sequence[Control]) -> ControlPoint | None:
        for control in controls:
            if (point := await self.of(control)).is_usable:
                return point
        return None


@dataclass
class _Survey:
    member: Member
    nameplate: Nameplate
    measurements: Measurements
    active: ControlPoint | None
    is_unrated: bool
    made_at: float
    good_for_s: float = _SURVEY_EVERY_S


class SunSpecDriver:
    """The driver of one SunSpec device."""

    def __init__(self, unit: ModbusUnit, config: FieldSettings, role: Role, limits: Limits) -> None:
        self._unit = unit
        self._config = config
        self._role = role
        self._limits = limits
        self._write_cache = WriteCache(unit, config.revert_after_s / REFRESHES_PER_TIMER)
        self._survey: _Survey | None = None
        self._asleep = False
        self._active: Control | None = None
        self._reactive: Control | None = None
        self._before: Settings | None = None
        self._reactive_warning: str | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        if self._survey is None or self._role is Role.METER:
            return ()
        warnings = []
        if (active := self._survey.active) is None:
            if not self._asleep:
                warnings.append(f"offers no control for a {self._role}, and can only be read")
        elif not active.has_timer or active.control.timer in self._write_cache.locked:
            warnings.append(NO_TIMER)
        if active and (percent := (self._before or active.settings).limit_percent) is not None:
            warnings.append(
                f"has a standing limit of {percent:g}%, which is kept to, but lost if the revert "
                "timer runs out; if the grid operator requires it, set it as the maximum power"
            )
        if active and active.control.percent_of == "max_kw" and self._survey.is_unrated:
            warnings.append(
                f"gives no rating, so 100% is taken to be {self._limits.max_kw:g} kW, its most "
                "in the site file; if that is not its rating, every setpoint is off in proportion"
            )
        if self._survey.measurements.mixes_sun_and_battery:
            warnings.append(MIXED_POWER)
        if self._role is Role.STORAGE and self._survey.measurements.charge is None:
            warnings.append("does not report its state of charge")
        if self._reactive_warning:
            warnings.append(self._reactive_warning)
        return (*warnings, *self._write_cache.warnings)

    async def describe(self) -> str:
        async with self._surveyed() as survey:
            how = f"driven by {survey.active.control}" if survey.active else "not driven"
            return f"{survey.nameplate.title}, {how}"

    async def ratings(self) -> Limits:
        async with self._surveyed() as survey:
            return survey.nameplate.limits(self._role)

    async def read(self) -> Reading:
        try:
            return await self._read()
        except MovedError:
            return await self._read()

    async def write(self, setpoint: Setpoint) -> None:
        async with self._surveyed() as survey:
            points = ControlPoints(survey.member, survey.nameplate)
            active = await points.best(ACTIVE[self._role])
            if active is None:
                if self._asleep:
                    return
                raise FieldError(
                    f"{self._unit} offers no control for a {self._role}; `dergate probe` lists "
                    "what it has, and a register map can use its maker's own registers"
                )
            try:
                await self._hold_active(active, setpoint.p_kw)
                await self._hold_reactive(points, setpoint.q_kvar)
            except RefusedError:
                if not self._asleep:
                    raise

    async def release(self) -> None:
        try:
            await self._release()
        except MovedError:
            await self._release()

    def retry_now(self) -> None:
        self._unit.retry_now()

    def disconnect(self) -> None:
        self._unit.disconnect()

    async def _read(self) -> Reading:
        async with self._surveyed() as survey:
            reading = await survey.measurements.read()
        if self._asleep and not reading.asleep:
            # What it said of itself while asleep may have been blank.
            survey.good_for_s = _SURVEY_AFTER_REFUSAL_S if survey.active else 0.0
        self._asleep = reading.asleep
        return reading

    async def _hold_active(self, point: ControlPoint, kw: float) -> None:
        self._active, self._before = point.control, self._before or point.settings
        if point.control.purpose == "setpoint":
            kw *= self._config.setpoint_sign
        elif self._role is Role.SOURCE and kw >= self._limits.max_kw > 0:
            kw = kw if self._limits.peak_is_typed else math.inf
        await self._write_cache.hold(point.hold(kw, self._config.revert_after_s, self._before))

    async def _hold_reactive(self, points: ControlPoints, kvar: float | None) -> None:
        if kvar is None:
            await self._release_reactive(points)
        elif (point := await points.best(REACTIVE)) is None:
            if kvar:
                self._reactive_warning = "cannot set reactive power; remove its rating_kva"
        else:
            self._reactive = point.control
            self._reactive_warning = None if point.has_timer else f"reactive power {NO_TIMER}"
            kvar *= self._config.setpoint_sign
            await self._write_cache.hold(point.hold(kvar, self._config.revert_after_s, Settings()))

    async def _release(self) -> None:
        async with self._surveyed(lazily=True) as survey:
            points = ControlPoints(survey.member, survey.nameplate)
            control = self._active or (survey.active.control if survey.active else None)
            try:
                if control is not None:
                    point = await points.of(control)
                    await self._write_cache.let_go(point.let_go(self._before or point.settings))
                    self._before = None
            except RefusedError:
                await self._release_reactive(points)
                raise
            await self._release_reactive(points)

    async def _release_reactive(self, points: ControlPoints) -> None:
        """Only what was set from here: a fixed reactive power may be the grid operator's."""
        if self._reactive is not None:
            await self._write_cache.let_go((await points.of(self._reactive)).let_go(Settings()))
            self._reactive = None

    @asynccontextmanager
    async def _surveyed(self, *, lazily: bool = False) -> AsyncIterator[_Survey]:
        survey = self._survey
        if survey is None or (not lazily and time.monotonic() > survey.made_at + survey.good_for_s):
            survey = self._survey = await self._make_survey()
        try:
            yield survey
        except MovedError:
            self._survey = None
            raise
        except RefusedError:
            survey.good_for_s = _SURVEY_AFTER_REFUSAL_S
            raise

    async def _make_survey(self) -> _Survey:
        member = self._choose(await discover(self._unit, self._config.base_address))
        nameplate = await read_nameplate(member)
        is_unrated = nameplate.max_kw is None
        if is_unrated and 0 < self._limits.max_kw < math.inf:
            nameplate = replace(nameplate, max_kw=self._limits.max_kw)
        measurements = await Measurements.find(member, self._role)
        active = await ControlPoints(member, nameplate).best(ACTIVE[self._role])
        return _Survey(member, nameplate, measurements, active, is_unrated, time.monotonic())

    def _choose(self, members: list[Member]) -> Member:
        position = self._config.chain_position
        if position is not None and position > len(members):
            raise FieldError(
                f"{self._unit} has no chain_position {position}: its chain ends at "
                f"{len(members)}; `dergate probe` lists the devices"
            )
        candidates = members if position is None else [members[position - 1]]
        fitting = [member for member in candidates if power_blocks(member, self._role)]
        if self._role is Role.STORAGE:
            fitting.sort(key=lambda member: not member.all_of(124, 713, 802))
        if not fitting:
            models = ", ".join(str(b.model_id) for member in candidates for b in member.blocks)
            raise FieldError(
                f"{self._unit} is not a {self._role}: its SunSpec models are {models}; "
                "check the address, unit_id and chain_position with `dergate probe`"
            )
        return fitting[0]


def _open(
    config: FieldSettings, role: Role, limits: Limits, _map: object, shared: Connections
) -> SunSpecDriver:
    return SunSpecDriver(shared.modbus_unit(config), config, role, limits)


SUNSPEC = FieldProtocol(
    "sunspec",
    MODBUS_KEYS | {"chain_position", "base_address"},
    _open,
    unreported=frozenset({"available_kw"}),  # An inverter does not tell what it could deliver.
)
