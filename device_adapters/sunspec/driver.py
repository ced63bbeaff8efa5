"""Reading and driving one SunSpec device."""

import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from device_adapters.battery_share import BatteryShare
from device_adapters.driver import (
    NO_RATING,
    NO_TIMER,
    STANDING_LIMIT,
    FieldProtocol,
    Setup,
    refresh_s,
)
from device_adapters.errors import RefusedError
from device_adapters.interface import FieldError, Limits, Reading, Role, Setpoint
from device_adapters.modbus.connections import Connections
from device_adapters.modbus.write_cache import WriteCache
from device_adapters.originals import NO_LIMIT
from device_adapters.sunspec.chain import Member, MovedError
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.controls import (
    ACTIVE,
    RATES,
    REACTIVE,
    Control,
    ControlPoint,
    Settings,
)
from device_adapters.sunspec.measurements import MIXED_POWER
from device_adapters.sunspec.nameplate import Nameplate
from device_adapters.sunspec.survey import ControlPoints, Survey, make_survey

_SURVEY_AFTER_REFUSAL_S = 10.0
_IDLE = 0.005
"""As a share of the inverter's rating."""
_LOST_WITH_TIMER = (
    ", but may lapse with the revert timer after a crash; if the grid operator requires it, set it "
    "as the maximum power"
)
_UNTIMED, _LEFT_AT = "untimed", "left_percent"
"""Among the originals: a limit of ours may stand with no timer, and the one that a stop left."""
_SAME_PERCENT = 1.0
_MAY_BE_OURS = " and put back; unless the grid operator set it, lift it on the inverter"


