"""What a battery and a vehicle share: the charge equation, its limits and the wear."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from ems.devices._level import attainable, carry_back
from ems.devices.base import Device
from ems.devices.capabilities import EnergyValue
from ems.devices.inputs import Moment, Outlook, State, Stay
from ems.foresight.hedge import Hedge
from ems.horizon import Array
from ems.planning.bid import Bid, Store
from ems.planning.store import (
    IDLE_SHARE,
    follow,
    hedge_figures,
    limit_ratio,
    storage_repair,
    storage_statement,
)
from ems.solving.statement import Figures, Repair, Statement, Symbols

NOTICEABLE_SOC = 1e-3


class Storage(Device):
    """A store of energy with a capacity, power limits, losses and wear."""

    role = "storage"

    capacity_kwh: float = Field(gt=0)
    max_charge_kw: float = Field(ge=0)
    max_discharge_kw: float = Field(ge=0)
    soc_initial: float = Field(ge=0, le=1)
    soc_min: float = Field(0.0, ge=0, le=1)
    soc_max: float = Field(1.0, ge=0, le=1)
    charge_efficiency: float = Field(1.0, gt=0, le=1)
    discharge_efficiency: float = Field(1.0, gt=0, le=1)
    retention_per_h: float = Field(1.0, gt=0, le=1)
    throughput_cost_per_kwh: float = Field(0.0, ge=0)
    power_cost_per_kw2h: float = Field(0.0, ge=0)
    reversal_cost_per_kw2h: float = Field(0.0, ge=0)
    deep_soc: float = Field(0.0, ge=0, le=1)
    deep_cost_per_kwh2h: float = Field(0.0, ge=0)
    step_cost_per_kw: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError(
                f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g}); "
                "lower soc_min or raise soc_max"
            )
        if self.reversal_cost_per_kw2h > self.power_cost_per_kw2h:
            raise ValueError(
                f"reversal_cost_per_kw2h ({self.reversal_cost_per_kw2h:g}) is above "
                f"power_cost_per_kw2h ({self.power_cost_per_kw2h:g}), so the wear is not convex; "
                "lower the reversal cost or raise the power cost"
            )
        if not (self.max_charge_kw or self.max_discharge_kw):
            raise ValueError("max_charge_kw and max_discharge_kw are both zero; raise one of them")
        return self

    @abstractmethod
    def stays(self, outlook: Outlook) -> list[Stay]:
        """When it is connected within the horizon."""

    @property
    def soc_at_end(self) -> float:
        """The least charge with which a plan may end, if what is left has no value."""
        return self.soc_min

    def _least_soc_at_end(self, outlook: Outlook) -> float:
        return self.soc_at_end

    def _goal_kwh(self, outlook: Outlook) -> Array:
        """The least energy at the end of each step, unless the site cannot balance otherwise."""
        goal = np.zeros(outlook.horizon.steps)
        goal[-1] = self._least_soc_at_end(outlook) * self.capacity_kwh
        return goal

    def _lowest_soc(self, on_grid: bool) -> float:
        """It does not discharge below this."""
        return self.soc_min

    def _value_at_departure(self, stay: Stay, soc: float, outlook: Outlook) -> tuple[float, float]:
        """The worth of a kWh more, and the cost of one less, if a stay ends with this charge."""
        is_bound = soc < self._least_soc_at_end(outlook) + NOTICEABLE_SOC
        return 0.0, math.inf if is_bound else 0.0

    def energy_value(self, p_kw: Array, price: Array, outlook: Outlook) -> EnergyValue:
        soc, (low, high) = self._soc(p_kw, outlook), self._limits_kw(outlook)
        idle_kw = IDLE_SHARE * np.ptp(self.rated_range_kw({}))
        charging, discharging = (
            (price - self.throughput_cost_per_kwh * way - 2 * self.power_cost_per_kw2h * p_kw)
            * (self.discharge_efficiency if way > 0 else 1 / self.charge_efficiency)
            for way in (-1, 1)
        )
        spent = np.where(p_kw < -idle_kw, charging, discharging)
        replaced = np.where(p_kw > idle_kw, discharging, charging)
        spent[p_kw > high - idle_kw], replaced[p_kw < low + idle_kw] = -math.inf, math.inf
        value, earned = EnergyValue(spent.copy(), replaced.copy()), self._earned(soc, outlook)
        for stay in self.stays(outlook):
            steps = stay.steps
            value.more[steps], value.less[steps] = carry_back(
                EnergyValue(spent[steps], replaced[steps]),
                self._value_at_departure(stay, soc[steps[-1]], outlook),
                soc[steps] > self.soc_max - NOTICEABLE_SOC,
                soc[steps] < self._lowest_soc(not outlook.islanded) + NOTICEABLE_SOC,
                self.retention_per_h**outlook.horizon.hours,
                earned and EnergyValue(earned.more[steps], earned.less[steps]),
            )
        return value

    def _earned(self, soc: Array, outlook: Outlook) -> EnergyValue | None:
        """What its hedge pays for a kWh more, and charges for one less, at these charges."""
        if outlook.worth is None:
            return None
        aim_kwh, below, above = outlook.worth.hedge
        excess = soc - aim_kwh / self.capacity_kwh
        sides = excess < -NOTICEABLE_SOC, excess < NOTICEABLE_SOC
        return EnergyValue(*(np.where(is_below, below, above) for is_below in sides))

    def delivery_cost(self, value: float, discharging: bool) -> tuple[float, float]:
        wear, rise = self.throughput_cost_per_kwh, 2 * self.power_cost_per_kw2h
        if discharging:
            return value / self.discharge_efficiency + wear, rise
        return value * self.charge_efficiency - wear, rise

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.capped(-self.max_charge_kw), self.capped(self.max_discharge_kw)

    def initial_state(self) -> State:
        return {"soc": self.soc_initial}

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        soc = state.get("soc", self.soc_initial) * self.retention_per_h**moment.hours
        kw_per_soc = self.capacity_kwh / max(moment.hours, 1e-9)
        room = max(self.soc_max - soc, 0.0) * kw_per_soc / self.charge_efficiency
        lowest = self._lowest_soc(moment.on_grid)
        stock = max(soc - lowest, 0.0) * kw_per_soc * self.discharge_efficiency
        low, high = self.rated_range_kw({})
        return max(low, -room), min(high, stock)

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        soc = state.get("soc", self.soc_initial) * self.retention_per_h**moment.hours
        drawn = p_kw * self.charge_efficiency if p_kw < 0 else p_kw / self.discharge_efficiency
        soc -= drawn * moment.hours / self.capacity_kwh
        return {**state, "p_kw": p_kw, "soc": min(max(soc, 0.0), 1.0)}

    def track(self, p_kw: Array, outlook: Outlook) -> Mapping[str, Array]:
        return {"soc": self._soc(p_kw, outlook)}

    def _soc(self, p_kw: Array, outlook: Outlook) -> Array:
        """While it is away, the charge with which it left, or else with which it will come."""
        stays = self.stays(outlook)
        soc = self._energy(p_kw, outlook) / self.capacity_kwh
        shown = np.full(soc.size, stays[0].soc if stays else outlook.state.get("soc", 0.0))
        for stay in stays:
            shown[stay.steps[0] :] = soc[stay.steps[-1]]
            shown[stay.steps] = soc[stay.steps]
        return shown

    def _limits_kw(self, outlook: Outlook) -> tuple[Array, Array]:
        """The least and the most power in each step in which it is connected."""
        low, high = (np.full(outlook.horizon.steps, float(kw)) for kw in self.rated_range_kw({}))
        return low, high

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        present = self._chain(outlook)[0]
        depth = np.maximum(self.deep_soc * self.capacity_kwh - self._energy(p_kw, outlook), 0)
        before = np.append(outlook.state.get("p_kw", 0.0), p_kw[:-1])
        rate = (
            self.throughput_cost_per_kwh * np.abs(p_kw)
            + self.power_cost_per_kw2h * p_kw**2
            - self.reversal_cost_per_kw2h * p_kw * before
            + self.deep_cost_per_kwh2h * depth**2 * present
        )
        moves = np.abs(p_kw - before)[0 if "p_kw" in outlook.state else 1 :]
        return float(rate @ outlook.hours + self.step_cost_per_kw * moves.sum())

    def hourly_cost(self, p_kw: float) -> float:
        steady = self.power_cost_per_kw2h - self.reversal_cost_per_kw2h
        return self.throughput_cost_per_kwh * abs(p_kw) + steady * p_kw**2

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        present, energy = self._chain(outlook)[0], self._energy(p_kw, outlook)
        noticeable = NOTICEABLE_SOC * self.capacity_kwh
        ends, clock = outlook.horizon.edges[1:], outlook.horizon.clock
        under = (self.soc_min * self.capacity_kwh - energy) * present
        over = (energy - self.soc_max * self.capacity_kwh) * present
        found = [
            f"is up to {excess.max():.1f} kWh {side}, "
            f"and still outside it at {clock(ends[excess > noticeable][-1])}"
            for side, excess in (("below soc_min", under), ("above soc_max", over))
            if excess.max() > noticeable
        ]
        if present[0] and not found:
            soc = self.stays(outlook)[0].soc
            excess = max(self.soc_min - soc, soc - self.soc_max) * self.capacity_kwh
            if excess > noticeable:
                side = "below soc_min" if soc < self.soc_min else "above soc_max"
                found.append(f"starts {excess:.1f} kWh {side}, and is back by {clock(ends[0])}")
        return found

    def figures(self, outlook: Outlook) -> Figures:
        hours, (present, keep, start) = outlook.hours, self._chain(outlook)
        low, high = (limit * present for limit in self._limits_kw(outlook))
        gain, drain = hours * self.charge_efficiency, hours / self.discharge_efficiency
        full = self.capacity_kwh * present
        floor, ceiling, idle = self.soc_min * full, self.soc_max * full, follow(keep, start)
        wanted = np.maximum(floor, self._goal_kwh(outlook) * present)
        wanted, allowed = attainable(
            keep, start - drain * high, start - gain * low, wanted, ceiling
        )
        figures: Figures = {
            "charge_limit": -low,
            "discharge_limit": high,
            "gain": gain,
            "drain": drain,
            "keep": keep,
            "start": start,
            "wanted": wanted,
            "allowed": allowed,
            # Even when goals give way, it does not move further outside its limits.
            "floor": np.minimum(np.minimum(floor, idle), wanted),
            "ceiling": np.maximum(np.maximum(ceiling, idle), allowed),
            "throughput_cost": self.throughput_cost_per_kwh * hours,
        }
        figures |= limit_ratio(low, high, self._loss)
        hedge = self._level_prices(outlook)
        # A statement of another shape would have to be compiled within a round's deadline.
        if (outlook.is_loop and self.soc_limits) or np.any(hedge[1:]):
            figures |= hedge_figures(*hedge)
        return figures | self._wear_figures(outlook, full)

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        return cls.state_storage(p, given)[0]

    @staticmethod
    def state_storage(p: cp.Variable, given: Symbols) -> tuple[Statement, cp.Variable]:
        """The statement, and its energy at the end of each step."""
        return storage_statement(p, given)

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        """Of its wear, it bids the prices of throughput and of steady power."""
        names = "keep", "start", "gain", "floor", "ceiling", "wanted", "allowed"
        keep, start, gain, floor, ceiling, wanted, allowed = (np.asarray(figures[n]) for n in names)
        aim_kwh, below, above = self._level_prices(outlook)
        store = Store(
            keep, start, gain, floor, ceiling, wanted, allowed, aim_kwh, below, above,
            self._loss, self.throughput_cost_per_kwh,
        )  # fmt: skip
        low, high = -np.asarray(figures["charge_limit"]), np.asarray(figures["discharge_limit"])
        steady = self.power_cost_per_kw2h - self.reversal_cost_per_kw2h
        return Bid(low, high, np.zeros_like(low), steady, store=store)

    def _level_prices(self, outlook: Outlook) -> Hedge:
        """What its charge earns in each step."""
        nothing = np.zeros(outlook.horizon.steps)
        return outlook.worth.hedge if outlook.worth else Hedge(nothing, nothing, nothing)

    @property
    def _loss(self) -> float:
        return 1 / (self.charge_efficiency * self.discharge_efficiency)

    def repair(
        self, solution: Mapping[str, Array], figures: Figures, outlook: Outlook
    ) -> Repair | None:
        """Stop the model from losing energy by charging and discharging at once."""
        return storage_repair(solution, figures, self.capacity_kwh, self.rated_range_kw({}))

    def _chain(self, outlook: Outlook) -> tuple[Array, Array, Array]:
        """By step: whether it is connected, the share of energy kept, and the energy brought."""
        present, start = np.zeros((2, outlook.horizon.steps))
        keep = np.zeros_like(present)
        retained = self.retention_per_h**outlook.hours
        for stay in self.stays(outlook):
            first, rest = stay.steps[0], stay.steps[1:]
            present[stay.steps], keep[rest] = 1, retained[rest]
            start[first] = retained[first] * stay.soc * self.capacity_kwh
        return present, keep, start

    def _energy(self, p_kw: Array, outlook: Outlook) -> Array:
        present, keep, start = self._chain(outlook)
        drawn = np.where(p_kw < 0, p_kw * self.charge_efficiency, p_kw / self.discharge_efficiency)
        return follow(keep, start - drawn * outlook.hours * present)

    def _wear_figures(self, outlook: Outlook, full: Array) -> Figures:
        hours, last = outlook.hours, outlook.state.get("p_kw")
        figures: Figures = {}
        if self.power_cost_per_kw2h:
            figures["power_cost"] = self.power_cost_per_kw2h * hours
        if self.reversal_cost_per_kw2h:
            # −p·p' = ((p − p')² − p² − p'²) / 2, and the power cost outweighs those squares.
            half = self.reversal_cost_per_kw2h * hours / 2
            left = figures["power_cost"] - half - np.append(half[1:], 0)
            figures |= {"power_cost": np.maximum(left, 0), "reversal_cost": half}
            figures["reversal_slope"] = -2 * float(half[0]) * (last or 0.0)
        if self.deep_cost_per_kwh2h and self.deep_soc:
            figures |= {"deep": self.deep_soc * full, "deep_cost": self.deep_cost_per_kwh2h * hours}
        if self.step_cost_per_kw:
            counted, before = np.ones(hours.size), np.zeros(hours.size)
            counted[0], before[0] = last is not None, last or 0.0
            figures |= {"counted": counted, "before": before, "step_cost": self.step_cost_per_kw}
        return figures
