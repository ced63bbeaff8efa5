"""Tests with a car that a charge point follows its limits, and that they expire to its fallback."""

import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from device_adapters import FieldError, Reading
from device_adapters.charging import LEAST_A, SAMPLE_AGE, kw_of, limit_a
from device_adapters.electrical import CURRENTS
from device_adapters.registers.fit import map_of
from gateway.commissioning.verdict import Verdict, mistake
from gateway.site import OwnedDevice

_LEAST_STEP_A = 4.0
_OVER_A, _UNDER_A = 0.7, 1.2
"""A car stays a little under its offer, and some stations offer only whole amps."""
_PATIENCE = 3
"""In waits. A car that was paused takes longer to wake than to follow."""
_SLOWEST_SAMPLES_S = 75.0


class _Seen(NamedTuple):
    amps: float
    device_kw: float
    meter_kw: float


class ChargerTrial:
    """`tick` waits once, after it has written this power, or nothing. `read` adds the meter."""

    def __init__(
        self,
        device: OwnedDevice,
        tick: Callable[[float | None], Awaitable[None]],
        read: Callable[[], Awaitable[tuple[Reading, float]]],
        clock: Callable[[], float],
        wait_s: float,
    ) -> None:
        assert device.field is not None
        self._device, self._field = device, device.field
        self._tick, self._read, self._clock = tick, read, clock
        self._wait_s = wait_s + device.field.min_write_interval_s
        self._phases = len(device.field.phases)
        self._car_phases: int | None = None

    async def run(self, move_kw: float | None, has_meter: bool) -> Verdict:
        name, fallback_a = self._device.name, self._device.fallback_a
        step_a = max((move_kw or 0.0) / kw_of(1, self._phases), _LEAST_STEP_A)
        high_a = math.floor(
            min(LEAST_A + step_a, limit_a(self._device.limits.min_kw, self._phases))
        )
        if high_a < LEAST_A + _LEAST_STEP_A:
            return Verdict(name, "skipped", f"it has no room above {LEAST_A:g} A to tell limits by")
        # The last limit is the one that differs most from the fallback.
        levels = [LEAST_A, high_a] + [LEAST_A] * (2 * (fallback_a or 0.0) > LEAST_A + high_a)
        seen = []
        for amps in levels:
            seen.append(await self._settle(amps, is_written=True))
            if verdict := self._disobedience(amps, seen[-1]):
                return verdict
        moved_kw = seen[1].device_kw - seen[0].device_kw
        told_kw = -kw_of(high_a - LEAST_A, self._car_phases or self._phases)
        meter_gain = (seen[0].meter_kw - seen[1].meter_kw) / told_kw if has_meter else None
        figures = told_kw, moved_kw / told_kw, meter_gain
        if not moved_kw:
            return Verdict(name, "wrong", "its currents move, and its power does not", *figures)
        # The car may take less of the step than it is offered, which is nobody's mistake.
        if meter_gain is not None and (found := mistake(1.0, meter_gain * told_kw / moved_kw)):
            return Verdict(name, "wrong", found, *figures)
        text = f"it follows {LEAST_A:g} and {high_a:g} A"
        if fallback_a is None:
            return Verdict(name, "ok", f"{text}; it has no known fallback to test", *figures)
        layout = map_of(self._field, self._device.role, self._device.limits)
        timer_s = (layout and layout.watchdog_s) or self._field.revert_after_s
        left_a = (await self._lapse(timer_s, fallback_a)).amps
        silence = f"{timer_s:g} s after its last limit of {levels[-1]:g} A"
        if _is_at(left_a, fallback_a):
            text += f", and falls back to {fallback_a:g} A {silence}"
            return Verdict(name, "ok", text, *figures)
        found = (
            f"{text}, but takes {left_a:.1f} A and not its fallback of {fallback_a:g} A {silence}"
        )
        if left_a < fallback_a and not _is_at(left_a, levels[-1]):
            return Verdict(name, "unclear", f"{found}; try a car that takes more", *figures)
        cure = "so a crash would leave that; set a safe current in the station itself"
        return Verdict(name, "wrong", f"{found}, {cure}", *figures)

    def _disobedience(self, amps: float, seen: _Seen) -> Verdict | None:
        name, text = self._device.name, f"the car takes {seen.amps:.1f} A at a limit of {amps:g} A"
        if seen.amps > amps + _OVER_A:
            cure = "switch on its smart charging or remote control, and check its field's keys"
            return Verdict(name, "wrong", f"{text}; {cure}")
        if seen.amps < amps - _UNDER_A:
            if _is_at(seen.amps, self._device.fallback_a or math.inf):
                text += ", which is its fallback, so the station may be ignoring limits"
            return Verdict(
                name, "unclear", f"{text}; try a car that is not full, or a longer --wait"
            )
        return None

    async def _lapse(self, timer_s: float, fallback_a: float) -> _Seen:
        """Not even read meanwhile, since any request may feed a watchdog."""
        until = self._clock() + timer_s + self._wait_s / 2
        while self._clock() < until:
            await self._tick(None)
        return await self._settle(fallback_a, is_written=False)

    async def _settle(self, amps: float, *, is_written: bool) -> _Seen:
        """The first settled sample that agrees with this current, or one after all patience."""
        began = self._clock()
        patience_s = _PATIENCE * self._wait_s
        while (gone_s := self._clock() - began) < patience_s + _SLOWEST_SAMPLES_S:
            await self._tick(-kw_of(amps, self._phases) if is_written else None)
            reading, meter_kw = await self._read()
            if reading.values.get("plugged_in") == 0:
                raise FieldError("the car left during the test; try again")
            measured_s = gone_s - reading.age_s - reading.values.get(SAMPLE_AGE, 0.0)
            if gone_s >= self._wait_s and measured_s >= self._wait_s / 2:
                seen = _Seen(self._amps(reading), reading.values["p_kw"], meter_kw)
                if _is_at(seen.amps, amps) or measured_s >= patience_s:
                    self._car_phases = self._car_phases or self._count_phases(reading)
                    return seen
        raise FieldError("it sends no new samples; set it to sample its power every 10 s")

    def _count_phases(self, reading: Reading) -> int:
        """At the first limit. Without currents, the power tells."""
        currents = [reading.values[key] for key in CURRENTS if key in reading.values]
        by_power = round(-reading.values["p_kw"] / kw_of(LEAST_A, 1))
        return min(max(sum(one > 1 for one in currents) or by_power, 1), self._phases)

    def _amps(self, reading: Reading) -> float:
        if currents := [reading.values[key] for key in CURRENTS if key in reading.values]:
            return max(currents)
        return -reading.values["p_kw"] / kw_of(1, self._car_phases or self._count_phases(reading))


def _is_at(amps: float, limit: float) -> bool:
    return limit - _UNDER_A <= amps <= limit + _OVER_A
