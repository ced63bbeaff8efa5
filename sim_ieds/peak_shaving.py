"""The rule that holds the import under a threshold: a study's yardstick for peaks and limits.

Above the threshold, loads with time to spare wait, then batteries discharge, and then the other
loads with a deadline wait too. Below it, batteries refill a reserve, and follow the
self-consumption rule with the rest. The rule is at its best: each billing month gets the lowest
thresholds that hold, and then the least reserve, found by bisection on that month's true load.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from datetime import date, datetime
from itertools import groupby
from typing import NamedTuple

from ems.devices.base import Device
from ems.devices.capabilities import Priority
from ems.devices.inputs import Moment, State
from ems.grid.demand import PeakKey
from ems.grid.demand_charge import DemandCharge
from ems.horizon import Horizon
from gateway.site import Site
from sim_ieds.charging.points import VisitedPoint
from sim_ieds.plant import Plant
from sim_ieds.reporting.needs import NeedLog

_BISECTIONS = 12
_NOISE_KWH = 1e-6


class _Settings(NamedTuple):
    """One billing month's thresholds, and the share of each battery's range that it keeps."""

    thresholds_kw: Mapping[PeakKey, float]
    reserve: float


class _Span(NamedTuple):
    """A time in which the import of the devices that the rule leaves alone stays the same."""

    moment: Moment
    other_kw: float
    charges: list[tuple[PeakKey, DemandCharge]]


class _Fleet(NamedTuple):
    """The rule's devices, as a rehearsal leaves them."""

    states: dict[str, State]
    needs: dict[str, NeedLog]


