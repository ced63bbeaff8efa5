"""What really happened in a run: each step's means, and the bill tick by tick."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from device_adapters import Role
from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import Outlook
from ems.grid.outlook import GridOutlook
from ems.grid.peak_meter import PeakMeter
from ems.horizon import Array, Horizon
from gateway.controller.core import Controller
from gateway.coordinator.core import Coordinator
from gateway.coordinator.grid_inputs import grid_outlook
from gateway.coordinator.in_force import InForce
from gateway.results import Result, add_costs, frame, listed
from gateway.site import Site
from gateway.state.alarm_log import AlarmLog
from gateway.state.alarms import Alarm
from gateway.state.operator_settings import Settings
from gateway.state.store import Store
from sim_ieds.charging.points import VisitedPoint
from sim_ieds.plant import Plant
from sim_ieds.reporting.metrics import measure_run
from sim_ieds.reporting.needs import NeedLog
from sim_ieds.reporting.settlement import SettlementRecorder
from sim_ieds.reporting.stored_worth import add_stored_worth, planned_worth

_SHOWN_STATE = ("soc", "temperature_c")
_MOST_WARNINGS = 20
_GRID = (
    "p_kw", "q_kvar", "import_kw", "export_kw", "bought_kw", "sold_kw", "losses_kw", "connected",
)  # fmt: skip
_DEVICE = ("p_kw", "q_kvar", "size_kw", "hourly_cost", "running")
_TERMS = ("buy_price", "sell_price", "import_limit_kw", "export_limit_kw")


class Recorder:
    """The record of a run, tick by tick, from which its result is made."""

    def __init__(self, site: Site, plant: Plant, horizon: Horizon) -> None:
        self._site, self._plant, self._horizon = site, plant, horizon
        self._names = list(plant.machines)
        self._buses = list(plant.flow.voltage_pu) if site.network else []
        self._means = np.zeros((horizon.steps, len(self._sample())))
        self._states: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(horizon.steps))
        self._planned: dict[str | None, Array] = defaultdict(lambda: np.full(horizon.steps, np.nan))
        self._terms = grid_outlook(site, Settings(), horizon, horizon.start)[0]
        self._series = {
            name: {key: one.means_extended(horizon.edges)[0] for key, one in device.series.items()}
            for name, device in site.owned.items()
        }
        self._needs = {
            name: NeedLog(machine, site.zone, machine.state, horizon.start)
            for name, machine in plant.machines.items()
        }
        self._needs_at_step = {name: log.entry() for name, log in self._needs.items()}
        self._forecast_errors = np.zeros(3)
        """The sum over all plans' steps, the count of those, and the sum over first steps."""
        self._last: InForce | None = None
        self._rounds: list[int] = []
        self._converged = True
        self._stored_worth: float | None = None
        self._warnings: dict[str, tuple[str, int]] = {}
        self._ticks = 0
        self._most_a = 0.0
        self._peaks, self._now = PeakMeter(site.grid, site.zone, {}), horizon.start
        self._starts = {
            name: np.zeros(horizon.steps, int)
            for name, device in site.owned.items()
            if device.role is Role.GENERATOR
        }
        self._alarm_log = AlarmLog(Store(None), is_quiet=True)
        self._steps_done = 0
        self._settlement = SettlementRecorder(site, horizon) if site.commitment else None

    def add_tick(self, step: int, seconds: float, ends_step: bool) -> None:
        """Call it after the plant has advanced."""
        self._ticks += 1
        self._most_a = max([self._most_a, *self._plant.currents_a])
        self._means[step] += np.multiply(self._sample(), seconds / self._horizon.step_s)
        machines, self._now = self._plant.machines, self._now + seconds
        if self._site.grid.demand_charges:
            self._peaks.add(
                self._now, seconds, self._plant.flow.grid_p_kw * self._plant.breaker_closed
            )
        if ends_step:  # A sum of ticks may fall just short of a deadline.
            self._now = self._horizon.start + (step + 1) * self._horizon.step_s
        for name, log in self._needs.items():
            log.add(machines[name].state, self._now, -machines[name].p_kw * seconds / 3600)
        if ends_step:
            self._steps_done = step + 1
            self._needs_at_step = {name: log.entry() for name, log in self._needs.items()}
            for name, so_far in self._starts.items():
                so_far[step] = machines[name].starts
            for name, machine in machines.items():
                for key in machine.state.keys() & _SHOWN_STATE:
                    self._states[name, key][step] = machine.state[key]

    def add_alarms(self, now: float, alarms: Sequence[Alarm]) -> None:
        self._alarm_log.update(now, alarms)

    def add_replan(
        self, step: int, coordinator: Coordinator, controllers: Mapping[str, Controller]
    ) -> None:
        when, in_force = self._site.show(self._horizon.edges[step]), coordinator.in_force
        if self._settlement and coordinator.commitment:
            self._settlement.add_replan(step, coordinator)
            if problem := coordinator.commitment.failure:
                self._warn(when, problem)
        if coordinator.failure:
            self._converged = False
            self._warn(when, coordinator.failure)
        if in_force is None or in_force is self._last:
            return
        self._last, plan = in_force, in_force.plan
        self._rounds.append(plan.rounds)
        self._converged &= plan.converged
        self._stored_worth = planned_worth(controllers.values())
        private = (f"{name} {text}" for name, one in controllers.items() for text in one.shortfalls)
        for warning in [*plan.warnings, *private]:
            self._warn(when, warning)
        for name, p_kw in [*plan.p_kw.items(), (None, plan.grid_p_kw)]:
            self._planned[name][step] = p_kw[0]
        for name, kva in in_force.outlook.unmetered_kva.items():
            self._planned[name][step] += kva[0].real if name else 0.0
        for key in _TERMS:  # An operator may have changed them.
            getattr(self._terms, key)[step] = getattr(in_force.outlook, key)[0]
        errors = self._net_forecast_error(step, controllers, in_force.outlook)
        self._forecast_errors += errors.sum(), errors.size, errors[0]

    def result(self) -> Result | None:
        """Of the steps that are over, if any are."""
        steps, site = self._steps_done, self._site
        if not steps:
            return None
        horizon = replace(self._horizon, steps=steps)
        columns = iter(self._means[:steps].T)
        grid = dict(zip(_GRID, columns, strict=False))
        devices = {name: dict(zip(_DEVICE, columns, strict=False)) for name in self._names}
        connected = grid["connected"]
        terms = replace(
            self._terms,
            horizon=horizon,
            islanded=not connected.any(),
            demand=None,
            **{key: getattr(self._terms, key)[:steps] for key in _TERMS},
        )
        result = frame(site, terms)
        result["grid"] |= {key: listed(grid[key]) for key in _GRID[:4]}
        result["devices"] = {
            name: {key: listed(means[key]) for key in _DEVICE[:2]}
            for name, means in devices.items()
        }
        if self._plant.stand_in:
            result["laboratory"] = {"p_kw": listed(next(columns))}
        for (name, key), values in self._states.items():
            result["devices"][name][key] = listed(values[:steps])
        for planned, values in self._planned.items():
            entry = result["grid"] if planned is None else result["devices"][planned]
            entry["planned_kw"] = listed(values[:steps])
        if site.network:
            result["losses_kw"] = listed(grid["losses_kw"])
            result["buses"] = {bus: {"voltage_pu": listed(next(columns))} for bus in self._buses}
        outlooks = {
            name: Outlook(
                horizon,
                site.owned[name].model.initial_state(),
                {key: values[:steps] for key, values in series.items()},
            )
            for name, series in self._series.items()
        }
        add_costs(result, site, outlooks, terms)
        for name, machine in self._plant.machines.items():
            if isinstance(machine, VisitedPoint):  # Its model's charge is no car's.
                result["devices"][name].pop("soc", None)
        self._bill_ticks(result, terms, grid, devices)
        self._bill_running(result, devices, horizon)
        self._bill_needs(result, outlooks)
        sizes_kw = {name: means["size_kw"] for name, means in devices.items()}
        bought, sold = (float(grid[key].sum()) * horizon.hours for key in ("bought_kw", "sold_kw"))
        metrics = measure_run(result, site, outlooks, sizes_kw, (bought, sold))
        metrics |= self._own_metrics()
        unbalanced = grid["import_kw"] + grid["export_kw"] - grid["bought_kw"] - grid["sold_kw"]
        metrics["island_imbalance_kwh"] = (
            None if connected.min() > 1 - 1e-6 else float(unbalanced.sum() * horizon.hours)
        )
        result["metrics"] = metrics
        ahead = self._last.outlook if self._last else terms
        add_stored_worth(result, site, self._stored_worth, terms, ahead)
        result["cost"] = sum(result["costs"].values())
        if self._settlement:
            self._settlement.add_to(result, connected.tolist())
        warnings = [
            f"{text} (and {count - 1} more like it)" if count > 1 else text
            for text, count in self._warnings.values()
        ]
        if (more := len(warnings) - _MOST_WARNINGS) > 0:
            warnings[_MOST_WARNINGS:] = [f"and {more} more"]
        return result | {
            "rounds": sum(self._rounds),
            "converged": self._converged,
            "warnings": warnings,
            "alarms": [event._asdict() for event in self._alarm_log.events],
        }

    def _warn(self, when: str, warning: str) -> None:
        """Each plan repeats the last one's warnings, with other figures and times."""
        kind = re.sub(r"( on)? [-\d.,:]+", "", warning)
        text, count = self._warnings.get(kind, (f"{when}: {warning}", 0))
        self._warnings[kind] = text, count + 1

    def _sample(self) -> list[float]:
        plant = self._plant
        flow, closed = plant.flow, plant.breaker_closed
        taken, given = max(flow.grid_p_kw, 0.0), max(-flow.grid_p_kw, 0.0)
        sample = [flow.grid_p_kw, flow.grid_q_kvar, taken, given]
        sample += taken * closed, given * closed, flow.losses_kw, closed
        for machine in plant.machines.values():
            p_kw = machine.p_kw
            sample += p_kw, machine.q_kvar, abs(p_kw), machine.device.model.hourly_cost(p_kw)
            sample.append(machine.state.get("running", not machine.tripped))
        sample += [plant.stand_in.p_kw] if plant.stand_in else []
        return sample + [flow.voltage_pu[bus] for bus in self._buses]

    def _net_forecast_error(
        self, step: int, controllers: Mapping[str, Controller], outlook: GridOutlook
    ) -> Array:
        """Of sun and wind less demand, for each step ahead that the run still covers."""
        ahead = min(self._site.steps, self._horizon.steps - step)
        error = outlook.unmetered_kw[:ahead]
        for name, controller in controllers.items():
            if (key := controller.device.flow_key) and controller.outlook:
                miss = (
                    controller.outlook.series[key][:ahead] - self._series[name][key][step:][:ahead]
                )
                error += miss if controller.device.role == "source" else -miss
        return np.abs(error)

    def _bill_ticks(
        self,
        result: Result,
        terms: GridOutlook,
        grid: Mapping[str, Array],
        devices: Mapping[str, Mapping[str, Array]],
    ) -> None:
        """A step's mean would let buying and selling cancel, and so charge and discharge."""
        costs, hours = result["costs"], terms.horizon.hours
        paid = terms.buy_price @ grid["bought_kw"] - terms.sell_price @ grid["sold_kw"]
        costs["energy"] = float(paid) * hours
        metered_kw = grid["bought_kw"] - grid["sold_kw"]
        costs["smoothing"] = self._site.grid.smoothing_cost(metered_kw, terms, daily=True)
        if "demand" in costs:
            costs["demand"] = self._peaks.cost()
        for name, means in devices.items():
            at_means = sum(map(self._site.owned[name].model.hourly_cost, means["p_kw"].tolist()))
            extra = (float(means["hourly_cost"].sum()) - at_means) * hours
            result["devices"][name]["cost"] += extra
            costs["devices"] += extra

    def _bill_running(
        self, result: Result, devices: Mapping[str, Mapping[str, Array]], horizon: Horizon
    ) -> None:
        """A set may start or stop within a step, which its mean power does not show."""
        for name, so_far in self._starts.items():
            entry, means = result["devices"][name], devices[name]
            starts = np.diff(so_far[: horizon.steps], prepend=0)
            entry |= {"running": listed(means["running"]), "starts": starts.tolist()}
            if rules := self._site.owned[name].model.on_off:
                per_h = means["hourly_cost"] + rules.cost_per_h * means["running"]
                cost = float(per_h.sum() * horizon.hours + rules.start_cost * starts.sum())
                result["costs"]["devices"] += cost - entry["cost"]
                entry["cost"] = cost

    def _bill_needs(self, result: Result, outlooks: Mapping[str, Outlook]) -> None:
        """A model counts whole steps, and would blame a visit or a window that is not over."""
        for name, needs in self._needs_at_step.items():
            entry, model = result["devices"][name], self._site.owned[name].model
            modelled = model.deadline_cost(np.array(entry["p_kw"]), outlooks[name])
            extra = needs.get("missed_cost", 0.0) - modelled
            entry |= needs | {"cost": entry["cost"] + extra}
            result["costs"]["devices"] += extra

    def _own_metrics(self) -> dict[str, float | None]:
        (whole_kw, count, first_kw), plans = self._forecast_errors.tolist(), len(self._rounds)
        vehicles = [
            name for name, one in self._site.owned.items() if isinstance(one.model, PlugsIn)
        ]
        short_kwh = sum(self._needs[name].short_kwh for name in vehicles)
        return {
            "ev_shortfall_kwh": short_kwh if vehicles else None,
            "most_phase_a": self._most_a if self._site.grid.fuse_a else None,
            "forecast_error_kw": whole_kw / count if plans else None,
            "next_step_error_kw": first_kw / plans if plans else None,
            "plans": plans,
            "rounds_per_plan": sum(self._rounds) / plans if plans else None,
            "ticks": self._ticks,
        }
