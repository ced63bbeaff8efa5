"""A closed-loop run in memory: the real controllers and coordinator, on the simulated plant."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal, TypeAlias

from device_adapters import FieldConfig, Reading
from device_adapters.protocols import PROTOCOLS
from gateway.controller.core import Controller
from gateway.coordinator.core import Coordinator
from gateway.coordinator.planner import TimeBudget
from gateway.results import Result
from gateway.site import OwnedDevice, Site
from gateway.state.store import Store
from gateway.studies.single_plan import planner_in_memory
from sim_ieds.plant import Machine, Plant
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.script import Fault, Script
from sim_ieds.timeline import Timeline, with_tick

StudyMethod: TypeAlias = Literal["admm", "pcpm", "central", "aimd"]
Forecast: TypeAlias = Literal["history", "persistence", "perfect"]

_IN_MEMORY = FieldConfig(protocol="datagram", url="udp://127.0.0.1:0")
"""Marks a device as measured and driven. Nothing connects to it."""
_STUDY_TICK_S = 5.0


def simulate(
    site: Site,
    start: float,
    seconds: float,
    method: StudyMethod = "admm",
    forecast: Forecast = "history",
    *,
    truth: Site | None = None,
    faults: Iterable[Fault] = (),
    on_step: Callable[[int, int], None] = lambda done, total: None,
    on_replan: Callable[[Coordinator, dict[str, Controller]], None] = lambda *_: None,
) -> Result:
    """`truth` is the site as it really is, where that differs from what the controllers assume."""
    if "tick" not in site.balancing.model_fields_set:
        site = with_tick(site, max(min(_STUDY_TICK_S, site.step_s / 60), site.balancing.tick))
    owned = {name: _as_studied(device, forecast) for name, device in site.owned.items()}
    site = replace(site, origin=start, owned=owned, meter=_IN_MEMORY, forming_meter=_IN_MEMORY)
    time, script = Timeline(site, start, seconds), Script(faults, start)
    plant = Plant(truth or site, start)
    recorder = Recorder(truth or site, plant, time.horizon)
    controllers = {name: Controller(site, one, Store(None), start) for name, one in owned.items()}
    planner = None
    if method != "aimd":
        planner = planner_in_memory(site, controllers, method, lambda: time.now, TimeBudget())
    coordinator = Coordinator(site, planner, Store(None), start)
    while not time.is_over:
        now, step = time.now, time.step
        for name, controller in controllers.items():
            controller.observe(now, _read(plant.machines[name], controller.device))
        meters = {key: Reading(meter.measure()) for key, meter in plant.meters.items()}
        statuses = {name: controller.status(now) for name, controller in controllers.items()}
        coordinator.observe(now, meters, {}, statuses)
        disturbed = script.apply(now, plant)
        if time.at_boundary or coordinator.is_outdated:
            disturbed = True
            coordinator.replan(now)
            recorder.add_replan(step, coordinator, controllers)
            on_replan(coordinator, controllers)
        signal = coordinator.signal(now)
        rests = coordinator.at_rest and not disturbed and plant.is_steady(now, time.resting_s)
        time.now = time.tick_end(rests, script)
        for name, controller in controllers.items():
            controller.hear(signal, now)
            plant.machines[name].command(controller.setpoint(now, time.now - now))
        plant.advance(now, time.now - now)
        recorder.add_tick(step, time.now - now, time.at_boundary)
        if time.at_boundary:
            on_step(step + 1, time.horizon.steps)
    result = recorder.result()
    assert result is not None
    return result


def uncontrolled(site: Site, start: float, seconds: float, faults: Iterable[Fault] = ()) -> Result:
    """The same time with every device left to itself."""
    site = with_tick(site, 60.0)
    time, script, plant = Timeline(site, start, seconds), Script(faults, start), Plant(site, start)
    recorder = Recorder(site, plant, time.horizon)
    while not time.is_over:
        now, step = time.now, time.step
        script.apply(now, plant)
        time.now = time.tick_end(True, script)
        plant.advance(now, time.now - now)
        recorder.add_tick(step, time.now - now, time.at_boundary)
    result = recorder.result()
    assert result is not None
    return result


def _as_studied(device: OwnedDevice, forecast: Forecast) -> OwnedDevice:
    field = device.field or _IN_MEMORY
    if forecast == "perfect":
        return replace(device, field=field, forecast="series")
    return replace(device, field=field, forecast=device.forecast or forecast)


def _read(machine: Machine, device: OwnedDevice) -> Reading:
    values = dict(machine.measure())
    for key in PROTOCOLS[device.field.protocol].unreported if device.field else ():
        values.pop(key, None)
    fault = "it has tripped" if values.pop("fault", None) else None
    return Reading(values, fault=fault)
