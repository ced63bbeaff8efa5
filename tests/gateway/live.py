"""The real tick, guard and negotiation on a simulated plant and clock, with parts that can fail."""

import asyncio
import random
from collections import defaultdict
from dataclasses import replace

import numpy as np

from device_adapters import FieldError, Limits, Role
from gateway.controller.core import Controller
from gateway.controller.loop import ControlLoop
from gateway.coordinator.commitment.negotiated import negotiating_planner
from gateway.coordinator.core import Coordinator
from gateway.coordinator.planner import TimeBudget
from gateway.runtime.cycle import tick
from gateway.state.store import Store
from sim_ieds.in_memory import InMemoryCoordinator, open_unit
from sim_ieds.plant import Plant
from tests.gateway.tables import NOON

METER = "grid"


class _Port:
    """A unit behind its wiring, which can also go silent, or give a reading that it is told to."""

    def __init__(self, wiring):
        self._wiring, self.nameplate = wiring, wiring.nameplate
        self.is_offline = self.is_unread = self.refuses_writes = False
        self.glitches, self.overrides, self.setpoints = [], {}, []
        self.response = float
        """What the unit makes of a setpoint's power."""

    def measure(self):
        if self.is_offline or self.is_unread:
            raise FieldError("no answer")
        glitch = self.glitches.pop(0) if self.glitches else {}
        return {**self._wiring.measure(), **self.overrides, **glitch}

    def command(self, setpoint):
        if self.is_offline or self.refuses_writes:
            raise FieldError("refused")
        if setpoint:
            self.setpoints.append(setpoint.p_kw)
        self._wiring.command(setpoint and replace(setpoint, p_kw=self.response(setpoint.p_kw)))


class _Link(InMemoryCoordinator):
    def statuses(self):
        live = self.live
        return {
            name: None if name in live.cut else loop.controller.status(live.clock_of(name))
            for name, loop in live.loops.items()
        }

    def share(self, ranges):
        super().share(self._heard(ranges))

    async def send(self, messages, confirmed):
        await super().send(self._heard(messages), confirmed)

    def _heard(self, sent):
        return {n: one for n, one in sent.items() if n not in self.live.cut | self.live.deaf}


