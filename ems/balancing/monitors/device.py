"""Whether a device follows its setpoints, and what it can be counted on for if it does not."""

import math
from enum import Enum, auto
from typing import NamedTuple

from ems.balancing.monitors.delay import Delay
from ems.balancing.settings import Balancing
from ems.balancing.timing import Backoff, Timer, Trace

_NEGLIGIBLE, _MOVING, _NEAR, _FAR, _PROBE = 0.005, 0.02, 0.04, 0.1, 0.3
"""As shares of the device's size."""
_ALIKE = 0.25
"""The share of a setpoint by which a reading may differ and still be called the same."""
_GRACE_S, _ASTRAY_S, _FORGET_S = 3.0, 8.0, 3600.0
_FIRST_RESPONSES = 12
"""Until its delay is learnt, a device gets this many times `response` to begin a move."""


class Conduct(Enum):
    """How a device has lately answered its setpoints."""

    FOLLOWING = auto()
    LIMITED = auto()
    """It has stopped short, as when it is cold or nearly full, so it offers only that much."""
    SUSPENDED = auto()
    """A battery has done more than it was told, or the opposite, and is left to itself."""
    ON_TRIAL = auto()
    """A battery that was suspended offers a tenth of its size, until it has followed an order."""


class Ceiling(NamedTuple):
    """The power that a limited device does not get past, in one way."""

    kw: float
    probe_kw: float
    """The setpoint beyond it that the device may still be given, so that its recovery shows."""
    inmost_kw: float
    """The least far that it has been. A device that gets well past this has recovered."""
    pressed: Timer
    """The time for which the device has been asked for more."""


class Lapse(NamedTuple):
    """A setpoint that a device has missed for long enough to call for an alarm."""

    setpoint_kw: float
    p_kw: float
    is_mirrored: bool
    is_short: bool
    """It does less than it is told, and not the opposite."""


