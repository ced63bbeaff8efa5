"""The self-consumption rule that a battery inverter follows by itself: the yardstick of a study."""

from collections.abc import Iterable

from device_adapters import Role, Setpoint
from gateway.site import Site
from sim_ieds.plant import Machine, Plant


def follow_simple_rule(site: Site, plant: Plant, start: float, seconds: float) -> None:
    """Set every device for this tick. The rule is at its best: it sees the tick, with no delay.

    Batteries take any surplus and cover any deficit, in the order of the site file. Past a limit,
    or on an island, generators then make up a deficit, and sun and wind are curtailed.
    """
    machines = [machine for machine in plant.machines.values() if not machine.tripped]
    power = {}
    for machine in machines:
        moment = machine.moment(start, seconds)
        power[machine] = machine.device.model.natural_power(machine.state, moment)
        machine.command(None)
    import_kw = plant.flow.losses_kw - sum(power.values())

    def steer(goal_kw: float, chosen: Iterable[Machine]) -> None:
        nonlocal import_kw
        for machine in chosen:
            low, high = machine.device.model.power_range(
                machine.state, machine.moment(start, seconds)
            )
            p_kw = min(max(power[machine] + import_kw - goal_kw, low), high)
            import_kw -= p_kw - power[machine]
            machine.command(Setpoint(p_kw))

    steer(0.0, (machine for machine in machines if machine.device.model.soc_limits))
    most_import, most_export = site.grid.import_limit_kw, site.grid.export_limit_kw
    if not plant.breaker_closed:
        most_import = most_export = 0.0
    if most_import is not None and import_kw > most_import:
        steer(most_import, (one for one in machines if one.device.role is Role.GENERATOR))
    elif most_export is not None and import_kw < -most_export:
        steer(-most_export, (one for one in machines if one.device.role is Role.SOURCE))
