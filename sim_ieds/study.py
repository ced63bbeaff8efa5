"""A closed-loop run in memory: the real controllers and coordinator, on the simulated plant."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from device_adapters import Limits
from gateway.controller.core import Controller
from gateway.controller.loop import ControlLoop
from gateway.coordinator.core import Coordinator
from gateway.coordinator.planner import TimeBudget
from gateway.results import Result
from gateway.site import OwnedDevice, Site
from gateway.site.methods import check_method
from gateway.state.store import Store
from gateway.studies.single_plan import planner_in_memory
from sim_ieds.bench import Bench, hide_unmetered_future
from sim_ieds.charging.visits import Visits
from sim_ieds.in_memory import IN_MEMORY, InMemoryCoordinator, open_emulated
from sim_ieds.lockstep import Lockstep
from sim_ieds.peak_shaving import PeakShaving, has_peaks
from sim_ieds.reporting.comparison import compare
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.script import Fault, Script
from sim_ieds.simple_rule import SimpleRule
from sim_ieds.timeline import Timeline, with_tick

StudyMethod: TypeAlias = Literal["admm", "pcpm", "central", "aimd"]
Forecast: TypeAlias = Literal["history", "persistence", "perfect"]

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
    visits: Visits | None = None,
    on_step: Callable[[int, int], None] = lambda done, total: None,
    on_replan: Callable[[Coordinator, dict[str, Controller]], None] = lambda *_: None,
) -> Result:
    """`truth` is the site as it really is, where that differs from what the controllers assume.

    `visits` has the cars that really come to some charge points.
    """
    truth, faults = truth or site, list(faults)
    if "tick" not in site.balancing.model_fields_set and not any(one.is_lag for one in faults):
        site = with_tick(site, max(min(_STUDY_TICK_S, site.step_s / 60), site.balancing.tick))
    run = closed_loop(site, start, seconds, method, forecast, truth, faults, visits)
    run.on_replan, time = on_replan, run.timeline
    return _finish(
        run, lambda: on_step(time.step, time.horizon.steps) if time.at_boundary else None
    )


def closed_loop(
    site: Site,
    start: float,
    seconds: float,
    method: StudyMethod,
    forecast: Forecast,
    truth: Site,
    faults: Iterable[Fault],
    visits: Visits | None = None,
) -> Lockstep:
    """The site's controllers and coordinator on the plant of `truth`, ready to run."""
    check_method(site, method)
    owned = {name: _as_studied(device, forecast) for name, device in site.owned.items()}
    meter, forming = (one or IN_MEMORY for one in (site.meter, site.forming_meter))
    site = replace(site, origin=start, owned=owned, meter=meter, forming_meter=forming)
    site = replace(site, unmetered_forecast="series" if forecast == "perfect" else forecast)
    site = hide_unmetered_future(site, start)
    run, owned = _lockstep(truth, Timeline(site, start, seconds), faults, visits), dict(site.owned)
    time, plant, emulators = run.timeline, run.bench.plant, run.bench.emulators
    clock = time.clock
    controllers = {name: Controller(site, one, Store(None), start) for name, one in owned.items()}
    run.loops = {
        name: ControlLoop(
            controllers[name],
            open_emulated(emulators, plant.wiring[name], one.field, one.limits, clock)
            if one.field
            else None,
            clock,
        )
        for name, one in owned.items()
    }
    planner = None
    if method != "aimd":
        planner = planner_in_memory(site, controllers, method, clock, TimeBudget())
    meters = {
        key: open_emulated(emulators, plant.meter_wiring[key], field, Limits(), clock)
        for key, field in site.meters.items()
    }
    core = Coordinator(site, planner, Store(None), start)
    run.coordinator = InMemoryCoordinator(core, meters, clock, run.loops)
    return run


def uncontrolled(
    site: Site,
    start: float,
    seconds: float,
    faults: Iterable[Fault] = (),
    visits: Visits | None = None,
) -> Result:
    """The same time with every device left to itself."""
    return _finish(without_gateway(site, start, seconds, faults, visits))


def add_comparison(
    result: Result, site: Site, start: float, faults: Sequence[Fault], visits: Visits | None = None
) -> None:
    """Run the result's time again with no control, and under the simple rules."""
    seconds = len(result["times"]) * site.step_s
    free = without_gateway(site, start, seconds, faults, visits)
    rules = {"self_consumption": SimpleRule(site)}
    if has_peaks(site):
        shaving = PeakShaving(site, free.bench.plant, free.timeline.horizon)
        runs = {"uncontrolled": _finish(free, lambda: shaving.note(free.timeline.now))}
        shaving.tune()
        rules["peak_shaving"] = SimpleRule(site, shaving)
    else:
        runs = {"uncontrolled": _finish(free)}
    for name, rule in rules.items():
        run = without_gateway(site, start, seconds, faults, visits)
        run.rule = rule
        runs[name] = _finish(run)
    result["uncontrolled_cost"] = runs["uncontrolled"]["cost"]
    result["comparison"] = compare(site, runs | {"dergate": result})


def without_gateway(
    site: Site, start: float, seconds: float, faults: Iterable[Fault], visits: Visits | None
) -> Lockstep:
    """The plant alone, ready to run. No gateway has left a fallback in its charge points."""
    site = replace(site, owned={n: replace(one, fallback_a=None) for n, one in site.owned.items()})
    return _lockstep(site, Timeline(with_tick(site, 60.0), start, seconds), faults, visits)


def _lockstep(
    site: Site, time: Timeline, faults: Iterable[Fault], visits: Visits | None
) -> Lockstep:
    """On a bench that serves no sockets. Without its dump load, a laboratory's houses are real."""
    script, real = Script(faults, time.now), replace(site, laboratory=None)
    bench = Bench(real, time.now, script, relocate=False, clock=time.clock, visits=visits)
    return Lockstep(bench, time, Recorder(site, bench.plant, time.horizon))


def _finish(run: Lockstep, on_tick: Callable[[], object] = lambda: None) -> Result:
    asyncio.run(run.run(on_tick=on_tick))
    result = run.recorder.result()
    assert result is not None
    return result


def _as_studied(device: OwnedDevice, forecast: Forecast) -> OwnedDevice:
    field = (device.field or IN_MEMORY) if device.metered else None
    if forecast == "perfect":
        return replace(device, field=field, forecast="series")
    # A feed that is the plant's truth here would be a perfect forecast.
    own = None if device.forecast in device.series.values() else device.forecast
    return replace(device, field=field, forecast=own or (forecast if field else None))