class SunSpecDriver:
    """The driver of one SunSpec device."""

    def __init__(self, setup: Setup[SunSpecConfig]) -> None:
        self._config = config = setup.config
        self._unit = setup.shared.get(Connections).modbus_unit(config)
        self._role, self._limits, self._originals = setup.role, setup.limits, setup.originals
        self._write_cache = WriteCache(
            self._unit, refresh_s(config.revert_after_s, config), setup.clock
        )
        self._clock = setup.clock
        self._battery_share = BatteryShare()
        self._survey: Survey | None = None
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
                warnings.append(f"can only be read: it {self._no_control(self._survey)}")
        elif not active.has_timer or active.control.timer in self._write_cache.locked:
            warnings.append(NO_TIMER)
        if active and (percent := self._settings(active).limit_percent) is not None:
            doubt = _LOST_WITH_TIMER if active.has_timer else _MAY_BE_OURS
            warnings.append(f"{STANDING_LIMIT} of {percent:g}%, which is kept to{doubt}")
        if active and active.control.purpose == "limit" and active.least_percent > 1:
            warnings.append(
                f"is never limited below {active.least_percent:g}%, where it may go to standby; "
                "if an export limit needs less, lower least_limit_percent"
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
            limits, active = survey.nameplate.limits(self._role), survey.active
            if active and active.control.purpose == "limit" and not survey.measurements.hybrid:
                limits = replace(limits, min_kw=limits.max_kw * active.least_percent / 100)
            return limits

    async def read(self) -> Reading:
        try:
            return await self._read()
        except MovedError:
            return await self._read()

    async def write(self, setpoint: Setpoint) -> bool:
        before = self._write_cache.setpoint_at
        async with self._surveyed() as survey:
            points = self._points(survey.member, survey.nameplate, setpoint.is_strict)
            active = await points.best(ACTIVE[self._role])
            if active is None:
                if self._asleep:
                    return False
                raise FieldError(f"{self._unit} {self._no_control(survey)}")
            try:
                await self._hold_active(survey, points, active, setpoint)
                await self._hold_reactive(points, setpoint.q_kvar)
            except RefusedError:
                if not self._asleep:
                    raise
        return self._write_cache.setpoint_at != before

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

    async def _hold_active(
        self, survey: Survey, points: ControlPoints, point: ControlPoint, setpoint: Setpoint
    ) -> None:
        before, kw, safe_kw = self._settings(point), setpoint.p_kw, setpoint.safe_kw
        if point.control.purpose == "setpoint":
            kw *= self._config.setpoint_sign
            safe_kw = safe_kw and safe_kw * self._config.setpoint_sign
        else:
            is_all = self._role is Role.SOURCE and not self._limits.peak_is_typed
            if (is_all and kw >= self._limits.max_kw > 0) or not point.restrains(kw, Settings()):
                kw = math.inf
            elif survey.measurements.hybrid and self._role is Role.SOURCE and not setpoint.is_final:
                kw += await self._battery_share_kw(survey, points, kw)
            if not point.restrains(min(kw, math.inf if safe_kw is None else safe_kw), before):
                # Even a limit of 100% overrides the export cap that some inverters keep.
                if self._before or self._originals.values:
                    await self._release_active(point)
                return
        stands = safe_kw is not None and (setpoint.is_final or not point.has_fallback)
        may_stand = safe_kw is not None or _UNTIMED in self._originals.values
        if may_stand or before != Settings() or not point.has_timer:
            await self._originals.keep(before.record | ({_UNTIMED: 1.0} if may_stand else {}))
        self._active, self._before = point.control, before
        timer_s, fallback_kw = (0.0, None) if stands else (self._config.revert_after_s, safe_kw)
        await self._write_cache.hold(point.hold(kw, timer_s, before, fallback_kw))
        if setpoint.is_final and (rating_kw := survey.nameplate.max_kw):
            left_percent = min(100 * kw / rating_kw, before.most_percent)
            await self._originals.keep({**self._originals.values, _LEFT_AT: left_percent})

    async def _battery_share_kw(self, survey: Survey, points: ControlPoints, kw: float) -> float:
        """A hybrid's limit caps its AC output, which is the sun's power and the battery's."""
        rated_kw, now_kw = survey.nameplate.max_kw or 0.0, survey.measurements.battery_kw
        told_kw = (await points.of(RATES)).forced_kw or 0.0
        age_s = self._clock() - self._write_cache.setpoint_at
        is_free = age_s >= self._config.min_write_interval_s
        self._battery_share.follow(kw, now_kw, told_kw, rated_kw, is_free=is_free)
        return self._battery_share.kw

    def _settings(self, point: ControlPoint) -> Settings:
        """What it held before it was driven, in this run or in one that crashed."""
        if self._before is not None:
            return self._before
        found, survey = point.settings, self._survey
        if found.limit_percent == 0 and survey:
            # Some inverters hide their limit, and show zero. Only one that gives nothing has it.
            idle_kw = _IDLE * (survey.nameplate.max_kw or 0.0)
            if self._asleep or (survey.measurements.inverter_kw or 0.0) > idle_kw:
                found = replace(found, limit_percent=None)
        kept, percent = self._originals.values, found.limit_percent
        if NO_LIMIT in kept:
            return replace(found, limit_percent=None)
        is_newer = point.has_timer and percent is not None and _UNTIMED not in kept
        if percent and _LEFT_AT in kept:
            is_newer = abs(percent - kept[_LEFT_AT]) > _SAME_PERCENT
        return found if is_newer else Settings.of(kept) or found

    def _no_control(self, survey: Survey) -> str:
        if survey.lacks_rating:
            return f"takes a percentage, and does not say of what; {NO_RATING}"
        return (
            f"offers no control for a {self._role}; `dergate probe` lists what it has, and a "
            "register map can use its maker's own registers"
        )

    async def _release_active(self, point: ControlPoint) -> None:
        await self._write_cache.let_go(point.let_go(self._settings(point)))
        self._active = self._before = None
        await self._originals.keep({})
        if survey := self._survey:  # It may have been made under a limit that a stop left.
            survey.active = await self._points(survey.member, survey.nameplate).of(point.control)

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
            points = self._points(survey.member, survey.nameplate)
            control = self._active
            # A source's limit is not ours to lift, unless a run that crashed has set it.
            if (
                not control
                and survey.active
                and (self._role is not Role.SOURCE or self._originals.values)
            ):
                control = survey.active.control
            try:
                if control is not None:
                    await self._release_active(await points.of(control))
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
    async def _surveyed(self, *, lazily: bool = False) -> AsyncIterator[Survey]:
        survey = self._survey
        if survey is None or (not lazily and time.monotonic() > survey.made_at + survey.good_for_s):
            survey = self._survey = await make_survey(
                self._unit, self._role, self._config, self._limits
            )
        try:
            yield survey
        except MovedError:
            self._survey = None
            raise
        except RefusedError:
            survey.good_for_s = _SURVEY_AFTER_REFUSAL_S
            raise

    def _points(self, member: Member, nameplate: Nameplate, strict: bool = False) -> ControlPoints:
        return ControlPoints(member, nameplate, 0.0 if strict else self._config.least_limit_percent)


PROTOCOL = FieldProtocol(SunSpecConfig, SunSpecDriver)
