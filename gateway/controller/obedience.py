"""What became of a controller's setpoints: whether they were written, and whether followed."""

import math
from collections.abc import Iterator

from device_adapters.pacing import Pace
from ems.balancing.monitors.device import Conduct, DeviceMonitor, Lapse
from ems.devices.capabilities import PlugsIn
from gateway.measurement.stored_delay import StoredDelay
from gateway.site import OwnedDevice, Site
from gateway.state.alarms import Alarm, Cause
from gateway.state.store import Store

_WRITES_BEFORE_ALARM = 3
_TAPER_SOC, _NOTHING = 0.1, 0.04


class Obedience:
    """Feeds a device's monitor with the setpoint that it really holds, and words its alarms."""

    def __init__(self, site: Site, device: OwnedDevice, store: Store) -> None:
        self._device, self._step_s, settings = device, site.step_s, site.balancing
        self._size_kw = site.devices[device.name].size_kw
        delay = StoredDelay(settings, False, store, "delay")
        poll_s = device.field.poll_interval_s if device.field else 0.0
        # A thermostat and a full car take less than they are allowed.
        self._is_capped = is_capped = bool(device.flow_key) or isinstance(device.model, PlugsIn)
        is_battery = bool(device.model.soc_limits)
        self.monitor = DeviceMonitor(settings, delay, self._size_kw, poll_s, is_battery, is_capped)
        self._failures, self._problem, self._failed_at, self._was_release = 0, "", -math.inf, False
        self._written_kw: float | None = None
        self.pace = Pace()
        """What the pacing made of the last setpoint."""

    def note_write(
        self,
        at: float,
        problem: str,
        is_release: bool,
        has_answered: bool,
        written_kw: float | None,
    ) -> None:
        """A device that gave no reading either has lost its link, and has refused nothing."""
        self._failures = max(self._failures + has_answered, 1) if problem else 0
        self._problem, self._failed_at, self._was_release = problem, at, is_release
        self._written_kw = written_kw

    def observe(self, at: float, setpoint_kw: float | None, p_kw: float | None, soc: float) -> None:
        """The setpoint is None while none binds, and the power while there is no new reading."""
        device, written_kw = self._device, self._written_kw
        if setpoint_kw is not None and device.field and device.field.levels_kw:
            setpoint_kw = written_kw  # It is switched between the levels on either side.
        may_do_less = self._is_capped
        if (limits := device.model.soc_limits) and setpoint_kw:  # A battery tapers.
            may_do_less = (soc - limits[0] if setpoint_kw > 0 else limits[1] - soc) < _TAPER_SOC
        miss_kw = math.inf if written_kw is None or p_kw is None else abs(p_kw - written_kw)
        is_obeying = miss_kw <= _NOTHING * self._size_kw
        self.monitor.observe(at, setpoint_kw, p_kw, may_do_less, is_obeying or self._failures > 0)

    def is_lost(self, at: float) -> bool:
        """Whether no setpoint would move it. One that refuses gets a new chance after a step."""
        is_refusing = self._failures >= _WRITES_BEFORE_ALARM and not self._was_release
        is_refusing &= at - self._failed_at < self._step_s
        return is_refusing or self.monitor.conduct is Conduct.SUSPENDED

    def alarms(self, is_read: bool) -> Iterator[Alarm]:
        if lapse := self.monitor.lapse:
            yield self._alarm(lapse)
        if is_read and self._failures >= _WRITES_BEFORE_ALARM:
            what = "is not released, and may hold its last" if self._was_release else "takes no"
            yield Alarm(Cause.WRITE_REFUSED, f"it {what} setpoint: {self._problem}")

    def _alarm(self, lapse: Lapse) -> Alarm:
        if lapse.is_mirrored:
            cause = Cause.WRONG_WAY
            cure = "reverse setpoint_sign in its field, or else reading_sign"
        elif lapse.is_short and abs(lapse.p_kw) > _NOTHING * self._size_kw:
            cause, cure = Cause.FALLS_SHORT, "check its ratings, and the scales in its map"
        else:
            cause = Cause.NOT_FOLLOWING
            cure = "check its remote control, any other master, setpoint_sign and its map's scales"
        text = f"it reads {lapse.p_kw:.3g} kW at a setpoint of {lapse.setpoint_kw:.3g} kW; {cure}"
        return Alarm(cause, f"{text}. This clears when it follows a setpoint again")
