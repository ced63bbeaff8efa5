"""The limits that only the whole site can keep, and the words for breaking them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.network.feeder import Feeder, Flows
from ems.network.groups import SharedLimits

_VOLTAGE_TOLERANCE_PU = 2e-4
_SIDE_EFFECT = 0.05


def power_tolerance_kw(p_kw: Array) -> float:
    """How far a plan with these schedules, by device and step, may miss a limit on power."""
    taken = np.maximum(-p_kw, 0)
    return float(
        max(
            5e-4 * taken.max(initial=0),
            1e-4 * taken.sum(axis=0).max(),
            1e-5 * p_kw.max(initial=0),
            1e-4,
        )
    )


@dataclass(frozen=True)
class Band:
    """A lower and an upper limit for each step."""

    low: Array
    high: Array

    def excess(self, value: Array) -> Array:
        """Positive above the band, negative below it, and zero within."""
        return value - np.minimum(np.maximum(value, self.low), self.high)

    def around(self, value: Array, margin: float) -> "Band":
        """The band, widened where the value is outside it."""
        return Band(
            np.where(value < self.low, value - margin, self.low),
            np.where(value > self.high, value + margin, self.high),
        )


@dataclass(frozen=True)
class NetworkLimits:
    """The limits in each step: on the import, the groups, the rated lines and the voltages."""

    p_kw: Band
    q_kvar: Band
    voltage_pu: Band
    """Of every bus but the grid's."""
    group_kw: Band
    line_kva: Band
    outlook: GridOutlook
    feeder: Feeder
    shared: SharedLimits

    @classmethod
    def of(cls, feeder: Feeder, outlook: GridOutlook, shared: SharedLimits) -> Self:
        steps = outlook.horizon.steps
        nothing = Band(np.zeros(steps), np.zeros(steps))
        anything = Band(np.full(steps, -np.inf), np.full(steps, np.inf))
        low, high = feeder.network.voltage_limits_pu if feeder.network else (0, 0)
        ranges = [group.range_kw for group in shared.groups.values()]
        ranges += [(-np.inf, np.inf)] * len(shared.ruled)
        rated_kva = np.outer(feeder.rated_kva, np.ones(steps))
        return cls(
            nothing
            if outlook.islanded
            else Band(-outlook.export_limit_kw, outlook.import_limit_kw),
            nothing if outlook.islanded and feeder.network else anything,
            Band(np.full((feeder.lines, steps), low), np.full((feeder.lines, steps), high)),
            Band(*np.reshape(ranges, (-1, 2)).T[..., None] * np.ones(steps)),
            Band(0 * rated_kva, rated_kva),
            outlook,
            feeder,
            shared,
        )

    def around(self, flows: Flows, margin_kw: float) -> Self:
        """The limits, widened just enough to admit these flows."""
        return replace(
            self,
            p_kw=self.p_kw.around(flows.grid_p_kw, margin_kw),
            q_kvar=self.q_kvar.around(flows.grid_q_kvar, margin_kw),
            voltage_pu=self.voltage_pu.around(flows.voltage_pu[1:], _VOLTAGE_TOLERANCE_PU / 10),
            group_kw=self.group_kw.around(flows.group_kw, margin_kw),
            line_kva=self.line_kva.around(self.feeder.loading(flows), margin_kw),
        )

    def violation(self, flows: Flows, tolerance_kw: float) -> float:
        """The worst excess as a multiple of its tolerance: up to 1, the limits hold."""
        return max(self._violations(flows, tolerance_kw)) if flows.solved.all() else np.inf

    def breaches(self, flows: Flows, tolerance_kw: float) -> list[str]:
        """Each kind of limit that is broken, at its worst step."""
        if not flows.solved.all():
            when = self._clock(int(np.argmin(flows.solved)))
            return [f"the lines cannot carry the power at {when}: the voltage collapses"]
        words = (self._active, self._reactive, self._voltage, self._group, self._line)
        active, reactive, *others = self._violations(flows, tolerance_kw)
        # Missing power drags a little reactive power with it, which is no cause of its own.
        broken = active > 1, reactive > max(1, _SIDE_EFFECT * active), *(one > 1 for one in others)
        return [say(flows) for say, is_broken in zip(words, broken, strict=True) if is_broken]

    def _violations(self, flows: Flows, tolerance_kw: float) -> tuple[float, ...]:
        volts = np.abs(self.voltage_pu.excess(flows.voltage_pu[1:])).max(initial=0)
        group_kw = line_kva = 0.0
        if flows.group_kw.size:
            group_kw = np.abs(self.group_kw.excess(flows.group_kw)).max()
        if self.feeder.rated.size:
            line_kva = self.line_kva.excess(self.feeder.loading(flows)).max()
        return (
            float(np.abs(self.p_kw.excess(flows.grid_p_kw)).max()) / tolerance_kw,
            float(np.abs(self.q_kvar.excess(flows.grid_q_kvar)).max()) / tolerance_kw,
            float(volts) / _VOLTAGE_TOLERANCE_PU,
            float(group_kw) / tolerance_kw,
            float(line_kva) / tolerance_kw,
        )

    def _active(self, flows: Flows) -> str:
        excess = self.p_kw.excess(flows.grid_p_kw)
        step = _worst(excess)
        if self.outlook.islanded:
            limit = "on the island"
        elif excess[step] > 0 and self.p_kw.high[step] < self.outlook.import_limit_kw[step]:
            limit = f"with grid_charging = false for {', '.join(self.shared.no_grid_charging)}"
        elif excess[step] < 0 and self.p_kw.low[step] > -self.outlook.export_limit_kw[step]:
            limit = f"with grid_export = false for {', '.join(self.shared.no_grid_export)}"
        elif excess[step] > 0:
            limit = f"with the import limit of {self.p_kw.high[step]:g} kW"
        else:
            limit = f"with the export limit of {abs(self.p_kw.low[step]):g} kW"
        return f"{_amount(excess[step], 'kW')} at {self._clock(step)} {limit}"

    def _reactive(self, flows: Flows) -> str:
        excess = self.q_kvar.excess(flows.grid_q_kvar)
        step = _worst(excess)
        return (
            f"{_amount(excess[step], 'kvar')} at {self._clock(step)} on the island, "
            "where only devices with rating_kva can balance reactive power"
        )

    def _voltage(self, flows: Flows) -> str:
        volts, band = flows.voltage_pu[1:], self.voltage_pu
        place = bus, step = divmod(_worst(band.excess(volts).ravel()), volts.shape[1])
        side, limit = (
            ("above", band.high) if volts[place] > band.high[place] else ("below", band.low)
        )
        return (
            f"the voltage at bus {self.feeder.buses[bus + 1]} is {volts[place]:.4f} pu at "
            f"{self._clock(step)}, {side} its limit of {limit[place]:g}"
        )

    def _group(self, flows: Flows) -> str:
        excess, groups = self.group_kw.excess(flows.group_kw), list(self.shared.groups)
        place = row, step = divmod(_worst(excess.ravel()), excess.shape[1])
        delivers, kw = excess[place] > 0, flows.group_kw[place]
        doing = f"{'delivers' if delivers else 'takes'} {abs(kw):.4g} kW at {self._clock(step)}"
        if row >= len(groups):
            key = "grid_export" if delivers else "grid_charging"
            return f"{self.shared.ruled[row - len(groups)]} {doing}, against {key} = false"
        key, band = (
            ("max_deliver_kw", self.group_kw.high)
            if delivers
            else ("max_take_kw", self.group_kw.low)
        )
        return f"the group {groups[row]} {doing}, above its {key} of {abs(band[place]):g}"

    def _line(self, flows: Flows) -> str:
        loading = self.feeder.loading(flows)
        line, step = divmod(_worst(self.line_kva.excess(loading).ravel()), loading.shape[1])
        return (
            f"the line {self.feeder.rated_names[line]} carries "
            f"{loading[line, step] / self.feeder.rated_kva[line]:.1%} of its rating "
            f"at {self._clock(step)}"
        )

    def _clock(self, step: int) -> str:
        horizon = self.outlook.horizon
        return horizon.clock(horizon.start + step * horizon.step_s)


def _worst(excess: Array) -> int:
    """The first of those that are as bad as any, so that noise does not choose among equals."""
    size = np.abs(excess)
    return int(np.argmax(size >= 0.999 * size.max()))


def _amount(excess: float, unit: str) -> str:
    size = f"{abs(excess):.0f}" if abs(excess) >= 100 else f"{abs(excess):.3g}"
    return f"{size} {unit} {'short' if excess > 0 else 'in surplus'}"
