"""A stationary battery, which ends each plan at or above `soc_final`, or values what is left."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from ems.devices._storage import NOTICEABLE_SOC, Storage
from ems.devices.inputs import Moment, Outlook, State, Stay
from ems.horizon import Array
from ems.planning.bid import Bid
from ems.planning.store import follow
from ems.solving.statement import Figures, Repair, Statement, Symbols

_SUSTAINED_S = 900.0
"""It offers one-bit balancing only what it can keep up for this long: it never stops abruptly."""
_REFILL_PER_H = 0.25
"""What a kWh missing from the reserve costs in each hour, as a share of the usual price."""


class Battery(Storage):
    """A stationary battery."""

    kinds = ("battery",)
    required_readings = ("p_kw", "soc")

    soc_final: float | None = Field(None, ge=0, le=1)
    reserve_soc: float = Field(0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _can_end_there(self) -> Self:
        for key, soc in ("soc_final", self.soc_final), ("reserve_soc", self.reserve_soc):
            if soc is not None and soc > self.soc_max:
                raise ValueError(
                    f"{key} ({soc:g}) is above soc_max ({self.soc_max:g}); "
                    f"lower {key} or raise soc_max"
                )
        return self

    def _lowest_soc(self, on_grid: bool) -> float:
        return max(self.soc_min, self.reserve_soc * on_grid)

    def figures(self, outlook: Outlook) -> Figures:
        figures = super().figures(outlook)
        if outlook.islanded or self.reserve_soc <= self.soc_min:
            return figures
        reserve_kwh = self.reserve_soc * self.capacity_kwh
        idle_kwh = follow(np.asarray(figures["keep"]), np.asarray(figures["start"]))
        figures["floor"] = np.maximum(figures["floor"], np.minimum(reserve_kwh, idle_kwh))
        if idle_kwh[0] < reserve_kwh - NOTICEABLE_SOC * self.capacity_kwh:
            usual = float(np.median(outlook.worth.tariff[:, 1])) if outlook.worth else 0.0
            refill = _REFILL_PER_H * max(usual, 0.0) * outlook.hours
            figures |= {"reserve": reserve_kwh, "refill_cost": refill}
        return figures

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        stated, energy = cls.state_storage(p, given)
        if "reserve" in given:
            missing = cp.Variable(p.size)
            stated.constraints += [missing >= 0, missing >= given["reserve"] - energy]
            stated.cost += given["refill_cost"] @ missing
        if "release_limit" in given:
            stated.constraints.append(p <= given["release_limit"])
        return stated

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        """A bid has one bend in each step, and a reserve that is to be refilled takes it."""
        bid = super().bid(figures, outlook)
        if "reserve" not in figures or (store := bid.store) is None:
            return bid
        is_low = store.aim_kwh < figures["reserve"]
        aim_kwh = np.where(is_low, figures["reserve"], store.aim_kwh)
        below_price = store.below_price + is_low * figures["refill_cost"]
        return bid._replace(store=store._replace(aim_kwh=aim_kwh, below_price=below_price))

    def repair(
        self, solution: Mapping[str, Array], figures: Figures, outlook: Outlook
    ) -> Repair | None:
        """One that starts below its reserve may not discharge until it is back, and then stays."""
        if "reserve" in figures:
            reserve_kwh, noise_kwh = figures["reserve"], NOTICEABLE_SOC * self.capacity_kwh / 10
            is_below = solution["energy"] < reserve_kwh - noise_kwh
            if (solution["p"].clip(0) * outlook.hours)[is_below].sum() > noise_kwh:
                is_back = np.logical_or.accumulate(~is_below)
                floor = np.where(is_back, reserve_kwh - noise_kwh / 2, figures["floor"])
                limit = figures["discharge_limit"] * is_back
                return Repair(True, [{"floor": floor, "release_limit": limit}])
        return super().repair(solution, figures, outlook)

    @property
    def soc_at_end(self) -> float:
        """With no `soc_final`, `soc_initial` as written. A measured one would drift."""
        final = self.soc_initial if self.soc_final is None else self.soc_final
        return min(max(final, self.soc_min), self.soc_max)

    @property
    def ends_at_goal(self) -> bool:
        return self.soc_final is not None

    def _least_soc_at_end(self, outlook: Outlook) -> float:
        return self.soc_min if outlook.worth and self.soc_final is None else self.soc_at_end

    @property
    def soc_limits(self) -> tuple[float, float]:
        return self.soc_min, self.soc_max

    def sustained_range(self, state: State, moment: Moment) -> tuple[float, float]:
        return self.power_range(state, replace(moment, seconds=_SUSTAINED_S))

    def stays(self, outlook: Outlook) -> list[Stay]:
        return [Stay(np.arange(outlook.horizon.steps), outlook.state.get("soc", self.soc_initial))]

    def natural_power(self, state: State, moment: Moment) -> float:
        return 0.0

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        found = super().shortfalls(p_kw, outlook)
        wanted = self._least_soc_at_end(outlook)
        short = wanted - self.track(p_kw, outlook)["soc"][-1]
        if short > NOTICEABLE_SOC:
            found.append(
                f"ends {short * self.capacity_kwh:.1f} kWh short of its final charge "
                f"of {wanted:.0%}"
            )
        return found