class PeakShaving:
    """Watches a run with no control through `note`. After `tune`, it gives each tick's powers."""

    def __init__(self, site: Site, plant: Plant, horizon: Horizon) -> None:
        self._site, self._plant, self._horizon = site, plant, horizon
        driven = {n: d.model for n, d in site.owned.items() if not (d.is_only_read or d.series)}
        self._batteries = {name: model for name, model in driven.items() if model.soc_limits}
        self._loads = {
            name: one
            for name, one in driven.items()
            if not isinstance(plant.machines[name], VisitedPoint) and _has_deadlines(one, horizon)
        }
        self.devices = self._loads | self._batteries
        """The models of those that it sets, by name."""
        states = {name: plant.machines[name].state for name in self.devices}
        needs = {n: NeedLog(m, site.zone, states[n], horizon.start) for n, m in self._loads.items()}
        self._at_start, self._noted_until = _Fleet(states, needs), horizon.start
        self._spans: list[_Span] = []
        self._settings: dict[date, _Settings] = {}

    def note(self, now: float) -> None:
        """Take in the tick that ends now."""
        plant, start, self._noted_until = self._plant, self._noted_until, now
        other_kw = plant.flow.grid_p_kw + sum(plant.machines[name].p_kw for name in self.devices)
        span = self._span(Moment(start, now - start, self._site.zone, {}, True), other_kw)
        if (start - self._horizon.start) % self._horizon.step_s:
            last = self._spans[-1]
            if last.charges == span.charges and math.isclose(last.other_kw, other_kw, abs_tol=1e-6):
                longer = replace(last.moment, seconds=now - last.moment.start)
                span = self._spans.pop()._replace(moment=longer)
        self._spans.append(span)

    def tune(self) -> None:
        fleet = self._at_start
        for month, in_month in groupby(self._spans, lambda span: self._month(span.moment)):
            spans = list(in_month)
            self._settings[month] = best = self._best_settings(fleet, spans)
            fleet = self._rehearse(fleet, spans, best)[1]
        self._spans.clear()

    def powers(
        self, states: Mapping[str, State], moment: Moment, other_kw: float
    ) -> dict[str, float]:
        """For those of its devices that have a state here, given the import of all others."""
        settings = self._settings[self._month(moment)]
        return self._powers(states, self._span(moment, other_kw), settings)

    def _best_settings(self, fleet: _Fleet, spans: list[_Span]) -> _Settings:
        best = _Settings({}, reserve=1.0)
        unavoidable_kwh = self._rehearse(fleet, spans, best)[0] + _NOISE_KWH

        def holds(settings: _Settings) -> bool:
            return self._rehearse(fleet, spans, settings)[0] <= unavoidable_kwh

        def lowered(settings: _Settings, key: PeakKey, floor_kw: float) -> _Settings:
            def at(kw: float) -> _Settings:
                return settings._replace(thresholds_kw={**settings.thresholds_kw, key: kw})

            return at(_least(lambda kw: holds(at(kw)), floor_kw, max(most_kw, floor_kw)))

        most_kw = max(span.other_kw for span in spans)
        most_kw -= sum(self._site.owned[name].range_kw[0] for name in self.devices)
        charges = dict(pair for span in spans for pair in span.charges)
        for key, charge in sorted(charges.items(), key=lambda pair: -pair[1].per_kw):
            best = lowered(best, key, charge.floor_kw)
        return best._replace(reserve=_least(lambda x: holds(best._replace(reserve=x)), 0.0, 1.0))

    def _rehearse(
        self, fleet: _Fleet, spans: list[_Span], settings: _Settings
    ) -> tuple[float, _Fleet]:
        """The kWh above a threshold or missed at a deadline, and how the devices end."""
        states, needs = dict(fleet.states), {name: copy(log) for name, log in fleet.needs.items()}
        excess_kwh = 0.0
        for span in spans:
            moment, powers = span.moment, self._powers(states, span, settings)
            over_kw = span.other_kw - sum(powers.values()) - self._threshold_kw(span, settings)
            excess_kwh += max(over_kw, 0.0) * moment.hours
            for name, p_kw in powers.items():
                states[name] = self.devices[name].advance(states[name], p_kw, moment)
            for name, log in needs.items():
                log.add(states[name], moment.end, -powers[name] * moment.hours)
        return excess_kwh + sum(log.short_kwh for log in needs.values()), _Fleet(states, needs)

    def _powers(
        self, states: Mapping[str, State], span: _Span, settings: _Settings
    ) -> dict[str, float]:
        moment, most_kw = span.moment, self._threshold_kw(span, settings)
        loads = {name: model for name, model in self._loads.items() if name in states}
        powers = {name: model.natural_power(states[name], moment) for name, model in loads.items()}
        import_kw = span.other_kw - sum(powers.values())

        def hold_back(names: Iterable[str]) -> None:
            nonlocal import_kw
            for name in names if import_kw > most_kw else ():
                p_kw = min(powers[name] + max(import_kw - most_kw, 0.0), 0.0)
                if (
                    (rules := loads[name].on_off)
                    and p_kw != powers[name]
                    and -p_kw < rules.least_kw
                ):
                    p_kw = 0.0
                import_kw, powers[name] = import_kw - (p_kw - powers[name]), p_kw

        hold_back(
            name
            for name, model in loads.items()
            if model.balancing_priority(True, states[name], moment) is Priority.SHIFT
        )
        for name in filter(states.__contains__, self._batteries):
            wanted_kw = min(import_kw, self._above_reserve_kw(name, states[name], moment, settings))
            if not self._site.devices[name].grid_charging:
                wanted_kw = max(wanted_kw, min(import_kw, 0.0))
            low, high = self._batteries[name].operating_range(states[name], moment)
            powers[name] = min(max(wanted_kw, import_kw - most_kw, low), high)
            import_kw -= powers[name]
        hold_back(loads)
        return powers

    def _above_reserve_kw(
        self, name: str, state: State, moment: Moment, settings: _Settings
    ) -> float:
        """The power that takes a battery to its reserve by the step's end, but for its losses.

        A rehearsal in longer spans than the run's ticks then moves the same energy.
        """
        if not settings.reserve:
            return math.inf
        model, step_s = self._batteries[name], self._horizon.step_s
        left_s = step_s - (moment.start - self._horizon.start) % step_s
        empty, full = model.soc_limits or (0.0, 1.0)
        spare = state["soc"] - empty - settings.reserve * (full - empty)
        return spare * (model.nameplate.capacity_kwh or 0.0) * 3600 / max(left_s, moment.seconds)

    def _threshold_kw(self, span: _Span, settings: _Settings) -> float:
        thresholds = (settings.thresholds_kw.get(key, math.inf) for key, _ in span.charges)
        return min([self._site.grid.limits_kw[0], *thresholds])

    def _span(self, moment: Moment, other_kw: float) -> _Span:
        grid, zone = self._site.grid, self._site.zone
        charges = grid.charges_in(grid.interval_start(moment.start, zone), zone)
        return _Span(moment, other_kw, [(key.period, charge) for key, charge in charges])

    def _month(self, moment: Moment) -> date:
        return self._site.grid.billing_month(
            datetime.fromtimestamp(moment.start, moment.zone).date()
        )


def has_peaks(site: Site) -> bool:
    """Whether the site has a demand charge, an import limit or fuses for this rule to work on."""
    grid = site.grid
    is_limited = math.isfinite(grid.limits_kw[0]) or grid.fuse_a is not None
    return not grid.islanded and (bool(grid.demand_charges) or is_limited)


def _has_deadlines(model: Device, horizon: Horizon) -> bool:
    state = model.initial_state()
    needs = (model.need(state, when, horizon.zone) for when in horizon.edges.tolist())
    return any(need and math.isfinite(need.deadline) for need in needs)


def _least(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The least value from `low` to `high` that holds, or `high` if none does."""
    if holds(low):
        return low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
