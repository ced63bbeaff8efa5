"""The rule that an inverter and a genset follow by themselves: the yardstick of a study."""

import math
from collections.abc import Iterable
from dataclasses import replace

from device_adapters import Role, Setpoint
from ems.devices.capabilities import OnOff
from ems.devices.inputs import Moment, State
from gateway.site import Site
from sim_ieds.charging.sharing import share_equally
from sim_ieds.machine import Machine
from sim_ieds.peak_shaving import PeakShaving
from sim_ieds.plant import Plant

_LEAD_S = 900.0


class SimpleRule:
    """Sets every device in each tick. It is at its best: it sees the tick, with no delay.

    Batteries take any surplus and cover any deficit, in the order of the site file. Past a limit,
    or on an island, generators then make up a deficit, and sun and wind are curtailed. A set that
    can stop follows the load: it runs while the others would not last a quarter of an hour. A
    device whose map only reads it is left alone, as in dergate's run.

    With `shaving`, that rule sets the batteries and the loads while the site is on the grid, and
    visiting cars share equally what its limits then leave.
    """

    def __init__(self, site: Site, shaving: PeakShaving | None = None) -> None:
        self._site, self._shaving = site, shaving
        self._switched_at: dict[Machine, float] = {}
        self._is_on: dict[Machine, bool] = {}

    def __call__(self, plant: Plant, start: float, seconds: float) -> None:
        machines = [machine for machine in plant.machines.values() if not machine.tripped]
        grid, on_grid = self._site.grid, plant.breaker_closed
        most_import, most_export = grid.limits_kw if on_grid else (0.0, 0.0)
        moments = {m: replace(m.moment(start, seconds), on_grid=on_grid) for m in machines}
        power = {m: m.natural_power(moments[m]) for m in machines}
        driven = [m for m in machines if not m.device.is_only_read]
        batteries = [m for m in driven if m.device.model.soc_limits]
        generators = [m for m in driven if m.device.role is Role.GENERATOR]
        for machine in machines:
            machine.command(None)

        def room_kw(machine: Machine, state: State, ahead_s: float) -> tuple[float, float]:
            moment = replace(moments[machine], seconds=ahead_s)
            return machine.device.model.operating_range(state, moment)

        short_kw = plant.flow.losses_kw - most_import
        short_kw -= sum(kw for machine, kw in power.items() if machine not in generators)
        short_kw -= sum(room_kw(m, m.state, _LEAD_S)[1] for m in batteries)
        states = {machine: machine.state for machine in machines}
        for machine in sorted(generators, key=lambda m: m.device.model.on_off is not None):
            if rules := machine.device.model.on_off:
                is_on = self._switch(machine, rules, short_kw > 0, start)
                runs = is_on and start - self._switched_at[machine] >= rules.start_delay_s
                states[machine] = (
                    machine.state
                    if runs == rules.is_on(machine.state)
                    else {"running": float(runs)}
                )
                power[machine] = rules.least_kw * runs
                machine.command(Setpoint(power[machine], run=is_on))
            short_kw -= machine.nameplate.max_kw * self._is_on.get(machine, True)
        import_kw = plant.flow.losses_kw - sum(power.values())

        def steer(goal_kw: float, chosen: Iterable[Machine]) -> None:
            nonlocal import_kw
            for machine in chosen:
                low, high = room_kw(machine, states[machine], seconds)
                p_kw = min(max(power[machine] + import_kw - goal_kw, low), high)
                import_kw -= p_kw - power[machine]
                machine.command(Setpoint(p_kw, run=self._is_on.get(machine)))

        if (shaving := self._shaving) and on_grid:
            own = {m.device.name: m for m in driven if m.device.name in shaving.devices}
            import_kw += sum(power[machine] for machine in own.values())
            moment = Moment(start, seconds, self._site.zone, {}, on_grid)
            found = shaving.powers({name: m.state for name, m in own.items()}, moment, import_kw)
            import_kw -= sum(found.values())
            for name, p_kw in found.items():
                own[name].command(None if p_kw == power[own[name]] else Setpoint(p_kw))
        else:
            steer(0.0, batteries)
        if import_kw > most_import:
            steer(most_import, generators)
        elif import_kw < -most_export:
            steer(-most_export, (one for one in driven if one.device.role is Role.SOURCE))
        if shaving and on_grid:
            share_equally(grid, plant, start, seconds)

    def _switch(self, machine: Machine, rules: OnOff, is_needed: bool, now: float) -> bool:
        is_on = self._is_on.setdefault(machine, rules.starts_on)
        since = self._switched_at.setdefault(machine, -math.inf)
        least_s = max(rules.min_run_s, _LEAD_S) + rules.start_delay_s if is_on else rules.min_off_s
        if is_needed != is_on and now - since >= least_s:
            self._is_on[machine], self._switched_at[machine] = is_needed, now
        return self._is_on[machine]
