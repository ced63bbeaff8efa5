"""The physics of a charge point: the current that it offers, and what its car makes of that."""

import math
from collections.abc import Iterable, Mapping
from zoneinfo import ZoneInfo

from device_adapters import Setpoint
from device_adapters.charging import LEAST_A, SESSION, SESSION_KWH, kw_of, limit_a
from device_adapters.electrical import CURRENTS
from ems.devices.capabilities import Need
from ems.devices.inputs import Moment, State
from gateway.site import OwnedDevice
from sim_ieds.charging.car import Car, CarVisit
from sim_ieds.charging.visits import draw_visits, follows_its_model
from sim_ieds.machine import NEARLY, Machine
from sim_ieds.phases import wired_phases

_UNDER_OFFER_A = 0.2
_STEADY_A = 0.05


class ChargePoint(Machine):
    """It counts its sessions, and tells its currents in the order of its own terminals."""

    def __init__(self, device: OwnedDevice, zone: ZoneInfo) -> None:
        super().__init__(device, zone)
        self._wired = wired_phases(device)
        self._most_a = -self.nameplate.min_kw / kw_of(1, len(self._wired))
        self._session, self.session_kwh = 0, 0.0

    def measure(self) -> Mapping[str, float]:
        used = len(self.phases)
        amps = abs(self.p_kw) / kw_of(1, used)
        return {
            **super().measure(),
            **{key: amps * (index < used) for index, key in enumerate(CURRENTS)},
            SESSION: float(self._session),
            SESSION_KWH: self.session_kwh,
        }

    def _offered_a(self, setpoint: Setpoint | None) -> float:
        """Where its setpoint is a current."""
        if setpoint:
            return min(limit_a(setpoint.p_kw, len(self._wired)), self._most_a)
        fallback_a = self.device.fallback_a
        return self._most_a if fallback_a is None else min(fallback_a, self._most_a)

    def _begin_session(self) -> None:
        self._session, self.session_kwh = self._session + 1, 0.0


class TimetabledPoint(ChargePoint):
    """The site file's own car, under a limit on its current. It uses every wired phase."""

    def power(self, moment: Moment) -> float:
        if self.tripped:
            return 0.0
        if self.setpoint is None:
            least_kw = self.natural_power(moment)
        else:
            least_kw = self.device.model.power_range(self.state, moment)[0]
        return max(least_kw, -kw_of(self._offered_a(self.setpoint), len(self._wired)))

    def advance(self, start: float, seconds: float) -> None:
        was_plugged_in = self.state.get("plugged_in")
        super().advance(start, seconds)
        self.session_kwh -= self.p_kw * seconds / 3600
        if self.state.get("plugged_in") and not was_plugged_in:
            self._begin_session()


class VisitedPoint(ChargePoint):
    """Lifelike cars come and go, each at the end of a tick. None tells its state of charge."""

    def __init__(self, device: OwnedDevice, zone: ZoneInfo, visits: Iterable[CarVisit]) -> None:
        super().__init__(device, zone)
        self.car: Car | None = None
        self.state = {"p_kw": 0.0, "plugged_in": 0.0}
        self._cost_per_kwh = device.model.model_dump().get("shortfall_cost_per_kwh") or 0.0
        self._visits = iter(visits)
        self._next = next(self._visits, None)

    def take_over(self, visit: CarVisit | None) -> None:
        """From now on it has this car, or none, and no other comes."""
        self.car, self._next = None, None
        if visit:
            self._plug_in(visit)
        self.state = {**self.state, "plugged_in": float(visit is not None)}

    def need(self, state: State, when: float, zone: ZoneInfo) -> Need | None:
        car = self.car
        return Need(car.left_kwh, car.visit.departure, self._cost_per_kwh) if car else None

    def natural_power(self, moment: Moment) -> float:
        return self._kw_under(None, moment.seconds)

    def power(self, moment: Moment) -> float:
        return self._kw_under(self.setpoint, moment.seconds)

    def is_steady(self, start: float, seconds: float) -> bool:
        if not (car := self.car):
            return not self.p_kw
        goal_a = min(self._allowed_a(car, self.setpoint), car.wanted_a(seconds))
        return abs(goal_a - car.amps) <= _STEADY_A

    def advance(self, start: float, seconds: float) -> None:
        self.p_kw, end = 0.0, start + seconds
        if car := self.car:
            car.charge(self._allowed_a(car, self.setpoint), seconds)
            self.p_kw, self.phases = 0.0 - car.amps * car.kw_per_a, self._wired[: car.phases]
            self.session_kwh = car.visit.kwh - car.left_kwh
            self.car = car if end < car.visit.departure else None
        while self.car is None and (visit := self._next) and visit.arrival <= end:
            self._next = next(self._visits, None)
            if end < visit.departure:
                self._plug_in(visit)
        self.q_kvar = self.p_kw * self.device.model.kvar_per_kw
        self.state = {"p_kw": self.p_kw, "plugged_in": float(self.car is not None)}

    def range_a(self, car: Car, seconds: float) -> tuple[float, float]:
        """The least and the most current to which a setpoint can hold this car, short of off."""
        most_a = min(self._allowed_a(car, Setpoint(self.nameplate.min_kw)), car.wanted_a(seconds))
        if self.device.limits_current:
            return min(LEAST_A - _UNDER_OFFER_A, most_a), most_a
        return min(self._least_kw / car.kw_per_a, most_a), most_a

    def hold_at(self, car: Car, amps: float) -> None:
        """Give it the setpoint under which this car takes no more than a current in its range."""
        if not amps:
            kw = 0.0
        elif self.device.limits_current:
            kw = kw_of(max(amps + _UNDER_OFFER_A, LEAST_A), len(self._wired))
        else:
            kw = max(amps * car.kw_per_a, self._least_kw)
        self.command(Setpoint(-kw))

    @property
    def _least_kw(self) -> float:
        return rules.least_kw if (rules := self.device.model.on_off) else 0.0

    def _plug_in(self, visit: CarVisit) -> None:
        self.car = Car(visit, len(self._wired))
        self._begin_session()

    def _kw_under(self, setpoint: Setpoint | None, seconds: float) -> float:
        if not (car := self.car):
            return 0.0
        return -car.amps_after(self._allowed_a(car, setpoint), seconds) * car.kw_per_a

    def _allowed_a(self, car: Car, setpoint: Setpoint | None) -> float:
        """The most that the car will take under this setpoint."""
        if self.tripped:
            return 0.0
        if self.device.limits_current:
            return max(self._offered_a(setpoint) - _UNDER_OFFER_A, 0.0)
        kw = min(-setpoint.p_kw if setpoint else math.inf, -self.nameplate.min_kw)
        return max(kw, self._least_kw) / car.kw_per_a if kw > NEARLY * self._least_kw else 0.0


def machine_for(
    device: OwnedDevice, zone: ZoneInfo, start: float, visits: Iterable[CarVisit] | None
) -> Machine:
    """With `visits`, a charge point has those cars whatever its table says."""
    if visits is not None:
        return VisitedPoint(device, zone, visits)
    if not follows_its_model(device, zone, start):
        return VisitedPoint(device, zone, draw_visits(device, zone, start))
    return (TimetabledPoint if device.limits_current else Machine)(device, zone)