class DeviceMonitor:
    """Compares one device's readings with the setpoints that it has had time to follow.

    A device that is on its way to one of them is following. What it then lacks is added to its
    setpoints, as by an integrator. If that is much, or does not help, the device is limited.

    A battery that does far more than it is told, or the opposite, is suspended once that has
    lasted. A briefer answer counts too if it ends when its setpoint is taken back, as neither a
    glitch nor an outage would. That finds an idle battery's fault in a test move of the meter.
    """

    def __init__(
        self,
        settings: Balancing,
        delay: Delay,
        size_kw: float,
        poll_s: float,
        is_battery: bool,
        is_capped: bool,
    ) -> None:
        """The setpoint of a device that `is_capped` is only the most that it may give or take."""
        self.delay, self._settings, self._size_kw = delay, settings, size_kw
        self._poll_s, self._is_battery, self._is_capped = poll_s, is_battery, is_capped
        self._longest_s = settings.longest_delay_s + poll_s
        self._setpoints, self._readings = Trace(self._longest_s), Trace(self._longest_s)
        self._off, self._astray = Timer(self._longest_s, leak=0.1), Timer(_ASTRAY_S)
        self._retry = Backoff(60.0, 3600.0)
        self._retry_at = self._lapsed_at = self._trimmed_kw = 0.0
        self._held = -math.inf, 0.0
        self._stray: Lapse | None = None
        """A battery's wrong answer to a setpoint, kept until it is next at a setpoint."""
        self.conduct, self.offset_kw = Conduct.FOLLOWING, 0.0
        """The offset is what it delivers beyond its setpoint."""
        self.ceilings: dict[int, Ceiling] = {}
        """By way: 1 if it delivers no more, and -1 if no less."""
        self.lapse: Lapse | None = None

    @property
    def range_kw(self) -> tuple[float, float]:
        """The setpoints that it may be given."""
        most_kw = _FAR * self._size_kw if self.conduct is Conduct.ON_TRIAL else math.inf
        return -most_kw, most_kw

    @property
    def cap_kw(self) -> float | None:
        """The smallest setpoint that may still hold it. A release takes its delay to show too."""
        held_at, kw = self._held
        return kw if self._setpoints.at - held_at < (self.delay.seconds or 1e-9) else None

    @property
    def _patience_s(self) -> float:
        """How long a setpoint may take to begin to show."""
        first_s = _FIRST_RESPONSES * self._settings.response
        wait_s = delay_s + _GRACE_S if (delay_s := self.delay.seconds) else first_s
        return max(wait_s, 2 * self._settings.tick) + self._poll_s

    def observe(
        self,
        at: float,
        setpoint_kw: float | None,
        p_kw: float | None,
        may_do_less: bool = False,
        is_excused: bool = False,
    ) -> None:
        """The setpoint is None while none binds, and the power while there is no new reading.

        It is no lapse if a device that `may_do_less` does so, or if one that `is_excused` misses.
        """
        readings, before_kw = self._readings, self._readings.kw
        seconds = min(at - readings.at, 2 * self._settings.tick + self._poll_s)
        if p_kw is not None:
            readings.add(at, p_kw)
        self._setpoints.add(at, readings.kw if setpoint_kw is None else setpoint_kw)
        if setpoint_kw is None:
            self.delay.interrupt()
        else:
            self._held = at, min(self._setpoints.hull(self._patience_s), key=abs)
        self.delay.observe(at, self._setpoints.kw, p_kw, self._size_kw)
        if self.conduct is Conduct.SUSPENDED and at >= self._retry_at:
            self.conduct = Conduct.ON_TRIAL
        if self.lapse and self.lapse.is_short and at - self._lapsed_at > _FORGET_S:
            self.lapse = None
        if setpoint_kw is None:
            self.offset_kw = self._astray.seconds = self._off.seconds = 0.0
            self._stray = None
        elif p_kw is not None and self.conduct is not Conduct.SUSPENDED:
            low, high = self._setpoints.hull(self._patience_s)
            least, most = readings.hull(self._patience_s)
            come_kw = p_kw - least if p_kw < low else most - p_kw if p_kw > high else most - least
            is_coming = come_kw > _MOVING * self._size_kw
            if self.conduct is not Conduct.ON_TRIAL:
                self._track(low, high, is_coming)
            self._judge(at, seconds * (not is_excused), before_kw, is_coming, may_do_less)

    def _track(self, low: float, high: float, is_coming: bool) -> None:
        """Learn the offset or the ceiling. The recent setpoints lie from `low` to `high`."""
        size_kw, p_kw, setpoint_kw = self._size_kw, self._readings.kw, self._setpoints.kw
        least, most = self._readings.hull(2.5 * self._settings.tick)  # So that no jitter counts.
        miss_kw = min(max(self.offset_kw, least - high), most - low) - self.offset_kw
        way, ceilings = -1 if miss_kw > 0 else 1, {}
        if self._is_capped and abs(p_kw) < abs(setpoint_kw) and not self.offset_kw:
            miss_kw, self.ceilings = 0.0, {}
        miss_kw *= not is_coming
        for side, (kw, probe_kw, inmost_kw, pressed) in self.ceilings.items():
            is_pressed = side * miss_kw < -_NEAR * size_kw / 2
            if is_pressed or side * (p_kw - kw) > 0:
                kw = min(max(kw, least), most)
            if pressed.count(is_pressed, self._settings.tick):  # It is not merely late.
                probe_kw = kw + side * _PROBE * size_kw
            inmost_kw = side * min(side * inmost_kw, side * kw)
            is_short = side * (probe_kw - p_kw) >= _NEAR * size_kw / 2
            if is_short and side * (p_kw - inmost_kw) <= _FAR * size_kw:
                ceilings[side] = Ceiling(kw, probe_kw, inmost_kw, pressed)
        if way not in self.ceilings and abs(miss_kw) > _NEGLIGIBLE * size_kw:
            offset_kw = self.offset_kw + miss_kw
            is_futile = self.offset_kw * miss_kw > 0 and abs(offset_kw) > _NEAR * size_kw / 2
            is_futile &= way * (p_kw - self._trimmed_kw) < abs(miss_kw) / 4
            if is_futile or abs(offset_kw) > _FAR * size_kw:
                probe_kw = p_kw + way * max(abs(setpoint_kw - p_kw), _NEAR * size_kw)
                ceilings[way] = Ceiling(p_kw, probe_kw, p_kw, Timer(self._longest_s, leak=1.0))
                offset_kw = 0.0
            self.offset_kw, self._trimmed_kw = offset_kw, p_kw
        self.ceilings, self.conduct = ceilings, Conduct.LIMITED if ceilings else Conduct.FOLLOWING

    def _judge(
        self, at: float, seconds: float, before_kw: float, is_coming: bool, may_do_less: bool
    ) -> None:
        """Note a lapse, or end one. `before_kw` is the reading before the latest."""
        p_kw, setpoint_kw, near_kw = self._readings.kw, self._setpoints.kw, _NEAR * self._size_kw
        error_kw, far_kw = abs(p_kw - setpoint_kw), _FAR * self._size_kw
        is_on_trial = self.conduct is Conduct.ON_TRIAL
        if lapse := self.lapse:
            past_kw = math.copysign(1, lapse.setpoint_kw - lapse.p_kw) * (p_kw - lapse.p_kw)
            is_asked = abs(setpoint_kw) > near_kw if is_on_trial else past_kw > far_kw
            if is_asked and error_kw <= min(near_kw, _ALIKE * max(abs(setpoint_kw), near_kw)):
                self.lapse = None
                self.conduct = Conduct.FOLLOWING if is_on_trial else self.conduct
                self._retry.reset()
        is_far = error_kw > max(far_kw, _ALIKE * abs(setpoint_kw))
        # A reading that stands still may lie among setpoints that swing because of it.
        low, high = self._setpoints.hull(self._patience_s)
        if not (low <= p_kw <= high or _mirrors(p_kw, setpoint_kw)):
            setpoint_kw = min(max(p_kw, low), high)
        is_short = -near_kw / 2 <= math.copysign(1, setpoint_kw) * p_kw < abs(setpoint_kw)
        is_short |= low <= p_kw <= high
        is_mirrored = abs(p_kw) > near_kw / 2 and _mirrors(p_kw, setpoint_kw)
        low, high = self._setpoints.hull(2 * self._patience_s if is_mirrored else self._longest_s)
        beyond_kw = 0.0 if is_short or is_coming else max(low - p_kw, p_kw - high)
        is_astray = beyond_kw > (near_kw / 2 if is_mirrored else far_kw)
        found = Lapse(setpoint_kw, p_kw, is_mirrored and not is_short, is_short)
        if self._is_battery and seconds and is_astray and self._is_answer(found, before_kw):
            self._stray = found
        # One that is on trial has had its time.
        is_astray = self._astray.count(is_astray, seconds * (_ASTRAY_S if is_on_trial else 1))
        self._off.seconds *= not is_coming
        is_off = (is_mirrored or is_far) and not (is_short and may_do_less)
        if self._off.count(is_off, seconds) or is_astray:
            self._note(at, found)
        elif (stray := self._stray) and error_kw <= near_kw:
            self._stray = None
            if abs(self._setpoints.kw) <= _ALIKE * abs(stray.setpoint_kw):  # It is taken back.
                self._note(at, stray)

    def _is_answer(self, found: Lapse, before_kw: float) -> bool:
        """Whether a reading that is astray looks like its setpoint, magnified or reversed."""
        p_kw, near_kw, longest_s = found.p_kw, _NEAR * self._size_kw, self._longest_s
        low, high = self._setpoints.hull(longest_s)
        least, most = self._readings.hull(longest_s)
        is_asked = abs(found.setpoint_kw) > near_kw
        is_asked &= found.is_mirrored or p_kw * found.setpoint_kw > 0
        is_past_overshoot = max(low - p_kw, p_kw - high) > (1 - _ALIKE) * (high - low)
        # It may be at a setpoint from before a restart, or from before its writes failed.
        is_new = self._readings.at > longest_s and least <= high + near_kw and most >= low - near_kw
        may_be_glitch = not self._astray.seconds and abs(before_kw) > near_kw
        return is_asked and is_past_overshoot and is_new and not may_be_glitch

    def _note(self, at: float, found: Lapse) -> None:
        """Raise a lapse, and suspend a battery that has not merely fallen short."""
        if not (self.lapse and self.lapse[2:] == found[2:]):
            self.lapse = found
        self._lapsed_at, self._off.seconds, self._astray.seconds = at, 0.0, 0.0
        # Any other device does more harm left to itself than under a setpoint half obeyed.
        if self._is_battery and not found.is_short:
            self.conduct, self.ceilings, self.offset_kw = Conduct.SUSPENDED, {}, 0.0
            self._retry_at, self._stray = at + self._retry.next_s(), None


def _mirrors(p_kw: float, setpoint_kw: float) -> bool:
    return abs(p_kw + setpoint_kw) <= _ALIKE * abs(p_kw)
