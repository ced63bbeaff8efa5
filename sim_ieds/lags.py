"""The time that real equipment takes: a device to obey, and a meter to show what happened."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from device_adapters import Role, Setpoint
from device_adapters.electrical import CURRENTS
from sim_ieds.field import Unit

DEVICE_LAGS: Mapping[str, float] = {"late": 3.0, "ramp": 0.1, "derated": 0.3, "tapers": 0.1}
METER_LAGS: Mapping[str, float] = {"stale": 3.0, "averaged": 10.0, "sampled": 5.0}
"""The faults of each kind, with the number that each has when none is given."""

POWERS = ("p_kw", "q_kvar")
_SENSED = (*POWERS, *CURRENTS)
_TINY_S = 1e-6


class Actuator:
    """The setpoint that a late, ramping or derated unit really follows."""

    def __init__(self, unit: Unit, setpoint: Setpoint | None) -> None:
        self._unit = unit
        self._on_the_way: deque[tuple[float, Setpoint | None]] = deque()
        self._asked = self._arrived = setpoint
        self._ramped_kw: float | None = None
        self.is_settled = True
        """It will go on as in the last span of time."""

    def follows(
        self, asked: Setpoint | None, start: float, seconds: float, faults: Mapping[str, float]
    ) -> Setpoint | None:
        """The setpoint that holds from `start` on, with `asked` as the latest one written."""
        if asked != self._asked:
            self._asked = asked
            self._on_the_way.append((start + faults.get("late", 0.0), asked))
        while self._on_the_way and self._on_the_way[0][0] <= start + _TINY_S:
            self._arrived = self._on_the_way.popleft()[1]
        plate, values, setpoint = self._unit.nameplate, self._unit.measure(), self._arrived
        self.is_settled = not self._on_the_way
        if setpoint is None and plate.role is Role.SOURCE:
            setpoint = Setpoint(math.inf)
        if setpoint is None:
            self._ramped_kw = None
            return None
        least_kw, most_kw = -math.inf, math.inf
        if share := faults.get("derated"):
            least_kw, most_kw = share * plate.min_kw, share * plate.max_kw
        if (last_share := faults.get("tapers")) and "soc" in values:
            least_kw = max(least_kw, plate.min_kw * (1 - values["soc"]) / last_share)
        kw = wanted_kw = min(max(setpoint.p_kw, least_kw), most_kw)
        if per_s := faults.get("ramp"):
            from_kw = values.get("p_kw", 0.0) if self._ramped_kw is None else self._ramped_kw
            if plate.role is Role.SOURCE:  # A cap has no effect until it meets the sun.
                from_kw = min(from_kw, max(wanted_kw, values.get("p_kw", 0.0)), plate.max_kw)
            step_kw = per_s * seconds * max(-plate.min_kw, plate.max_kw)
            kw = self._ramped_kw = min(max(wanted_kw, from_kw - step_kw), from_kw + step_kw)
            self.is_settled &= kw == wanted_kw or kw > plate.max_kw
        return replace(setpoint, p_kw=kw)


class Sensor:
    """The powers and currents that a stale, averaging or seldom renewed register shows."""

    def __init__(self) -> None:
        self._spans: deque[tuple[float, Mapping[str, float]]] = deque()
        """The end of each recent span of time, and the true powers during it."""
        self.renewed_at = -math.inf
        self.shown: Mapping[str, float] = {}

    @property
    def is_settled(self) -> bool:
        """Whether the register has caught up with the true powers."""
        return all(powers == self.shown for _, powers in self._spans)

    def record(self, end: float, values: Mapping[str, float], faults: Mapping[str, float]) -> None:
        """Take in the true values of the span of time that ends now."""
        spans, every_s = self._spans, faults.get("sampled")
        spans.append((end, {key: values[key] for key in _SENSED if key in values}))
        due = (end + _TINY_S) // every_s * every_s if every_s else end
        until = min(due, end) - faults.get("stale", 0.0) - _TINY_S
        since = until - faults.get("averaged", _TINY_S)
        while spans[0][0] < since:
            spans.popleft()
        if due == self.renewed_at:
            return
        self.renewed_at = due
        ends = pairwise([since, *(min(at, until) for at, _ in spans)])
        weights = [(b - a) / (until - since) for a, b in ends]
        first = spans[0][1]
        self.shown = {
            key: kw + sum(w * (one[key] - kw) for w, (_, one) in zip(weights, spans, strict=True))
            for key, kw in first.items()
        }
