"""A building's heating or cooling: θ' = a·θ + (1 − a)·(ambient − gain·p), kept near a setpoint."""

import math
from collections.abc import Mapping
from dataclasses import replace
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
from pydantic import Field, field_validator

from ems.devices._level import attainable
from ems.devices.base import Device, range_bid
from ems.devices.capabilities import Need, Priority
from ems.devices.inputs import Moment, Outlook, State
from ems.duration import Duration
from ems.horizon import Array
from ems.planning.bid import Bid, Store
from ems.planning.store import follow
from ems.quantity import Quantity
from ems.solving.statement import Figures, Statement, Symbols, previous

_NOTICEABLE_C = 0.02


class Building(Device):
    """A heated or cooled building, as one thermal mass."""

    kinds = ("building",)
    role = "load"

    max_kw: float = Field(gt=0)
    gain_c_per_kw: float
    """Negative for cooling."""
    time_constant: Duration
    setpoint_c: float
    initial_c: float | None = None
    band_c: float | None = Field(None, ge=0)
    comfort_cost_per_c2h: float = Field(0.0, ge=0)

    @field_validator("gain_c_per_kw")
    @classmethod
    def _has_an_effect(cls, gain: float) -> float:
        if abs(gain) < 1e-6:
            raise ValueError("must not be zero; give the degrees that one steady kW adds")
        return gain

    @classmethod
    def series_keys(cls, kind: str) -> Mapping[str, Quantity]:
        return {"ambient_c": Quantity.TEMPERATURE}

    def rated_range_kw(self, peaks: Mapping[str, float]) -> tuple[float, float]:
        return self.capped(-self.max_kw), 0.0

    def initial_state(self) -> State:
        return {"temperature_c": self.setpoint_c if self.initial_c is None else self.initial_c}

    def power_range(self, state: State, moment: Moment) -> tuple[float, float]:
        if self.band_c is None:
            return self.rated_range_kw({})
        low, high = sorted(
            self._power_to_reach(self.setpoint_c + offset, state, moment)
            for offset in (-self.band_c, self.band_c)
        )
        return low, high

    def natural_power(self, state: State, moment: Moment) -> float:
        return self._power_to_reach(self.setpoint_c, state, moment)

    def advance(self, state: State, p_kw: float, moment: Moment) -> State:
        kept = math.exp(-moment.seconds / self.time_constant)
        drive = moment.series["ambient_c"] - self.gain_c_per_kw * p_kw
        celsius = kept * self._celsius(state) + (1 - kept) * drive
        return {**state, "p_kw": p_kw, "temperature_c": celsius}

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need:
        return Need((self.setpoint_c - self._celsius(state)) * self._kwh_per_c)

    def balancing_priority(self, raising: bool, state: State, moment: Moment) -> Priority:
        return Priority.SHIFT

    def baseline(self, outlook: Outlook, offset: float) -> tuple[Array, float]:
        """The thermostat's schedule. The offset is in °C, and fades by itself."""
        away_c = self._celsius(outlook.state) - self.setpoint_c
        # A change that was agreed and not delivered has caused nothing.
        offset = float(np.clip(offset, min(away_c, 0), max(away_c, 0)))
        state: State = {"temperature_c": self._celsius(outlook.state) - offset}
        p_kw = []
        for moment in outlook.moments():
            p_kw.append(self.natural_power(state, moment))
            state = self.advance(state, p_kw[-1], moment)
        return np.array(p_kw), offset

    def offset_after(self, offset: float, change_kw: float, moment: Moment) -> float:
        """The model is linear, so the changes' effect is its answer to them alone."""
        alone = replace(moment, series={"ambient_c": 0.0})
        return self.advance({"temperature_c": offset}, change_kw, alone)["temperature_c"]

    def admitting(self, figures: Figures, p_kw: Array, margin_kwh: float) -> Figures:
        if "floor" not in figures:
            return {}
        level = follow(np.asarray(figures["keep"]), figures["drift"] - figures["uptake"] * p_kw)
        return {
            "floor": np.minimum(figures["floor"], level - margin_kwh),
            "ceiling": np.maximum(figures["ceiling"], level + margin_kwh),
        }

    def track(self, p_kw: Array, outlook: Outlook) -> Mapping[str, Array]:
        keep, drift = self._unpowered(outlook)
        error = follow(keep, drift - (1 - keep) * self.gain_c_per_kw * p_kw)
        return {"temperature_c": self.setpoint_c + error}

    def cost(self, p_kw: Array, outlook: Outlook) -> float:
        error = self.track(p_kw, outlook)["temperature_c"] - self.setpoint_c
        return self.comfort_cost_per_c2h * float(error**2 @ outlook.hours)

    def shortfalls(self, p_kw: Array, outlook: Outlook) -> list[str]:
        if self.band_c is None:
            return []
        error = self.track(p_kw, outlook)["temperature_c"] - self.setpoint_c
        ends, clock = outlook.horizon.edges[1:], outlook.horizon.clock
        return [
            f"is up to {excess.max():.2f} °C {side} its band, "
            f"and outside it until {clock(ends[excess > _NOTICEABLE_C][-1])}"
            for side, excess in (("below", -error - self.band_c), ("above", error - self.band_c))
            if excess.max() > _NOTICEABLE_C
        ]

    def figures(self, outlook: Outlook) -> Figures:
        # The level is the energy that the building holds beyond its setpoint.
        kwh_per_c = self._kwh_per_c
        keep, drift = self._unpowered(outlook)
        drift, uptake = drift * kwh_per_c, (1 - keep) * self.time_constant / 3600
        figures = self.box(outlook, -self.max_kw, 0.0)
        figures |= {"keep": keep, "drift": drift, "uptake": uptake}
        figures["comfort_cost"] = self.comfort_cost_per_c2h / kwh_per_c**2 * outlook.hours
        if self.band_c is not None:
            band = np.full(keep.size, self.band_c * abs(kwh_per_c))
            most = drift + uptake * self.capped(self.max_kw)
            figures["floor"], figures["ceiling"] = attainable(keep, drift, most, -band, band)
        return figures

    @classmethod
    def statement(cls, p: cp.Variable, given: Symbols) -> Statement:
        stated = super().statement(p, given)
        level = cp.Variable(p.size)
        change = given["drift"] - cp.multiply(given["uptake"], p)
        stated.constraints.append(level == cp.multiply(given["keep"], previous(level)) + change)
        stated.cost += given["comfort_cost"] @ cp.square(level)
        if "floor" in given:
            stated.goals += [level - given["floor"], given["ceiling"] - level]
        return stated

    def bid(self, figures: Figures, outlook: Outlook) -> Bid:
        keep, drift, uptake = (np.asarray(figures[name]) for name in ("keep", "drift", "uptake"))
        endless = np.full(keep.size, np.inf)
        band = [
            np.asarray(figures.get(*end)) for end in (("floor", -endless), ("ceiling", endless))
        ]
        zero = np.zeros(keep.size)
        store = Store(
            keep, drift, uptake, -endless, endless, band[0], band[1], zero, zero, zero,
            level_price=self.comfort_cost_per_c2h / self._kwh_per_c**2,
        )  # fmt: skip
        return range_bid(figures, outlook)._replace(store=store)

    @property
    def _kwh_per_c(self) -> float:
        """The energy that it takes to move it by a degree. It is negative for cooling."""
        return self.time_constant / 3600 / self.gain_c_per_kw

    def _celsius(self, state: State) -> float:
        return state.get("temperature_c", self.initial_state()["temperature_c"])

    def _unpowered(self, outlook: Outlook) -> tuple[Array, Array]:
        """The share of the distance from the setpoint that each step keeps, and what it adds."""
        keep = np.exp(-outlook.hours * 3600 / self.time_constant)
        drift = (1 - keep) * (outlook.series["ambient_c"] - self.setpoint_c)
        drift[0] += keep[0] * (self._celsius(outlook.state) - self.setpoint_c)
        return keep, drift

    def _power_to_reach(self, celsius: float, state: State, moment: Moment) -> float:
        now = self._celsius(state)
        drive = now + (celsius - now) / max(
            -math.expm1(-moment.seconds / self.time_constant), 1e-12
        )
        wanted = (moment.series["ambient_c"] - drive) / self.gain_c_per_kw
        return self.capped(min(max(wanted, -self.max_kw), 0.0))
