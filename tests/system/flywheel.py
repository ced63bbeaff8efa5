"""A kind that the product lacks, as one file for `ems/devices/`: a flywheel with no losses."""

import cvxpy as cp
import numpy as np
from pydantic import Field

from ems.devices.base import Device
from ems.devices.capabilities import Nameplate, Priority

LEAST_SOC = 0.25
"""At half speed."""


class Flywheel(Device):
    kinds = ("flywheel",)
    role = "storage"
    required_readings = ("p_kw", "soc")

    max_kw: float = Field(gt=0)
    energy_kwh: float = Field(gt=0)

    # What it is.

    def rated_range_kw(self, peaks):
        return -self.max_kw, self.max_kw

    @property
    def soc_limits(self):
        return LEAST_SOC, 1.0

    @property
    def nameplate(self):
        return Nameplate(capacity_kwh=self.energy_kwh)

    # Its physics, for the controller and the emulator.

    def initial_state(self):
        return {"soc": 0.5}

    def power_range(self, state, moment):
        kw_per_soc = self.energy_kwh / moment.hours
        room, stock = max(1 - state["soc"], 0), max(state["soc"] - LEAST_SOC, 0)
        return -min(room * kw_per_soc, self.max_kw), min(stock * kw_per_soc, self.max_kw)

    def natural_power(self, state, moment):
        return 0.0

    def advance(self, state, p_kw, moment):
        return {"p_kw": p_kw, "soc": state["soc"] - p_kw * moment.hours / self.energy_kwh}

    def balancing_priority(self, raising, state, moment):
        return Priority.RESTORE  # It has no wear, so it moves before any battery.

    # Its model, for plans.

    def figures(self, outlook):
        soc = outlook.state["soc"]
        return self.box(outlook, -self.max_kw, self.max_kw) | {
            "hours": outlook.hours,
            "stock": max(soc - LEAST_SOC, 0) * self.energy_kwh,
            "room": max(1 - soc, 0) * self.energy_kwh,
        }

    @classmethod
    def statement(cls, p, given):
        stated = super().statement(p, given)
        delivered = cp.cumsum(cp.multiply(given["hours"], p))
        stated.constraints += [delivered <= given["stock"], delivered >= -given["room"]]
        return stated

    def cost(self, p_kw, outlook):
        return 0.0

    def track(self, p_kw, outlook):
        return {"soc": outlook.state["soc"] - np.cumsum(p_kw * outlook.hours) / self.energy_kwh}
