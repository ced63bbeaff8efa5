"""The physics of a site: each device as its model says, on one network, behind one meter."""

from collections.abc import Callable, Mapping

from device_adapters import Role, Setpoint
from device_adapters.electrical import CURRENTS
from ems.devices.capabilities import PlugsIn
from ems.network.powerflow import PowerFlow
from gateway.site import Site
from sim_ieds.charging.points import machine_for
from sim_ieds.charging.visits import Visits
from sim_ieds.field import Nameplate
from sim_ieds.laboratory import StandIn
from sim_ieds.phases import phase_currents
from sim_ieds.wiring import Wiring

_INSTANT_S = 1e-3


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
        if self._at_breaker:
            values["breaker_closed"] = float(closed)
            values |= zip(CURRENTS, self._plant.currents_a, strict=False)
        return values

    def command(self, setpoint: Setpoint | None) -> None:
        """A meter has nothing to set."""


class Plant:
    """The simulated devices, lines, breaker and meters of a site.

    On an island a grid-forming unit at the grid's bus takes up whatever is left over.

    A charge point that is named in `visits` has those cars, in place of its own.
    """

    def __init__(self, site: Site, start: float, visits: Visits | None = None) -> None:
        visits = visits or {}
        for name in visits:
            if name not in site.owned or not isinstance(site.owned[name].model, PlugsIn):
                raise ValueError(f'no car can visit {name!r}; name a device of kind "ev"')
        self.machines = {
            name: machine_for(device, site.zone, start, visits.get(name))
            for name, device in site.owned.items()
        }
        self._has_fuses = site.grid.fuse_a is not None
        self.currents_a: list[float] = []
        """The magnitude on each phase of the grid's connection, if the site has `fuse_a`."""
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
        if self._has_fuses:
            unbalanced = (
                (machine.phases, complex(p_kw.get(name, 0.0), q_kvar[name]))
                for name, machine in self.machines.items()
                if len(machine.phases) < len(CURRENTS)
            )
            currents = phase_currents(
                complex(self.flow.grid_p_kw, self.flow.grid_q_kvar), unbalanced
            )
            self.currents_a = [abs(amps) * self.breaker_closed for amps in currents]
