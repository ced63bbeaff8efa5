"""From a device's schedule and the coordinator's messages to its offer and its setpoint."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from device_adapters import Role, Setpoint
from ems.balancing.aimd.follower import Follower
from ems.balancing.aimd.signals import Signal
from ems.balancing.bidder import Bidder
from ems.balancing.offer import Message, Offer, Price
from ems.balancing.offer_curve import Terms
from ems.devices.capabilities import OffersFlexibility
from ems.devices.inputs import Moment, State
from gateway.controller.agreement import Agreement
from gateway.site import OwnedDevice, Site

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

    def __init__(self, site: Site, device: OwnedDevice, agreement: Agreement | None) -> None:
        self._site, self._device, self._model = site, device, device.model
        self._size_kw = size_kw = site.devices[device.name].size_kw
        self.bidder = Bidder(device.model, size_kw, site.balancing)
        self._follower = Follower(device.model, size_kw, site.balancing)
        self._signal, self._seconds = int(Signal.REST), site.balancing.tick
        self._own_kw: float | None = None
        self.agreement = agreement
        self.commanded_kw: float | None = None
        """What it was last told to hold. None is no restraint."""
        self.is_held = False
        """That setpoint decides its power."""
        self.heeds_schedule = True
        """False while its clock cannot tell which step it is."""
        self.is_probing = False
        """A cap hides what the source has, so the cap rises in steps and is not lifted."""

    def put_in_force(self, agreement: Agreement) -> None:
        self.agreement = agreement
        self.bidder.tracking.retry()

    def hear(self, message: Message, now: float) -> None:
        if isinstance(message, Price):
            self.bidder.hear(message, now)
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
        reference, state = self._reference(moment.start), self._from_last_setpoint(state)
        terms = reference.terms
        if key := self._device.flow_key:
            if not self.is_held:
                flow_kw = max(p_kw if self._device.role is Role.SOURCE else -p_kw, 0.0)
                moment = replace(moment, series={**moment.series, key: flow_kw})
            base_kw = self._model.natural_power(state, moment)
            if terms.is_anchored:
                base_kw = self._restrained(reference, base_kw)[0]
        elif reference.p_kw is not None:
            base_kw = reference.p_kw
        else:
            # With no plan it is left to itself, until a limit needs it.
            self._own_kw = base_kw = (
                self._own_kw if self.is_held and self._own_kw is not None else p_kw
            )
        return self.bidder.offer(terms, base_kw, p_kw, self.is_held, state, moment)

    def setpoint(self, state: State, moment: Moment) -> Setpoint | None:
        """What to hold through this tick. None leaves the device to its own control."""
        now, device = moment.start, self._device
        reference, state = self._reference(now), self._from_last_setpoint(state)
        order, self._seconds = self.bidder.order(now, self._seconds), moment.seconds
        if order and abs(order[0] - order[1]) <= _ROUNDING_SHARE * self._size_kw:
            order = order[1], order[1]
        is_moved = order is not None and order[0] != order[1]
        is_signalled = self._signal != Signal.REST and not self._follower.is_silent(now)
        self.let_go()
        if reference.p_kw is None and not (is_moved or is_signalled):
            return None
        if device.flow_key:
            p_kw = self._curtailment(reference, order, state, moment)
        else:
            p_kw, self.is_held = self._power(reference.p_kw, order, state, moment), True
        self.commanded_kw = p_kw
        if p_kw is None and reference.q_kvar is not None:
            p_kw = device.limits.min_kw + device.limits.max_kw
        return None if p_kw is None else Setpoint(p_kw, reference.q_kvar)

    def _from_last_setpoint(self, state: State) -> State:
        """A ramp counts from the last setpoint, or a machine that lags would never get there."""
        return state if self.commanded_kw is None else {**state, "p_kw": self.commanded_kw}

    def _power(
        self, base_kw: float | None, order: tuple[float, float] | None, state: State, moment: Moment
    ) -> float:
        if order is None:
            return self._follower.power(base_kw, state, moment)
        low, high = self._model.power_range(state, moment)
        return min(max(order[0], low), high)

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
        site, model = self._site, self._model
        agreement = self.agreement if self.heeds_schedule else None
        if not agreement or (step := agreement.schedule.step_at(now)) is None:
            return _Reference(self._device.fallback_kw)
        schedule, settings, terms = agreement.schedule, site.balancing, Terms()
        q_kvar = float(schedule.q_kvar[step]) if site.network and model.rating_kva else None
        # Under a commitment a building is paid for each change, so it makes none unasked.
        has_declared = site.commitment is not None and isinstance(model, OffersFlexibility)
        if settings.variant == "cost" and not has_declared:
            value = agreement.energy_value
            terms = Terms(
                float(agreement.price[step]),
                agreement.tie_margin,
                None if value is None else (float(value[step, 0]), float(value[step, 1])),
                site.weights.of(model),
                settings.follow_plan or q_kvar is not None or not self._has_flat_cost,
                settings.follow_plan,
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
