"""A charge point's sessions: the car that is there, and what that means for plans and ticks."""

import math
from collections.abc import Mapping
from dataclasses import replace

from device_adapters import Setpoint
from device_adapters.charging import LEAST_A, SAMPLE_AGE, SESSION, SESSION_KWH, kw_of
from device_adapters.electrical import CURRENTS
from ems.balancing.monitors.car import SETTLING_S, Car, Socket
from ems.balancing.offer import Notice, Offer, phase_mask
from ems.balancing.offer_curve import Terms
from ems.devices.capabilities import PlugsIn, Priority
from ems.devices.inputs import Charging, Outlook, State
from ems.forecast.visits import VisitPredictor
from ems.horizon import Array, Horizon
from gateway.controller.visits import VisitLog
from gateway.site import OwnedDevice, Site
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Schedule
from gateway.state.store import Store

_MARGIN_A, _MARGIN_SHARE = 1.5, 0.05
"""A car may stay this far under its limit: in amps, or else as a share of the most power."""
_AWAITED_S = 10.0
"""How long a car that has just come, or woken, keeps its limit while it waits for a plan."""
_ROOM_MEMORY_S = 3600.0
_NOTICEABLE_KWH = 0.5


class ChargePoint:
    """One charge point's part of its controller."""

    def __init__(self, site: Site, device: OwnedDevice, vehicle: PlugsIn, store: Store) -> None:
        self._site, self._model, self._vehicle = site, device.model, vehicle
        self._phases = device.field.phases if device.field else (1, 2, 3)
        self._socket = socket = _socket(device, vehicle, len(self._phases))
        self.fallback_kw: float | None = None
        """What it offers once setpoints cease, if that is known."""
        if device.fallback_a is not None:
            self.fallback_kw = min(kw_of(device.fallback_a, socket.wired), socket.most_kw)
        self._visits = None
        if device.forecast != "series":
            self._visits = VisitLog(vehicle, VisitPredictor(site.zone), store)
        self.car, self._is_plugged = Car(socket), False
        self._session: float | None = None
        self._limit_kw = self.fallback_kw
        self._at = self._came_at = self._kwh = self._revised_kw = self._buy_price = 0.0
        self._has_seen = self._tells_soc = self._is_sampled = False
        self._news, self._asked_news, self._awaited_until = 0, 0, -math.inf
        self._room_kw = math.inf
        """The mean of what the fuses have lately left it."""
        self._stay: Charging | None = None
        """This car's, in the plan in force."""
        self._stops_at_goal = False
        self.alarm: Alarm | None = None

    def reading(self, values: Mapping[str, float]) -> Mapping[str, float]:
        """A reading as the model is to see it: its charge is the car's own, or else the count."""
        model = self._model
        is_cars = model.nameplate.capacity_kwh is not None and "soc" in values
        self._tells_soc |= is_cars
        seen = {key: one for key, one in values.items() if key != "soc" or is_cars}
        if SESSION_KWH in values and not self._tells_soc:
            seen["soc"] = self._vehicle.soc_after(max(values[SESSION_KWH], 0.0))
        return seen

    def observe(
        self, now: float, at: float, state: State, values: Mapping[str, float], delay_s: float
    ) -> None:
        """`values` are this tick's, if it has new ones. `delay_s` is the delay that is learnt."""
        seconds, self._at = at - self._at, at
        is_plugged = bool(state.get("plugged_in"))
        session = values.get(SESSION, self._session)
        if self._is_plugged and (not is_plugged or self._session not in (None, session)):
            self._end(now)
        if is_plugged and not self._is_plugged:
            self._begin(now, state, values)
        self._session = session
        self._has_seen |= "plugged_in" in state and "p_kw" in values
        self._is_sampled |= SAMPLE_AGE in values
        kw = -values["p_kw"] if "p_kw" in values else None
        age_s = values.get(SAMPLE_AGE, 0.0) if self._is_sampled else None
        amps = [values.get(key, 0.0) for key in CURRENTS]
        settling_s = max(SETTLING_S, 2 * delay_s, 1.5 * seconds)
        was_resting = self.car.is_resting
        self.car.observe(at, self._limit_kw if is_plugged else None, kw, age_s, amps, settling_s)
        self._kwh = values.get(SESSION_KWH, self._kwh + self.car.kw * seconds / 3600)
        if was_resting and not self.car.is_resting:
            self._note_news()

    def state(self, state: State, now: float) -> State:
        """The model's state, with what is known of the car."""
        car, vehicle = self.car, self._vehicle
        is_exact = self._tells_soc or (vehicle.has_goal and not self._model.nameplate.capacity_kwh)
        known = {"rate_kw": car.rate_kw, "least_kw": car.least_kw, "is_counted": 1.0 - is_exact}
        if self._stops_at_goal and vehicle.short_kwh(state) <= 0:
            known["rate_kw"] = 0.0
        if stay := self._stay:
            is_firm = not (stay.is_hasty or stay.cost_per_kwh)
            known["leaves_in_s"] = stay.departure - now if is_firm else math.inf
        return {**state, **known}

    def outlook(self, outlook: Outlook, tariff: Array | None, agreed: Schedule | None) -> Outlook:
        """The outlook with its visits, at the rate that the car and the fuses allow.

        Only closed loop gives a `tariff`.
        """
        self._asked_news, car = self._news, self.car
        state = {**self.state(outlook.state, outlook.now)}
        # The fuses may well leave it more later, so it is never planned to get nothing.
        room_kw = max(self._room_kw, car.least_kw, _MARGIN_SHARE * car.rate_kw)
        state["rate_kw"] = min(car.planned_rate_kw, room_kw)
        state.pop("leaves_in_s", None)
        horizon, log, price = outlook.horizon, self._visits, None
        if agreed and (weight := self._site.weights.of(self._model)):
            before = Horizon(agreed.start, agreed.step_s, len(agreed.p_kw), horizon.zone)
            price = agreed.price_p[horizon.steps_in(before)[0]] / weight
        return replace(
            outlook,
            state=state,
            visits=log.predict(horizon, outlook.now, self._kwh) if log else None,
            is_loop=tariff is not None,
            tariff=tariff,
            last_price=price,
        )

    def note_plan(self, p_kw: Array, outlook: Outlook) -> None:
        """Take in the schedule that is put in force, with the outlook that it came from."""
        if self._asked_news == self._news:
            self._awaited_until = -math.inf
        self._stay = stay = self._vehicle.present_stay(outlook) if self._is_plugged else None
        self._buy_price = 0.0 if outlook.tariff is None else float(outlook.tariff[1, 0])
        short_kwh = dict(self._vehicle.missing_kwh(p_kw, outlook))
        kwh, self.alarm = short_kwh.get(stay.departure, 0.0) if stay else 0.0, None
        if stay and kwh > _NOTICEABLE_KWH:
            self.alarm = Alarm(
                Cause.CAR_SHORT,
                f"its car will be {kwh:.0f} kWh short at {outlook.horizon.clock(stay.departure)}, "
                f"and can take {stay.rate_kw:.3g} kW",
            )

    def note_room(self, room_kw: float, seconds: float) -> None:
        """Take in the most that the fuses leave it just now."""
        kw, mean_kw = min(room_kw, self._socket.most_kw), self._room_kw
        share = -math.expm1(-seconds / _ROOM_MEMORY_S)
        self._room_kw = kw if math.isinf(mean_kw) else mean_kw + share * (kw - mean_kw)

    @property
    def is_fixed(self) -> bool:
        """Whether no price moves it just now."""
        return self._at < self._awaited_until or self.car.ignores_limit

    def terms(self, terms: Terms, base_kw: float, state: State, now: float) -> tuple[Terms, float]:
        """What its offer is made from, given what its schedule says."""
        vehicle, rate_kw, stay = self._vehicle, self.car.rate_kw, self._stay
        short_kwh, value, price = vehicle.short_kwh(state), terms.energy_value, terms.price
        is_served, self._stops_at_goal = short_kwh <= 0 and not state["is_counted"], False
        if vehicle.mode == "sun":
            least_kw = max(vehicle.sun_min_kw, self.car.least_kw) * bool(vehicle.sun_min_kw)
            return terms, -min(least_kw, 0.99 * rate_kw) * (not is_served)
        if not (value and stay and price is not None):
            return terms, base_kw
        spare_s = stay.departure - now - 3600 * short_kwh / (rate_kw or math.inf)
        if stay.is_promised and Priority.of_pause(spare_s) is Priority.LAST_RESORT:
            # What it gives up now is lost, and with no time to spare all that it gets is gained.
            cost = stay.cost_per_kwh
            value = max(value[0], cost if spare_s < 0 else -math.inf), max(value[1], cost)
        if stay.is_promised and base_kw < 0 < (left_s := stay.departure - now) < self._site.step_s:
            # A plan spreads its last kWh over a step that the car does not stay for.
            base_kw = min(base_kw, -3600 * short_kwh / left_s)
        if terms.follows_plan or vehicle.max_discharge_kw:
            return terms._replace(energy_value=value), base_kw
        # Having charged early, it must not go on to what its schedule still holds.
        self._stops_at_goal = price > 0 and not state["is_counted"]
        if not vehicle.from_battery:
            # The plan's price may be a battery's, and it pays the grid's if a kWh is worth that.
            price = max(price, terms.weight * min(value[base_kw < 0], self._buy_price))
        return terms._replace(price=price, energy_value=value, urgency=stay.urgency), base_kw

    def offer(self, offer: Offer) -> Offer:
        """The offer, with what the coordinator must know of the car."""
        car, vehicle = self.car, self._vehicle
        notice = Notice.SUN_ONLY * (vehicle.mode == "sun")
        notice |= Notice.NO_BATTERY * (not vehicle.from_battery)
        notice |= Notice.FORESEEN * self._is_sampled
        return replace(
            offer.up_to(-kw, 1) if (kw := self._probe_kw) else offer,
            notice=offer.notice | notice,
            delay_s=SETTLING_S if self._is_sampled and self._is_plugged else offer.delay_s,
            phases=phase_mask(self._phases[terminal] for terminal in car.terminals),
            is_car=True,
            least_kw=car.least_kw,
            revised_kw=-self._revised_kw - car.revised_kw,
            news=self._news,
        )

    def setpoint(self, wanted: Setpoint | None, state: State, hours: float) -> Setpoint | None:
        """The limit under which the car takes what is wanted for this long."""
        car, fallback_kw = self.car, self.fallback_kw
        if wanted is None or wanted.p_kw > 0:
            return wanted
        if not self._is_plugged:
            kw = fallback_kw or 0.0
        elif self._at < self._awaited_until:
            kw = max(min(self._limit_kw or 0.0, self._socket.least_kw), fallback_kw or 0.0)
        else:
            short_kwh = self._vehicle.short_kwh(state) / self._vehicle.charge_efficiency
            is_last = self._stops_at_goal and short_kwh > 0
            kw = car.limit_kw(min(-wanted.p_kw, short_kwh / hours if is_last else math.inf))
            kw = max(kw, self._probe_kw)
        return replace(wanted, p_kw=0.0 - kw)

    def note_write(self, written_kw: float | None, is_release: bool) -> None:
        """Take in the limit that is in force. After a failed write it is taken to be the last."""
        if is_release:
            self._limit_kw = self.fallback_kw
        elif written_kw is not None:
            self._limit_kw = max(-written_kw, 0.0)

    @property
    def _probe_kw(self) -> float:
        """The limit that a new car keeps until it shows its phases, or it might never start."""
        ends_at = self._came_at + _AWAITED_S - self._site.balancing.tick
        is_new = self._is_plugged and self._at <= ends_at and not self.car.has_charged
        return (self.fallback_kw or 0.0) if is_new else 0.0

    def _begin(self, now: float, state: State, values: Mapping[str, float]) -> None:
        self._tells_soc &= "soc" in values
        if self._visits:
            self._visits.begin(now, state["soc"], self._has_seen)
        self._change_car(self._visits.rate_kw if self._visits else None)
        self._is_plugged, self._kwh, self._came_at = True, 0.0, self._at
        self._note_news()

    def _end(self, now: float) -> None:
        if self._visits:
            self._visits.end(now, self._kwh, self.car.full_rate_kw)
        self._change_car(None)
        self._is_plugged = self._tells_soc = False
        self.alarm, self._room_kw, self._stay = None, math.inf, None

    def _change_car(self, rate_kw: float | None) -> None:
        # The meter has shown the last car's end before its charge point did.
        self._revised_kw += self.car.revised_kw - self.car.kw * self._is_sampled
        self.car = Car(self._socket, rate_kw)

    def _note_news(self) -> None:
        self._news, self._awaited_until = self._news + 1, self._at + _AWAITED_S


def _socket(device: OwnedDevice, vehicle: PlugsIn, wired: int) -> Socket:
    most_kw, least_kw = -device.range_kw[0], vehicle.min_charge_kw
    if not device.limits_current:
        return Socket(most_kw, least_kw, _MARGIN_SHARE * most_kw, wired)
    least_kw = max(least_kw, kw_of(LEAST_A, wired))
    return Socket(most_kw, least_kw, kw_of(_MARGIN_A, wired), wired, limits_current=True)
