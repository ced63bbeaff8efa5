"""A charger's record of its vehicle's stays."""

import threading
from dataclasses import astuple, replace

from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import State, Visit
from ems.forecast.visits import VisitPredictor
from ems.horizon import Horizon
from gateway.state.store import Store

_KEPT_VISITS = 100


class VisitLog:
    """A vehicle's finished stays, stored and fed to its predictor."""

    def __init__(self, vehicle: PlugsIn, predictor: VisitPredictor, store: Store) -> None:
        self._vehicle, self._predictor, self._store = vehicle, predictor, store
        self._lock = threading.Lock()
        self._finished = [Visit(*row) for row in store.get("visits") or ()]
        self._current: Visit | None = None
        self._saw_arrival = False
        for visit in self._finished:
            predictor.observe(visit)

    def observe(self, now: float, state: State) -> None:
        if "plugged_in" not in state:
            return
        if state["plugged_in"]:
            self._current = self._current or Visit(now, now, state["soc"])
            return
        # A stay that was under way at start-up has no known arrival, and teaches nothing.
        if self._current and self._saw_arrival:
            visit = replace(self._current, departure=now)
            with self._lock:
                self._predictor.observe(visit)
            self._finished = [*self._finished, visit][-_KEPT_VISITS:]
            self._store.put("visits", [astuple(visit) for visit in self._finished])
        self._current, self._saw_arrival = None, True

    def predict(self, horizon: Horizon, now: float) -> list[Visit]:
        usual = self._vehicle.usual_visits(horizon.zone, now, horizon.end)
        with self._lock:
            return self._predictor.predict(horizon, now, usual, self._current)
