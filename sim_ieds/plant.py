"""The physics of a site: each device as its model says, on one network, behind one meter."""

import math
from collections.abc import Callable, Mapping
from zoneinfo import ZoneInfo

from device_adapters import Role, Setpoint
from ems.devices.capabilities import OnOff
from ems.devices.inputs import Moment
from ems.network.powerflow import PowerFlow
from gateway.site import OwnedDevice, Site
from sim_ieds.field import Nameplate
from sim_ieds.laboratory import StandIn
from sim_ieds.wiring import Wiring

_INSTANT_S = 1e-3
_STEADY_SHARE = 0.01
_NEARLY = 0.98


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

    def measure(self) -> Mapping[str, float]:
        values = {**self.state, **self.series, "q_kvar": self.q_kvar}
        return {**values, "fault": 1.0} if self.tripped else values

    def command(self, setpoint: Setpoint | None) -> None:
        self.setpoint = setpoint

    def series_at(self, when: float) -> dict[str, float]:
        return {key: series.at(when) for key, series in self.device.series.items()}

    def moment(self, start: float, seconds: float) -> Moment:
        return Moment(start, seconds, self._zone, self.series_at(start))

    def is_steady(self, start: float, seconds: float) -> bool:
        """Whether it would go on as in the last tick. A battery that fills would not."""
        if self._starting_s or self.series_at(start) != self.series:
            return False
        change_kw = self._power(Moment(start, seconds, self._zone, self.series)) - self.p_kw
        return abs(change_kw) <= _STEADY_SHARE * (self.nameplate.max_kw - self.nameplate.min_kw)

    def advance(self, start: float, seconds: float) -> None:
        model, setpoint = self.device.model, None if self.tripped else self.setpoint
        moment = self.moment(start, seconds)
        self.series = moment.series
        if self._engine:
            self._start_or_stop(self._engine, seconds)
        self.p_kw = p_kw = self._power(moment)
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

    def _power(self, moment: Moment) -> float:
        model, state, setpoint = self.device.model, self.state, self.setpoint
        if self.tripped:
            return 0.0
        if setpoint is None:
            return model.natural_power(state, moment)
        if (rules := model.on_off) and not self._engine:
            # A wallbox that is asked for less than its least power gives none.
            is_on = rules.way * setpoint.p_kw >= _NEARLY * rules.least_kw
            state = {**state, "running": float(is_on)}
        low, high = model.operating_range(state, moment)
        return min(max(setpoint.p_kw, low), high)


class Meter:
    """A meter at the grid's breaker, or on the unit that forms the island while that is open."""

    def __init__(self, plant: "Plant", name: str, at_breaker: bool) -> None:
        size_kw = sum(max(-m.nameplate.min_kw, m.nameplate.max_kw) for m in plant.machines.values())
        self.nameplate = Nameplate(name, Role.METER, -1.5 * size_kw, 1.5 * size_kw)
        self._plant, self._at_breaker = plant, at_breaker

    def measure(self) -> Mapping[str, float]:
        flow, closed = self._plant.flow, self._plant.breaker_closed
        carries = closed == self._at_breaker
        values = {"p_kw": flow.grid_p_kw * carries, "q_kvar": flow.grid_q_kvar * carries}
        return {**values, "breaker_closed": float(closed)} if self._at_breaker else values

    def command(self, setpoint: Setpoint | None) -> None:
        """A meter has nothing to set."""


class Plant:
    """The simulated devices, lines, breaker and meters of a site.

    On an island a grid-forming unit at the grid's bus takes up whatever is left over.
    """

    def __init__(self, site: Site, start: float) -> None:
        self.machines = {name: Machine(device, site.zone) for name, device in site.owned.items()}
        buses = {name: site.devices[name].bus for name in site.owned}
        self._network = PowerFlow(site.network, site.grid, buses)
        self.ordered_island: Callable[[], bool | None] = lambda: None
        """The operator's mode, which the breaker obeys. With None it obeys the site file."""
        self._usually_islanded = self._switched_off = site.grid.islanded
        self.outage = False
        self.meters = {
            "field": Meter(self, "grid", at_breaker=True),
            "forming_field": Meter(self, "forming unit", at_breaker=False),
        }
        self.wiring = {name: Wiring(machine) for name, machine in self.machines.items()}
        self.meter_wiring = {key: Wiring(meter) for key, meter in self.meters.items()}
        """These two are the devices and the meters as a gateway sees them."""
        self._all_wiring = [*self.wiring.values(), *self.meter_wiring.values()]
        self.stand_in: StandIn | None = None
        self._powers: object = None
        self.advance(start - _INSTANT_S, _INSTANT_S)

    @property
    def breaker_closed(self) -> bool:
        return not (self._switched_off or self.outage)

    def is_steady(self, start: float, seconds: float) -> bool:
        is_settled = all(wiring.is_settled for wiring in self._all_wiring)
        return is_settled and all(one.is_steady(start, seconds) for one in self.machines.values())

    def advance(self, start: float, seconds: float) -> None:
        """Afterwards, each reading is of this span of time."""
        ordered = self.ordered_island()
        self._switched_off = self._usually_islanded if ordered is None else ordered
        for wiring in self._all_wiring:
            wiring.begin(start, seconds)
        for machine in self.machines.values():
            machine.advance(start, seconds)
        self.solve_flow()
        for wiring in self._all_wiring:
            wiring.end(start + seconds)

    @property
    def p_kw(self) -> dict[str, float]:
        return {name: machine.p_kw for name, machine in self.machines.items()}

    def solve_flow(self) -> None:
        p_kw = self.stand_in.in_their_place(self.p_kw) if self.stand_in else self.p_kw
        q_kvar = {name: machine.q_kvar for name, machine in self.machines.items()}
        if self._powers != (p_kw, q_kvar):
            self._powers = p_kw, q_kvar
            self.flow = self._network.solve(p_kw, q_kvar)
