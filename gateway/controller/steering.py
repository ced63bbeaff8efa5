"""From a device's schedule and the coordinator's messages to its offer and its setpoint."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from device_adapters import Role, Setpoint
from ems.balancing.aimd.follower import Follower
from ems.balancing.aimd.signals import Signal
from ems.balancing.bidder import Bidder
from ems.balancing.offer import USUAL_MARGINS, Message, Notice, Offer, Price
from ems.balancing.offer_curve import Terms
from ems.devices.capabilities import OffersFlexibility, ValuesEnergy
from ems.devices.inputs import Moment, State
from gateway.controller.agreement import Agreement
from gateway.controller.charge_point import ChargePoint
from gateway.controller.start_stop import StartStop
from gateway.site import OwnedDevice, Site

UNBOUNDED = -math.inf, math.inf
_LEADS_S = 120.0, 900.0
"""A battery warns this long before it is empty. Past the step's end, the next plan sees to it."""
_LASTING = 0.98
_ROUNDING_SHARE = 1e-4
"""A price is a 32-bit float, and so gives a power to about this share of the device's size."""


class _Reference(NamedTuple):
    """What the schedule in force, or else the fallback, asks for just now."""

    p_kw: float | None
    given_up_kw: float | None = None
    q_kvar: float | None = None
    terms: Terms = Terms()