class LiveSite:
    """A site that is the `Timing` of its own ticks, and replans as `run` does.

    `load_kw` is the true demand of the device `base`. With no such device, it is a load that the
    site file does not have. The controllers in `cut` are out of reach, and those in `deaf` hear
    no price.
    """

    in_lockstep = replans = True
    usual_faults = ("noise:0.0005",)
    """Those that the meter is never without."""

    def __init__(
        self, site, load_kw=12.0, method="admm", state_dir=None, seed=0, now=NOON, lags=None
    ):
        """`lags` has, by name, more faults that a unit is never without."""
        self._usual = defaultdict(list, lags or {})
        self._usual[METER] = [*self._usual[METER], *self.usual_faults]
        self.site, self.now, self.load_kw, self._method = site, now, load_kw, method
        self.plant, self.dice = Plant(site, now), random.Random(seed)
        if base := self.plant.machines.get("base"):
            base.series_at = lambda when: {"demand_kw": self.load_kw}
        else:
            self.plant.meters["field"].measure = lambda: {"p_kw": self.import_kw}
        self._wiring = {**self.plant.wiring, METER: self.plant.meter_wiring["field"]}
        self.ports = {name: _Port(wiring) for name, wiring in self._wiring.items()}
        self.cut, self.deaf, self.clock_ahead_s = set(), set(), defaultdict(float)
        self.stores = {n: Store(state_dir and state_dir / f"{n}.sqlite") for n in self.ports}
        self.loops, self.trials, self.seen, self.setpoints = {}, 0, set(), defaultdict(list)
        self.on_tick, self._planned_step, self._on_trial = lambda: None, None, None
        self._must_plan = False
        for name in list(self._usual):
            self.wire(name)
        for name in site.owned:
            self.restart(name)
        self.restart(METER)

    def wire(self, name, *faults):
        """Replaces its faults, named as for `--fault`."""
        self._wiring[name].set_faults([*self._usual[name], *faults])

    def clock_of(self, name):
        return self.now + self.clock_ahead_s[name]

    def restart(self, name):
        """`METER` stands for the coordinator."""
        site, store, port = self.site, self.stores[name], self.ports[name]
        if name == METER:
            planner = negotiating_planner(site.public(), self, "admm", TimeBudget())
            self.core = Coordinator(
                site, planner if self._method == "admm" else None, store, self.now
            )
            meters = {
                key: open_unit(port, field, Role.METER, Limits(), lambda: self.now)
                for key, field in site.meters.items()
            }
            self._link = _Link(self.core, meters, lambda: self.now, self.loops)
            self._link.live = self
            return
        one = site.owned[name]
        config = one.field and self._config(one.field)
        field = config and open_unit(port, config, one.role, one.limits, lambda: self.now)
        controller = Controller(site, one, store, self.clock_of(name))
        self.loops[name] = ControlLoop(controller, field, lambda: self.clock_of(name))

    def _config(self, field):
        return field

    def close(self):
        for store in self.stores.values():
            store.close()

    def ask(self, questions):
        return {
            name: self.loops[name].controller.answer(question, self.clock_of(name))
            for name, question in questions.items()
            if name not in self.cut
        }

    async def plan(self, coordinator):
        step = self.site.step_start(self.now)
        is_due = self.replans and (step != self._planned_step or self.core.is_outdated)
        if is_due or self._must_plan:
            self._planned_step, self._must_plan = step, False
            await coordinator.replan()

    def tick_s(self):
        return self.site.balancing.tick

    @property
    def controllers(self):
        return {name: loop.controller for name, loop in self.loops.items()}

    @property
    def import_kw(self):
        return self.plant.flow.grid_p_kw + self.load_kw * ("base" not in self.plant.machines)

    def kw(self, *names):
        powers = [self.plant.machines[name].p_kw for name in names or ["bess"]]
        return powers if len(names) > 1 else powers[0]

    def set_kw(self, name, kw):
        """What a source has, or a load wants, in the plant alone."""
        machine = self.plant.machines[name]
        machine.series_at = lambda when: {machine.device.flow_key: kw}

    def set_limits(self, **profiles):
        self.core.change(replace(self.core.settings, **profiles))

    @property
    def alarms(self):
        """By source and code."""
        return {(alarm.source, alarm.cause): alarm.text for alarm in self.core.alarms(self.now)}

    def run(self, seconds, until=lambda: False, plan=False):
        """The true import after each tick. With `plan`, the first tick makes a plan."""
        self._must_plan = plan
        return asyncio.run(self._run(self.now + seconds, until))

    def seconds_until(self, condition, at_most):
        began = self.now
        self.run(at_most, condition)
        assert condition(), f"not in {at_most} s; alarms: {self.alarms}"
        return self.now - began

    async def _run(self, end, until):
        imports = []
        while self.now < end - 1e-6 and not until():
            self.on_tick()
            await tick(list(self.loops.values()), self._link, self)
            self.plant.advance(self.now, self.tick_s())
            self.now += self.tick_s()
            imports.append(self.import_kw)
            self.seen |= self.alarms.keys()
            for name, machine in self.plant.machines.items():
                self.setpoints[name].append(machine.setpoint)
            was_on_trial, self._on_trial = self._on_trial, self.core.on_trial
            self.trials += bool(self._on_trial and not was_on_trial)
        return imports


class ExactSite(LiveSite):
    """The same with no noise and no dead band, which plans only when it is told to."""

    replans, usual_faults = False, ()

    def __init__(self, site, load_kw=0.0, **options):
        super().__init__(site, load_kw, **options)

    def _config(self, field):
        return field.model_copy(update={"dead_band_kw": 0.0})

    def run(self, seconds, until=lambda: False, plan=False):
        return np.array(super().run(seconds, until, plan))

    def started(self):
        self.run(10, plan=True)
        return self
