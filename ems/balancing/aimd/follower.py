"""A controller's side: it turns the signals into smooth power, and tells nobody anything."""

import math
from typing import NamedTuple

from ems.balancing.aimd.merit_order import Headroom, around_plan, pace, without_plan
from ems.balancing.aimd.signals import HANDOVER_PERIODS, SMOOTHING_PERIODS, Level, Signal
from ems.balancing.settings import Balancing
from ems.devices.base import Device
from ems.devices.inputs import Moment, State

_SLEW = 0.15
"""The share of its size by which a correction may change in one period."""
_NEGLIGIBLE = 1e-4


class _Tick(NamedTuple):
    end: float
    power_kw: float
    correction_kw: float
    natural_kw: float
    """What the weather or the demand gave, for a device that follows one."""


class Follower:
    """A controller's side of balancing: its plan, plus its share of the signalled correction."""

    def __init__(self, device: Device, size_kw: float, settings: Balancing) -> None:
        self._device, self._size_kw, self._settings = device, size_kw, settings
        self._follows_series = device.available_power_key is not None
        self._level = Level()
        self._heard, self._seconds = -math.inf, settings.tick
        self._last = _Tick(-math.inf, 0.0, 0.0, 0.0)
        self._hands_over = False
        self._handover_kw = self._handover_left = 0.0

    def hear(self, signal: Signal, now: float) -> None:
        """Take in each broadcast once, in order."""
        self._notice_silence(now)
        was_resting = self._level.resting
        self._level.hear(signal)
        self._hands_over |= was_resting and self._level.unplanned
        self._heard = now

    def stand_by(self, now: float) -> None:
        """A price steers the device in this tick. In a trial move, the others keep their level."""
        self.hear(Signal.HOLD_UNPLANNED if self._level.unplanned else Signal.REST, now)

    def is_silent(self, now: float) -> bool:
        """No signal has come for so long that the correction is given up, or none ever came."""
        return abs(now - self._heard) > self._settings.hold_s(self._seconds)

    def power(self, base_kw: float | None, state: State, moment: Moment) -> float:
        """The power to hold through this tick. `base_kw` is what a schedule asks for."""
        device = self._device
        self._notice_silence(moment.start)
        low, high = device.power_range(state, moment)
        headroom = self._headroom(base_kw, low, high, state, moment)
        natural_kw = device.natural_power(state, moment) if self._follows_series else 0.0
        if abs(moment.start - self._last.end) > 2 * self._settings.period_s:
            self._resume(headroom, natural_kw, state)

        wanted = headroom.base
        if self._level.resting and not self._last.correction_kw:
            self._handover_left = 0.0
        else:
            share_kw = self._share(headroom, state, moment)
            wanted = self._smoothed(share_kw, headroom, natural_kw, moment)
        power_kw = min(max(wanted, low, headroom.low), high, headroom.high)
        correction_kw = 0.0 if wanted == headroom.base else power_kw - headroom.base
        self._last = _Tick(moment.end, power_kw, correction_kw, natural_kw)
        self._seconds, self._hands_over = moment.seconds, False
        return power_kw

    def _headroom(
        self, base_kw: float | None, low: float, high: float, state: State, moment: Moment
    ) -> Headroom:
        device = self._device
        if device.role == "generator":
            # A ramp delays its share, and does not shrink it.
            low, high = device.rated_range_kw({})
        if base_kw is None or self._level.unplanned:
            base_kw = low if device.role == "generator" else device.natural_power(state, moment)
        base_kw = min(max(base_kw, low), high)
        low, high = device.sustained_range(state, moment) or (low, high)
        return Headroom(min(low, base_kw), base_kw, max(high, base_kw))

    def _notice_silence(self, now: float) -> None:
        if self.is_silent(now):
            self._level = Level()

    def _resume(self, headroom: Headroom, natural_kw: float, state: State) -> None:
        """The device has not been driven for a while, so it goes on from where it is."""
        power_kw = state.get("p_kw", headroom.base)
        correction_kw = 0.0 if self._level.resting else power_kw - headroom.base
        self._last = _Tick(self._last.end, power_kw, correction_kw, natural_kw)
        self._handover_left = 0.0

    def _share(self, headroom: Headroom, state: State, moment: Moment) -> float:
        level, by_cost = self._level, self._settings.variant == "cost"
        if level.unplanned:
            size_kw = self._size_kw if by_cost else None
            return without_plan(self._device, level.value, headroom, state, moment, size_kw)
        return around_plan(self._device, level.value, headroom, state, moment)

    def _smoothed(
        self, wanted: float, headroom: Headroom, natural_kw: float, moment: Moment
    ) -> float:
        last, periods = self._last, moment.seconds / self._settings.period_s
        if self._device.role == "source" and last.correction_kw < 0:
            held = min(last.power_kw, natural_kw)  # More sun does not lift a cap.
        elif self._hands_over:
            held = last.power_kw + natural_kw - last.natural_kw
        else:
            held = headroom.base + last.correction_kw
        if self._hands_over:
            self._handover_kw, self._handover_left = held - wanted, 1.0
        self._handover_left = max(self._handover_left - periods / HANDOVER_PERIODS, 0.0)
        wanted += self._handover_kw * self._handover_left
        if abs(wanted - held) < _NEGLIGIBLE * self._size_kw:
            return wanted
        move = (wanted - held) * -math.expm1(-periods / SMOOTHING_PERIODS)
        slew = _SLEW
        if self._level.unplanned and self._settings.variant == "cost":
            slew = min(slew, pace(self._device, self._level.value, held, moment, self._size_kw))
        most = slew * self._size_kw * periods
        return held + min(max(move, -most), most)
