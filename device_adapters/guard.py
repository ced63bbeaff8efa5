"""The rules that hold for every device, whatever its protocol."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace

import structlog

from device_adapters.driver import DialsIn, Driver
from device_adapters.electrical import turned
from device_adapters.errors import ReadOnlyError
from device_adapters.interface import FieldError, Limits, Reading, Role, Setpoint
from device_adapters.modulation import Modulator
from device_adapters.originals import Originals
from device_adapters.pacing import Pace, Pacer
from device_adapters.settings import FieldSettings

_log = structlog.get_logger()


def tightest(site: Limits, device: Limits, role: Role, soc: float | None) -> Limits:
    """What the site file, the device's own ratings and its measured charge all allow."""
    least, most = device.min_kw, device.max_kw
    if not site.peak_is_typed:
        least, most = max(site.min_kw, least), min(site.max_kw, most)
    if role is Role.LOAD or (soc is not None and soc <= site.soc_min):
        most = min(most, 0.0)
    if role in (Role.SOURCE, Role.GENERATOR) or (soc is not None and soc >= site.soc_max):
        least = max(least, 0.0)
    kva = min((kva for kva in (site.rating_kva, device.rating_kva) if kva), default=None)
    if kva is not None:
        least, most = max(least, -kva), min(most, kva)
    return Limits(min(least, most), most, kva)


def clamp(setpoint: Setpoint, limits: Limits, flowing_kw: float = math.inf) -> Setpoint:
    """Active power comes first. `flowing_kw` is what a source delivers under its limit."""
    p_kw = min(max(setpoint.p_kw, limits.min_kw), limits.max_kw)
    q_kvar = setpoint.q_kvar
    if q_kvar is not None and limits.rating_kva is not None:
        room = math.sqrt(max(limits.rating_kva**2 - min(abs(p_kw), flowing_kw) ** 2, 0.0))
        q_kvar = min(max(q_kvar, -room), room)
    return replace(setpoint, p_kw=p_kw, q_kvar=q_kvar)


def _passes(setpoint: Setpoint, test: Callable[[float], bool]) -> bool:
    return test(setpoint.p_kw) and test(setpoint.q_kvar or 0.0)