class Steering:
    """One device's power in each tick: by the last price, by a one-bit signal, or as scheduled."""

    def __init__(
        self,
        site: Site,
        device: OwnedDevice,
        bidder: Bidder,
        switch: StartStop | None,
        charge_point: ChargePoint | None,
    ) -> None:
        self._switch, self._switch_price, self._charge_point = switch, 0.0, charge_point
        self._site, self._device, self._model = site, device, device.model
        self._size_kw = size_kw = site.devices[device.name].size_kw
        self.bidder = bidder
        self._follower = Follower(device.model, size_kw, site.balancing)
        self._signal, self._seconds = Signal.REST, site.balancing.tick
        self._own_kw: float | None = None
        self._last_reference: tuple[Agreement, int, _Reference] | None = None
        self.agreement: Agreement | None = None
        self.commanded_kw: float | None = None
        """What it was last told to hold. None is no restraint."""
        self.is_held = False
        """That setpoint decides its power."""
        self.heeds_schedule = True
        """False while its clock cannot tell which step it is."""
        self.allowed_kw = UNBOUNDED
        """The range of its setpoints, whatever the plan and the price say."""
        self.limits_itself = False
        """Its inverter moves it to keep a feed-in limit, so no setpoint decides its power."""
        self.may_be_capped = False
        """Its reading may still show a cap, and not the sun or the demand."""
        self.is_probing = False
        """A cap hides what the source has, so the cap rises in steps and is not lifted."""

    def put_in_force(self, agreement: Agreement) -> None:
        self.agreement = agreement
        if self._switch:
            self._switch.is_off_plan = False

    def hear(self, message: Message, now: float) -> None:
        if isinstance(message, Price):
            self.bidder.hear(message, now)
            self._switch_price = self._switch_price or message.switch_per_kwh
            self._follower.stand_by(now)
            self._signal = Signal.REST
        else:
            self.bidder.rest()
            self._follower.hear(message, now)
            self._signal = message

    def let_go(self) -> None:
        self.commanded_kw, self.is_held = None, False

    def offer(self, p_kw: float, state: State, moment: Moment) -> Offer:
        """`p_kw` is its reading."""
        reference = self._reference(moment.start)
        state, switch = self._switched(reference, state, moment), self._switch
        is_fixed = self._charge_point and self._charge_point.is_fixed
        if is_fixed or (switch and switch.is_switching and switch.is_on):
            offer = self.bidder.fixed(p_kw)  # Nothing may count on it before it runs.
        else:
            offer = self._offer(reference, p_kw, state, moment)
        notice = switch.notice(state, moment) if switch else self._running_out(p_kw, state, moment)
        return replace(offer, notice=notice) if notice else offer

    def _running_out(self, p_kw: float, state: State, moment: Moment) -> Notice:
        if not (self._model.soc_limits and p_kw > _ROUNDING_SHARE * self._size_kw):
            return Notice.NONE
        site, now = self._site, moment.start
        lead_s = min(max(site.step_start(now) + site.step_s - now, _LEADS_S[0]), _LEADS_S[1])
        lasting_kw = self._model.power_range(state, replace(moment, seconds=lead_s))[1]
        is_short = lasting_kw < _LASTING * min(p_kw, self._device.range_kw[1])
        return Notice.RUNS_OUT if is_short else Notice.NONE

    def _offer(self, reference: _Reference, p_kw: float, state: State, moment: Moment) -> Offer:
        terms = reference.terms
        if key := self._device.flow_key:
            if not (self.is_held or self.may_be_capped or (self.limits_itself and self.is_probing)):
                flow_kw = max(p_kw if self._device.role is Role.SOURCE else -p_kw, 0.0)
                series = {**moment.series, key: flow_kw}
                moment = Moment(moment.start, moment.seconds, moment.zone, series)
            base_kw = self._model.natural_power(state, moment)
            if terms.is_anchored:
                base_kw = self._restrained(reference, base_kw)[0]
        elif reference.p_kw is not None:
            base_kw = reference.p_kw
            if self._charge_point:
                terms, base_kw = self._charge_point.terms(terms, base_kw, state, moment.start)
        else:
            # With no plan it is left to itself, until a limit needs it.
            self._own_kw = base_kw = (
                self._own_kw if self.is_held and self._own_kw is not None else p_kw
            )
        return self.bidder.offer(terms, base_kw, p_kw, self.is_held, state, moment)

    def setpoint(self, state: State, moment: Moment) -> Setpoint | None:
        """What to hold through this tick. None leaves the device to its own control."""
        now, device = moment.start, self._device
        reference, switch = self._reference(now), self._switch
        state = self._switched(reference, state, moment)
        order, self._seconds = self.bidder.order(now, self._seconds), moment.seconds
        if order and abs(order[0] - order[1]) <= _ROUNDING_SHARE * self._size_kw:
            order = order[1], order[1]
        is_moved = order is not None and order[0] != order[1]
        is_signalled = self._signal != Signal.REST and not self._follower.is_silent(now)
        self.let_go()
        is_switched = switch is not None and switch.is_ordered(now)
        if reference.p_kw is None and not (is_moved or is_signalled or is_switched):
            return None
        if device.flow_key:
            p_kw = self._curtailment(reference, order, state, moment)
        else:
            p_kw, self.is_held = self._power(reference.p_kw, order, state, moment), True
        if p_kw is not None:
            p_kw = round(p_kw, 6) + 0.0  # A solver's zero must not reach an alarm as -7e-14 kW.
            p_kw = min(max(p_kw, self.allowed_kw[0]), self.allowed_kw[1])
        self.commanded_kw = p_kw
        if p_kw is None and reference.q_kvar is not None:
            p_kw = device.limits.min_kw + device.limits.max_kw
        return (
            None
            if p_kw is None
            else Setpoint(p_kw, reference.q_kvar, switch.is_on if switch else None)
        )

    def _switched(self, reference: _Reference, state: State, moment: Moment) -> State:
        """Start or stop if it is time to, and give the state to steer from."""
        if self.commanded_kw is not None:
            # A ramp counts from the last setpoint, or a machine that lags would never get there.
            state = {**state, "p_kw": self.commanded_kw}
        if not (switch := self._switch):
            return state
        rules, now, switch.allowed_kw = switch.rules, moment.start, self.allowed_kw
        if price := self._switch_price:
            self._switch_price = 0.0
            switch.consider(price, USUAL_MARGINS * reference.terms.tie_margin, state, moment)
        ahead = self._reference(now + rules.start_delay_s) if rules.start_delay_s else reference
        planned = [
            bool(rules.runs_at(one.p_kw)) for one in (reference, ahead) if one.p_kw is not None
        ]
        switch.follow(any(planned) if planned else None, state, moment)
        if switch.is_on and (switch.is_switching or self.commanded_kw == 0):
            state = {key: value for key, value in state.items() if key != "p_kw"}  # No ramp yet.
        return {**state, **switch.state(now)}

    def _power(
        self, base_kw: float | None, order: tuple[float, float] | None, state: State, moment: Moment
    ) -> float:
        p_kw = order[0] if order else self._follower.power(base_kw, state, moment)
        if order is None and not self._switch:
            return p_kw
        low, high = self._model.operating_range(state, moment)
        return min(max(p_kw, low), high)

    def _curtailment(
        self, reference: _Reference, order: tuple[float, float] | None, state: State, moment: Moment
    ) -> float | None:
        """None is no restraint. A setpoint at the last reading would stop sun or demand rising."""
        natural_kw = self._model.natural_power(state, moment)
        base_kw, cap_kw = self._restrained(reference, natural_kw)
        if order and not reference.terms.is_anchored:
            base_kw, cap_kw = natural_kw, None
        if order and order[0] == order[1]:
            order = base_kw, base_kw  # The offer may be from an earlier reading.
        p_kw = self._power(base_kw, order, state, moment)
        is_probed = self.is_probing and order is not None
        self.is_held = is_probed or abs(p_kw - natural_kw) > _ROUNDING_SHARE * self._size_kw
        if self.is_held:
            return p_kw
        return cap_kw if cap_kw is not None and abs(p_kw) <= abs(cap_kw) else None

    def _restrained(self, reference: _Reference, natural_kw: float) -> tuple[float, float | None]:
        """Its power and its cap. As the flow varies, a source keeps its cap, a load its cut."""
        given_up_kw, cap_kw = reference.given_up_kw, None
        if given_up_kw is None or (given_up_kw and self._device.role is Role.SOURCE):
            cap_kw = reference.p_kw
        if cap_kw is None:
            return natural_kw + (given_up_kw or 0.0), None
        return min(cap_kw, natural_kw, key=abs), cap_kw

    def _reference(self, now: float) -> _Reference:
        agreement = self.agreement if self.heeds_schedule else None
        if not agreement or (step := agreement.schedule.step_at(now)) is None:
            return _Reference(self._device.fallback_kw)
        kept = self._last_reference
        if not (kept and kept[0] is agreement and kept[1] == step):
            kept = self._last_reference = agreement, step, self._scheduled(agreement, step)
        return kept[2]

    def _scheduled(self, agreement: Agreement, step: int) -> _Reference:
        site, model = self._site, self._model
        schedule, settings, terms = agreement.schedule, site.balancing, Terms()
        q_kvar = float(schedule.q_kvar[step]) if site.network and model.rating_kva else None
        # Under a commitment a building is paid for each change, so it makes none unasked.
        has_declared = site.commitment is not None and isinstance(model, OffersFlexibility)
        if settings.variant == "cost" and not has_declared:
            value = agreement.energy_value if isinstance(model, ValuesEnergy) else None
            terms = Terms(
                float(agreement.price[step]),
                agreement.tie_margin,
                None if value is None else (float(value[step, 0]), float(value[step, 1])),
                site.weights.of(model),
                settings.follow_plan or q_kvar is not None or not self._has_flat_cost,
                settings.follow_plan,
                agreement.curve(step, site.weights.of(model)),
            )
        given_up_kw = float(agreement.given_up_kw[step])
        return _Reference(float(schedule.p_kw[step]), given_up_kw, q_kvar, terms)

    @cached_property
    def _has_flat_cost(self) -> bool:
        key, model = self._device.flow_key, self._model
        if not (key and model.has_marginal_cost):
            return False
        moment = Moment(0.0, 1.0, self._site.zone, dict.fromkeys(self._device.series, 1.0))
        return not model.marginal_cost_curve(moment)[1]
