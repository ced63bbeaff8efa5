"""A charge point's record of its cars' stays."""

import threading
from dataclasses import astuple, replace

from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import Visit
from ems.forecast.visits import VisitPredictor
from ems.horizon import Horizon
from gateway.state.store import Store

_KEPT_VISITS, _KEPT_RATES = 100, 3


class VisitLog:
    """A charge point's finished stays, stored and fed to its predictor."""

    def __init__(self, vehicle: PlugsIn, predictor: VisitPredictor, store: Store) -> None:
        self._vehicle, self._predictor, self._store = vehicle, predictor, store
        self._lock = threading.Lock()
        self._finished = [Visit(*row) for row in store.get("visits") or ()]
        self._rates_kw: list[float] = store.get("rates_kw") or []
        self._current: Visit | None = None
        self._saw_arrival = False
        for visit in self._finished:
            predictor.observe(visit)

    @property
    def rate_kw(self) -> float | None:
        """The most that the next car is counted on to take: that of the slowest recent one."""
        return min(self._rates_kw, default=None)

    def begin(self, now: float, soc: float, is_seen: bool) -> None:
        """A stay that was under way at start-up has no arrival that `is_seen`."""
        self._current, self._saw_arrival = Visit(now, now, soc), is_seen

    def end(self, now: float, kwh: float, rate_kw: float | None) -> None:
        """A stay with no known arrival teaches only its car's rate."""
        if rate_kw:
            self._rates_kw = [*self._rates_kw, rate_kw][-_KEPT_RATES:]
            self._store.put("rates_kw", self._rates_kw)
        current, self._current = self._current, None
        if current and self._saw_arrival:
            visit = replace(current, departure=now, kwh=kwh)
            with self._lock:
                self._predictor.observe(visit)
            self._finished = [*self._finished, visit][-_KEPT_VISITS:]
            self._store.put("visits", [astuple(visit)[:4] for visit in self._finished])

    def predict(self, horizon: Horizon, now: float, kwh: float) -> list[Visit]:
        """`kwh` is what the car that is there has taken so far."""
        current = self._current and replace(self._current, kwh=kwh)
        usual = self._vehicle.usual_visits(horizon.zone, now, horizon.end)
        with self._lock:
            visits = self._predictor.predict(horizon, now, usual, current)
        return [replace(visit, rate_kw=self.rate_kw) for visit in visits]