class GuardedDevice:
    """A `FieldDevice` that clamps and paces each setpoint, and then hands it to a driver."""

    def __init__(
        self,
        driver: Driver,
        config: FieldSettings,
        role: Role,
        limits: Limits,
        *,
        read_only: bool,
        originals: Originals | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._driver, self._clock = driver, clock
        self._config = config
        self._role = role
        self._limits = limits
        self._originals = originals if originals and not read_only else Originals()
        levels, dwell_s = config.levels_kw, max(config.min_dwell_s, config.min_write_interval_s)
        self._modulator = Modulator(levels, dwell_s) if levels else None
        self._pacer = Pacer(config.min_write_interval_s, config.dead_band_kw)
        self._turn = asyncio.Lock()
        self._reading = Reading()
        self._read_at = self._written_at = -math.inf
        self._written: Setpoint | None = None
        self._driven = False
        # A run that crashed may have left a setpoint. A source's limit may be the grid operator's.
        self._may_hold_leftover = not read_only and role not in (Role.SOURCE, Role.METER)
        self._release_failed = self._closed = False
        self._soc: float | None = None
        self._read_only, self._asked = read_only, Setpoint(math.inf)
        self.safe_kw: float | None = None
        """The most that a source or a generator may be left to deliver. None hands it back."""
        self.export_kw: float | None = None
        """The site's export limit, of which that is a share."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._driver.warnings

    @property
    def pace(self) -> Pace:
        return self._pacer.pace

    @property
    def written_kw(self) -> float | None:
        """The power last written, or None while the device is not known to hold any."""
        return self._written.p_kw if self._written else None

    async def describe(self) -> str:
        async with self._turn:
            return await self._driver.describe()

    async def ratings(self) -> Limits:
        async with self._turn:
            return await self._driver.ratings()

    async def await_contact(self) -> None:
        """For a command that reads only once: wait a while for a device that dials in."""
        if isinstance(self._driver, DialsIn):
            async with self._turn:
                self._require_open()
                await self._driver.await_contact()

    async def read(self) -> Reading:
        async with self._turn:
            self._require_open()
            if 0 <= (age_s := self._clock() - self._read_at) < self._config.poll_interval_s:
                return replace(self._reading, age_s=max(age_s, math.ulp(1.0)))
            reading = await self._driver.read()
            values = turned(reading.values, self._config.reading_sign)
            self._reading, self._read_at = replace(reading, values=values), self._clock()
            if self._role is Role.STORAGE:
                # A full or empty store stays so until a valid reading says otherwise.
                unplugged = values.get("plugged_in") == 0
                self._soc = None if unplugged else values.get("soc", self._soc)
            return self._reading

    async def write(self, setpoint: Setpoint, now: float, *, exact: bool = False) -> None:
        """`exact` leaves out the dead band."""
        async with self._turn:
            self._require_open()
            if self._role is Role.METER:
                raise FieldError(f"{self._config.url} is a meter, and takes no setpoint")
            limits = await self._limits_for(setpoint)
            safe = self._asked = await self._make_safe(setpoint, limits)
            if self._modulator is None:
                await self._send_paced(safe, limits, now, exact)
                return
            most_kw = max(-limits.min_kw, limits.max_kw)
            level = self._modulator.choose(abs(safe.p_kw), most_kw, now)
            await self._send(replace(safe, p_kw=-level if self._role is Role.LOAD else level))
            self._modulator.applied(level)

    async def release(self) -> None:
        async with self._turn:
            self._pacer.note_release()
            if not self._closed and (self._is_ours or self._may_hold_leftover or self._has_share):
                await self._release()

    async def hand_back(self) -> None:
        """Return the device to its own control, whoever last drove it and whatever its share."""
        self.safe_kw, self._may_hold_leftover = None, True
        await self.release()

    async def close(self) -> None:
        async with self._turn:
            if self._closed:
                return
            self._closed = True
            try:
                if self._is_ours or self._has_share:
                    self._release_failed = False
                    await self._release()
            except FieldError as error:
                what = "left at its safe share" if self._has_share else "released"
                _log.warning(f"device not {what}", url=self._config.url, reason=str(error))
            finally:
                self._driver.disconnect()

    @property
    def _is_ours(self) -> bool:
        """This run has driven it, or one before that never let go."""
        return self._driven or bool(self._originals.values)

    @property
    def _has_share(self) -> bool:
        return self.safe_kw is not None and not self._read_only

    async def _limits_for(self, setpoint: Setpoint) -> Limits:
        ratings = await self._driver.ratings()
        if rating_kw := self._config.rating_kw:
            ratings = replace(ratings, max_kw=min(ratings.max_kw, rating_kw))
        if setpoint.is_strict:
            ratings = replace(ratings, min_kw=min(ratings.min_kw, 0.0))
        return tightest(self._limits, ratings, self._role, self._soc)

    async def _make_safe(self, setpoint: Setpoint, limits: Limits) -> Setpoint:
        flowing_kw = math.inf
        if self._role is Role.SOURCE:
            flowing_kw = 0.0 if self._reading.asleep else math.inf
            flowing_kw = abs(self._reading.values.get("p_kw", flowing_kw))
        if _passes(setpoint, lambda power: not math.isnan(power)):
            safe = clamp(setpoint, limits, flowing_kw)
            if _passes(safe, math.isfinite):
                if self._has_share:
                    return replace(safe, safe_kw=self.safe_kw, export_kw=self.export_kw)
                return safe
        if self._driven:
            await self._release()
        raise FieldError(
            f"{self._config.url}: the setpoint ({setpoint.p_kw} kW, {setpoint.q_kvar} kvar) is "
            "not a finite number; the device is left in its safe state"
        )

    async def _send_paced(self, wanted: Setpoint, limits: Limits, now: float, exact: bool) -> None:
        if (due := self._pacer.choose(wanted, limits, now, exact=exact)) is None:
            return
        try:
            self._pacer.note(due, now, was_written=await self._send(due))
        except FieldError:
            self._pacer.note_failure()
            raise

    async def _send(self, setpoint: Setpoint) -> bool:
        now = self._clock()
        if setpoint == self._written and now - self._written_at < self._config.poll_interval_s:
            return False
        # Marked first: a write that fails half way may have landed.
        self._driven, self._written = True, None
        try:
            was_written = await self._driver.write(setpoint)
        except ReadOnlyError:
            self._driven = False
            raise
        self._written, self._written_at = setpoint, now
        return was_written

    async def _release(self) -> None:
        self._written = None
        self._pacer.note_release()
        if self._modulator is not None:
            self._modulator.reset()
        if not self._release_failed:  # worth one try at once, but not one in every cycle
            self._driver.retry_now()
        self._release_failed = True
        if self.safe_kw is None or self._read_only:
            await self._driver.release()
            self._driven = self._may_hold_leftover = False
        else:
            await self._hold_share(self.safe_kw)
        self._release_failed = False

    async def _hold_share(self, safe_kw: float) -> None:
        """A generator is never raised to its share, and one that has none is stopped."""
        kw, run = safe_kw, self._asked.run
        if self._role is Role.GENERATOR:
            kw = min(kw, self._asked.p_kw, max(self._reading.values.get("p_kw", 0.0), 0.0))
            kw = max((one for one in self._config.levels_kw or () if one <= kw), default=kw)
        share = Setpoint(
            kw,
            run=run and kw > 0,
            safe_kw=safe_kw,
            is_strict=self._closed,
            is_final=self._closed,
            export_kw=self.export_kw,
        )
        await self._send(clamp(share, await self._limits_for(share)))

    def _require_open(self) -> None:
        if self._closed:
            raise FieldError(f"{self._config.url}: the gateway has closed this device")
