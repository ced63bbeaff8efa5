"""What a device still needs as a run goes on, and what it lacked at each of its deadlines."""

import math
from zoneinfo import ZoneInfo

from ems.devices.base import Device
from ems.devices.inputs import State
from sim_ieds.machine import Machine


class NeedLog:
    """One device's needs, tick by tick."""

    def __init__(self, model: Device | Machine, zone: ZoneInfo, state: State, now: float) -> None:
        self._model, self._zone = model, zone
        self._need = model.need(state, now, zone)
        self._has_deadlines = False
        self.short_kwh = 0.0
        """What the device itself lacked at its deadlines, in all."""
        self._missed_kwh = self._missed_cost = 0.0

    def add(self, state: State, now: float, taken_kwh: float) -> None:
        """Move on to this state and time, after a tick in which it took this energy."""
        before, self._need = self._need, self._model.need(state, now, self._zone)
        if before is None or math.isinf(before.deadline):
            return
        self._has_deadlines = True
        if self._need is None or self._need.deadline != before.deadline:
            kwh = max(before.kwh - taken_kwh * before.efficiency, 0.0)
            self.short_kwh += kwh
            self._missed_kwh += kwh / before.efficiency
            self._missed_cost += kwh * before.cost_per_kwh

    def entry(self) -> dict[str, float]:
        """Its keys in a result. Their energy is what it would have to take from the site."""
        need = self._need
        entry = {"owed_kwh": need.kwh / need.efficiency} if need else {}
        if self._has_deadlines:
            entry |= {"missed_kwh": self._missed_kwh, "missed_cost": self._missed_cost}
        return entry
