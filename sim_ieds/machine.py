"""The physics of one device, as its model says."""

import math
from collections.abc import Mapping
from zoneinfo import ZoneInfo

from device_adapters import Role, Setpoint
from ems.devices.capabilities import Need, OnOff
from ems.devices.inputs import Moment, State
from gateway.site import OwnedDevice
from sim_ieds.field import Nameplate
from sim_ieds.phases import wired_phases

_STEADY_SHARE = 0.01
NEARLY = 0.98
"""A setpoint of this share of a device's least power is taken to mean that power."""


class Machine:
    """One device. Like the real one, it goes as near to its setpoint as its limits allow."""

    def __init__(self, device: OwnedDevice, zone: ZoneInfo) -> None:
        self.device, self._zone, model = device, zone, device.model
        limits = device.limits
        self.nameplate = Nameplate(
            device.name,
            device.role,
            limits.min_kw,
            limits.max_kw,
            model.rating_kva,
            model.nameplate.capacity_kwh,
        )
        self.state = model.initial_state()
        self._engine = model.on_off if device.role is Role.GENERATOR else None
        self._starting_s = 0.0
        self.starts = 0
        if self._engine:
            self.state = {**self.state, "running": float(self._engine.starts_on)}
        self.series: Mapping[str, float] = {}
        self.setpoint: Setpoint | None = None
        self.tripped = False
        self.p_kw = self.q_kvar = 0.0
        self.phases = wired_phases(device)
        """The grid's phases that carry its power, in equal parts."""

    def measure(self) -> Mapping[str, float]:
        values = {**self.state, **self.series, "q_kvar": self.q_kvar}
        return {**values, "fault": 1.0} if self.tripped else values

    def command(self, setpoint: Setpoint | None) -> None:
        self.setpoint = setpoint

    def series_at(self, when: float) -> dict[str, float]:
        return {key: series.at(when) for key, series in self.device.series.items()}

    def moment(self, start: float, seconds: float) -> Moment:
        return Moment(start, seconds, self._zone, self.series_at(start))

    def natural_power(self, moment: Moment) -> float:
        """What it would do with no setpoint."""
        return self.device.model.natural_power(self.state, moment)

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need | None:
        """As its model's, but of what is really there."""
        return self.device.model.need(state, when, zone)

    def is_steady(self, start: float, seconds: float) -> bool:
        """Whether it would go on as in the last tick. A battery that fills would not."""
        if self._starting_s or self.series_at(start) != self.series:
            return False
        change_kw = self.power(Moment(start, seconds, self._zone, self.series)) - self.p_kw
        return abs(change_kw) <= _STEADY_SHARE * (self.nameplate.max_kw - self.nameplate.min_kw)

    def advance(self, start: float, seconds: float) -> None:
        model, setpoint = self.device.model, None if self.tripped else self.setpoint
        moment = self.moment(start, seconds)
        self.series = moment.series
        if self._engine:
            self._start_or_stop(self._engine, seconds)
        self.p_kw = p_kw = self.power(moment)
        self.q_kvar = p_kw * model.kvar_per_kw
        if setpoint and setpoint.q_kvar and model.rating_kva:
            room = math.sqrt(max(model.rating_kva**2 - p_kw**2, 0.0))
            self.q_kvar = min(max(setpoint.q_kvar, -room), room)
        self.state = model.advance(self.state, p_kw, moment)

    def _start_or_stop(self, rules: OnOff, seconds: float) -> None:
        """A set that is left to itself stays as it is. Nothing holds it to its least times."""
        was_on = is_asked = rules.is_on(self.state)
        if setpoint := self.setpoint:
            is_asked = setpoint.p_kw > 0 if setpoint.run is None else setpoint.run
        is_asked &= not self.tripped
        is_on = is_asked and (was_on or self._starting_s >= rules.start_delay_s)
        self._starting_s = self._starting_s + seconds if is_asked and not is_on else 0.0
        if is_on != was_on:
            self.state, self.starts = {"running": float(is_on)}, self.starts + is_on

    def power(self, moment: Moment) -> float:
        """What it would do under its present setpoint."""
        model, state, setpoint = self.device.model, self.state, self.setpoint
        if self.tripped:
            return 0.0
        if setpoint is None:
            return self.natural_power(moment)
        if (rules := model.on_off) and not self._engine:
            # A wallbox that is asked for less than its least power gives none.
            is_on = rules.way * setpoint.p_kw >= NEARLY * rules.least_kw
            state = {**state, "running": float(is_on)}
        low, high = model.operating_range(state, moment)
        return min(max(setpoint.p_kw, low), high)
