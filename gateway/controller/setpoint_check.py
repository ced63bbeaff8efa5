"""Whether a device follows its setpoints."""

import math
from collections import deque
from itertools import takewhile

from ems.devices.capabilities import PlugsIn
from gateway.site import OwnedDevice, Site
from gateway.state.alarms import Alarm, Cause

_NOTICEABLE, _FAR, _TRIAL = 0.04, 0.1, 0.1
"""As shares of the device's size."""
_FAR_OF_SETPOINT, _MIRRORED = 0.25, 0.15
_SWINGS = 4
_TAPER_SOC = 0.1
_FORGET_S = 3600.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 60.0, 3600.0


class SetpointCheck:
    """Compares readings with the recent setpoints. One that is late or ramps is still following.

    A battery that does more than it is told, or the opposite, is suspended. Now and then it gets a
    small trial setpoint, and following that one clears the alarm.
    """

    def __init__(self, site: Site, device: OwnedDevice) -> None:
        settings, self._device = site.balancing, device
        self._size_kw, self._tick_s = site.devices[device.name].size_kw, settings.tick
        refresh_s = device.field.poll_interval_s if device.field else 0.0
        self._lag_s = max(8 * settings.response, 3 * settings.tick) + refresh_s
        self._patience_s = max(30.0, 3 * self._lag_s)
        # A thermostat or a full vehicle takes less than it is allowed, and that is no fault.
        self._may_take_less = bool(device.flow_key) or isinstance(device.model, PlugsIn)
        self._setpoints: deque[tuple[float, float]] = deque()
        self._at = self._seen_at = self._last_kw = self._from_kw = 0.0
        self._off_s = self._astray_s = self._stalled_kw = self._way = 0.0
        self._still_kw = self._deaf_s = 0.0
        self._swings = 0
        self._retry_s, self._trial_error_kw = _FIRST_RETRY_S, 0.0
        self.alarm: Alarm | None = None
        self.is_suspended = False
        self.trial_kw: float | None = None
        """What a suspended device is to hold just now. None leaves it to its own control."""

    def observe(
        self, now: float, setpoint_kw: float | None, p_kw: float | None, soc: float
    ) -> None:
        """The setpoint is None while none binds, and the power while there is no reading."""
        if p_kw is None:
            return
        seconds, self._at = min(abs(now - self._at), 2 * self._tick_s), now
        if self.is_suspended:
            self._try_again(now, p_kw, soc)
        elif setpoint_kw is None:
            self._setpoints.clear()
            self._off_s = self._astray_s = 0.0
        else:
            self._compare(now, seconds, setpoint_kw, p_kw, soc)
        if not self.is_suspended and abs(now - self._seen_at) > _FORGET_S:
            self.alarm = None
        self._last_kw = p_kw

    def _compare(
        self, now: float, seconds: float, setpoint_kw: float, p_kw: float, soc: float
    ) -> None:
        setpoints, size_kw = self._setpoints, self._size_kw
        if not setpoints:
            setpoints.append((now, self._last_kw))  # Where it was on its own.
        setpoints.append((now, setpoint_kw))
        while not 0 <= now - setpoints[0][0] <= 2 * self._patience_s:
            setpoints.popleft()
        error_kw, near_kw = p_kw - setpoint_kw, _NOTICEABLE * size_kw
        if abs(error_kw) <= near_kw and self._way * (p_kw - self._stalled_kw) > _FAR * size_kw:
            self.alarm = None
        if self._has_swung_against(setpoint_kw, p_kw):
            self._raise(now, setpoint_kw, p_kw, True, False)
            return
        if self._is_deaf(seconds, setpoint_kw, p_kw, soc):
            self._raise(now, setpoint_kw, p_kw, False, self._is_short(setpoint_kw, p_kw))
            return
        if not self._off_s:
            self._from_kw = self._last_kw
        is_off = abs(error_kw) > near_kw and self._beyond_kw(p_kw, self._lag_s) > near_kw
        progress_kw = math.copysign(1, -error_kw) * (p_kw - self._from_kw)
        if not is_off or progress_kw > _FAR * size_kw:
            self._off_s = 0.0 if is_off else max(self._off_s - 2 * seconds, 0.0)
            self._astray_s = 0.0
            return
        is_opposite = p_kw * setpoint_kw < 0 and abs(p_kw) > near_kw / 2
        is_mirrored = is_opposite and self._beyond_kw(-p_kw, self._lag_s) <= _MIRRORED * abs(p_kw)
        far_kw, is_short = self._far_kw(setpoint_kw), self._is_short(setpoint_kw, p_kw)
        is_astray = not is_short and progress_kw < -near_kw
        is_astray &= is_mirrored or self._beyond_kw(p_kw, math.inf) > far_kw
        self._astray_s = self._astray_s + seconds if is_astray else 0.0
        is_far = is_mirrored or self._beyond_kw(p_kw, self._lag_s) > far_kw
        if is_far and not (is_short and self._may_fall_short(setpoint_kw, soc)):
            self._off_s += seconds
        if self._astray_s >= self._lag_s or self._off_s >= self._patience_s:
            self._raise(now, setpoint_kw, p_kw, is_mirrored, is_short)

    def _has_swung_against(self, setpoint_kw: float, p_kw: float) -> bool:
        """A reading with the wrong sign makes the loop swing, and lies among its setpoints."""
        near_kw = _NOTICEABLE * self._size_kw
        if abs(setpoint_kw) > near_kw and abs(p_kw - setpoint_kw) <= near_kw:
            self._swings = 0
        elif abs(p_kw - self._last_kw) > near_kw and abs(setpoint_kw) > near_kw:
            self._swings += abs(p_kw + setpoint_kw) <= _MIRRORED * abs(setpoint_kw)
        return self._swings >= _SWINGS

    def _is_deaf(self, seconds: float, setpoint_kw: float, p_kw: float, soc: float) -> bool:
        """A reading that stands still may lie between setpoints that swing because of it."""
        if abs(p_kw - self._still_kw) > _NOTICEABLE * self._size_kw / 2:
            self._still_kw, self._deaf_s = p_kw, 0.0
        is_excused = self._is_short(setpoint_kw, p_kw) and self._may_fall_short(setpoint_kw, soc)
        is_far = not is_excused and self._beyond_kw(p_kw, 0.0) > self._far_kw(setpoint_kw)
        self._deaf_s = max(self._deaf_s + (seconds if is_far else -seconds / 10), 0.0)
        return self._deaf_s >= self._patience_s

    def _is_short(self, setpoint_kw: float, p_kw: float) -> bool:
        """It does less than it is told, and not the opposite."""
        along_kw = math.copysign(1, setpoint_kw) * p_kw
        return -_NOTICEABLE * self._size_kw / 2 <= along_kw < abs(setpoint_kw)

    def _far_kw(self, setpoint_kw: float) -> float:
        return max(_FAR * self._size_kw, _FAR_OF_SETPOINT * abs(setpoint_kw))

    def _beyond_kw(self, kw: float, within_s: float) -> float:
        """How far this lies outside all that the setpoints of that time would explain."""
        since = self._at - within_s
        recent = [kw for _, kw in takewhile(lambda one: one[0] >= since, reversed(self._setpoints))]
        least, most, field = min(recent), max(recent), self._device.field
        if field and field.levels_kw:  # It is switched between the levels on either side.
            levels = [math.copysign(kw, sum(self._device.range_kw)) for kw in field.levels_kw]
            least = max((kw for kw in levels if kw <= least), default=least)
            most = min((kw for kw in levels if kw >= most), default=most)
        return max(least - kw, kw - most)

    def _may_fall_short(self, setpoint_kw: float, soc: float) -> bool:
        if limits := self._device.model.soc_limits:
            return soc < limits[0] + _TAPER_SOC if setpoint_kw > 0 else soc > limits[1] - _TAPER_SOC
        return self._may_take_less

    def _raise(
        self, now: float, setpoint_kw: float, p_kw: float, is_mirrored: bool, is_short: bool
    ) -> None:
        self._seen_at, self._off_s, self._astray_s, self._deaf_s = now, 0.0, 0.0, 0.0
        self._swings = 0
        self._stalled_kw, self._way = p_kw, math.copysign(1, setpoint_kw - p_kw)
        # Any other device does more harm left to itself than under a setpoint that it half obeys.
        self.is_suspended = not is_short and self._device.model.soc_limits is not None
        if is_mirrored:
            cause = Cause.WRONG_WAY
            cure = "reverse setpoint_sign in its field, or else reading_sign"
        elif is_short and abs(p_kw) > _NOTICEABLE * self._size_kw:
            cause, cure = Cause.FALLS_SHORT, "check its ratings, and the scales in its map"
        else:
            cause = Cause.NOT_FOLLOWING
            cure = "check its remote control, any other master, setpoint_sign and its map's scales"
        if self.is_suspended or not (self.alarm and self.alarm.cause is cause):
            clears = "a trial setpoint" if self.is_suspended else "such a setpoint"
            self.alarm = Alarm(
                cause,
                f"it reads {p_kw:.3g} kW at a setpoint of {setpoint_kw:.3g} kW; {cure}. "
                f"This clears when it follows {clears}",
            )

    def _try_again(self, now: float, p_kw: float, soc: float) -> None:
        waited_s = abs(now - self._seen_at)
        if (trial_kw := self.trial_kw) is None:
            if waited_s >= self._retry_s:
                low, high = self._device.range_kw
                is_fuller = soc > sum(self._device.model.soc_limits or ()) / 2
                wanted_kw = _TRIAL * self._size_kw * (1 if (is_fuller and high) or not low else -1)
                self.trial_kw, self._seen_at = min(max(wanted_kw, low), high), now
                self._trial_error_kw = abs(p_kw - self.trial_kw)
            return
        error_kw, before_kw = abs(p_kw - trial_kw), abs(self._last_kw - trial_kw)
        tolerance_kw = _FAR_OF_SETPOINT * abs(trial_kw)
        if max(error_kw, before_kw) <= tolerance_kw < self._trial_error_kw:
            self.alarm, self.is_suspended, self.trial_kw = None, False, None
            self._retry_s = _FIRST_RETRY_S
            self._setpoints.clear()
        elif waited_s >= self._patience_s or error_kw > self._trial_error_kw + 2 * tolerance_kw:
            self.trial_kw, self._seen_at = None, now
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
