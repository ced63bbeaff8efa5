"""Takes one device back and forth between two setpoints, and measures what follows."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from device_adapters import FieldDevice, FieldError, Reading, Role, Setpoint
from device_adapters.guard import GuardedDevice
from ems.devices.inputs import Moment
from gateway.commissioning.charge_point import ChargerTrial
from gateway.commissioning.verdict import Verdict, mistake
from gateway.measurement.plausibility import Bounds
from gateway.site import OwnedDevice, Site

MOVE_SHARE = 0.1
_CHANGES = 4
_LAST_READINGS = 3
_RUNAWAY = 3.0
"""A device that goes this many times as far as it was told is let go at once."""
_STEADY = 0.3


class _Powers(NamedTuple):
    device_kw: float
    meter_kw: float
    """With the other devices' power added, so that a cloud does not count."""


class Procedure:
    """Commissions the devices of one site, one at a time. It releases whatever it drove."""

    def __init__(
        self,
        site: Site,
        fields: Mapping[str, GuardedDevice],
        meter: FieldDevice | None,
        wait_s: float,
        clock: Callable[[], float],
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self._site, self._fields, self._meter = site, fields, meter
        self._clock, self._sleep = clock, sleep
        self._tick_s = min(site.balancing.tick, wait_s / (2 * _LAST_READINGS))
        self._wait_s = wait_s

    async def run(self, name: str, move_kw: float | None = None) -> Verdict:
        device, driven = self._site.owned[name], list[str]()
        try:
            await self._fields[name].await_contact()
            reading = await self._fields[name].read()
            if objection := self._objection(device, reading):
                return Verdict(name, "wrong", objection)
            if device.is_only_read:
                return Verdict(name, "skipped", "its map only reads it")
            if device.limits_current:
                if reading.values.get("plugged_in") == 0:
                    return Verdict(name, "skipped", "no car is charging there; plug one in")
                driven = self._with_batteries(name)
                return await self._try_charger(device, driven, move_kw)
            metered_kw = await self._meter_kw() if self._meter else 0.0
            move_kw = move_kw or MOVE_SHARE * self._site.devices[name].size_kw
            if (levels := self._levels(device, reading, metered_kw, move_kw)) is None:
                return Verdict(name, "skipped", f"it has no room to move by {move_kw:.3g} kW now")
            driven = self._with_batteries(name)
            return await self._move(name, levels, driven)
        except FieldError as error:
            return Verdict(name, "wrong", str(error))
        finally:
            for each in driven:
                with suppress(FieldError):  # Closing tries again, and tells.
                    await self._fields[each].release()

    def _with_batteries(self, name: str) -> list[str]:
        """A battery under its own control would make up for the move, and hide it."""
        owned = [self._site.owned[each] for each in self._fields]
        batteries = [o.name for o in owned if o.model.soc_limits and not o.is_only_read]
        return list(dict.fromkeys([name, *batteries]))

    async def _try_charger(
        self, device: OwnedDevice, driven: list[str], move_kw: float | None
    ) -> Verdict:
        async def tick(kw: float | None) -> None:
            for each in driven:
                if (order_kw := kw if each == device.name else 0.0) is not None:
                    await self._fields[each].write(Setpoint(order_kw), self._clock(), exact=True)
            await self._sleep(self._tick_s)

        async def read() -> tuple[Reading, float]:
            reading = await self._read_own(device.name)
            return reading, await self._meter_with_others(device.name)

        trial = ChargerTrial(device, tick, read, self._clock, self._wait_s)
        return await trial.run(move_kw, self._meter is not None)

    def _objection(self, device: OwnedDevice, reading: Reading) -> str | None:
        bounds = Bounds.of(self._site, device)
        lacking = [key for key in device.model.required_readings if key not in reading.values]
        if lacking and not (reading.asleep or reading.fault or device.limits_current):
            return f"it reports no {lacking[0]}; check its map"
        objections = (bounds.objection(*item) for item in reading.values.items())
        return reading.fault or next(filter(None, objections), None)

    def _levels(
        self, device: OwnedDevice, reading: Reading, metered_kw: float, move_kw: float
    ) -> tuple[float, float] | None:
        """Two setpoints within its range. The second is away from the nearer limit, if it can."""
        assert device.field is not None
        if reading.asleep or (p_kw := reading.values.get("p_kw")) is None:
            return None
        now, model, grid = self._clock(), device.model, self._site.grid
        series = {key: one.at(now) for key, one in device.series.items()}
        series |= {device.flow_key: abs(p_kw)} if device.flow_key else {}
        state = {**model.initial_state(), **reading.values}
        low, high = model.power_range(state, Moment(now, self._wait_s, self._site.zone, series))
        if levels_kw := device.field.levels_kw:
            step_kw = -levels_kw[1] if device.role is Role.LOAD else levels_kw[1]
            return (0.0, step_kw) if low <= step_kw <= high else None
        first_kw = 0.0 if model.soc_limits else p_kw
        if device.flow_key:  # A cap at the present power would not bind if that fell.
            first_kw -= math.copysign(move_kw / 2, p_kw)
        first_kw = min(max(first_kw, low), high)
        import_kw, export_kw = grid.limits_kw
        ways = (1, -1) if export_kw + metered_kw >= import_kw - metered_kw else (-1, 1)
        seconds = (first_kw + way * move_kw for way in ways)
        return next(((first_kw, kw) for kw in seconds if low <= kw <= high), None)

    async def _move(self, name: str, levels: tuple[float, float], driven: list[str]) -> Verdict:
        move_kw, seen = levels[1] - levels[0], list[_Powers]()
        for change in range(_CHANGES + 1):
            orders = dict.fromkeys(driven, 0.0) | {name: levels[change % 2]}
            bounds_kw = (seen[0].device_kw, _RUNAWAY * abs(move_kw)) if seen else (0.0, math.inf)
            seen.append(await self._hold(name, orders, *bounds_kw))
            if abs(seen[-1].device_kw - bounds_kw[0]) > bounds_kw[1]:
                break
        changes = [(a, b, move_kw * (-1) ** n) for n, (a, b) in enumerate(pairwise(seen))]
        readings = sorted((b.device_kw - a.device_kw) / kw for a, b, kw in changes)
        meters = sorted((a.meter_kw - b.meter_kw) / kw for a, b, kw in changes)
        gains = median(readings), median(meters) if self._meter else None
        figures = move_kw, *gains
        if not all(map(_is_steady, (readings, meters if self._meter else []))):
            text = "the readings were too restless; try again with a larger --kw or --wait"
            return Verdict(name, "unclear", text, *figures)
        if found := mistake(*gains):
            return Verdict(name, "wrong", found, *figures)
        text = "signs and scales agree" if self._meter else "it follows; no meter confirms that"
        return Verdict(name, "ok", text, *figures)

    async def _hold(
        self, name: str, orders: Mapping[str, float], centre_kw: float, reach_kw: float
    ) -> _Powers:
        """The powers at the end of the wait, or as soon as the device stays out of this reach."""
        samples: list[_Powers] = []
        configs = (self._site.owned[each].field for each in orders)
        paced_s = max(config.min_write_interval_s for config in configs if config)
        for _ in range(math.ceil((paced_s + self._wait_s) / self._tick_s)):
            for each, kw in orders.items():
                await self._fields[each].write(Setpoint(kw), self._clock(), exact=True)
            await self._sleep(self._tick_s)
            samples.append(await self._read(name))
            if len(samples) > 1 and all(
                abs(x.device_kw - centre_kw) > reach_kw for x in samples[-2:]
            ):
                return samples[-1]
        return _Powers(*map(median, zip(*samples[-_LAST_READINGS:], strict=True)))

    async def _read(self, name: str) -> _Powers:
        own_kw = (await self._read_own(name)).values["p_kw"]
        return _Powers(own_kw, await self._meter_with_others(name))

    async def _read_own(self, name: str) -> Reading:
        if "p_kw" not in (reading := await self._fields[name].read()).values:
            raise FieldError("it stopped reporting its power")
        return reading

    async def _meter_with_others(self, name: str) -> float:
        if not self._meter:
            return 0.0
        meter_kw = await self._meter_kw()
        for other, field in self._fields.items():
            if other != name:
                with suppress(FieldError):  # Its own turn tells of that.
                    meter_kw += (await field.read()).values.get("p_kw", 0.0)
        return meter_kw

    async def _meter_kw(self) -> float:
        assert self._meter is not None
        try:
            reading = await self._meter.read()
        except FieldError as error:
            raise FieldError(f"the meter cannot be read: {error}") from None
        if reading.fault or "p_kw" not in reading.values:
            raise FieldError(f"the meter gives no power: {reading.fault or 'check its map'}")
        return reading.values["p_kw"]


def _is_steady(gains: list[float]) -> bool:
    """All but one of these, which are sorted, are alike."""
    if len(gains) < _CHANGES:
        return True
    spread = min(gains[-1] - gains[1], gains[-2] - gains[0])
    return spread <= _STEADY * max(abs(median(gains)), 0.5)
