"""What a local controller decides. It has no sockets and no clock.

Each tick is `observe`, `status` with its offer, and `setpoint`. `answer` may run on another
thread meanwhile.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import structlog

from device_adapters import Reading, Role, Setpoint
from device_adapters.driver import NO_TIMER
from device_adapters.interface import HELD_BACK
from ems.balancing.bidder import Bidder
from ems.balancing.monitors.device import Conduct
from ems.balancing.offer import Message, Notice, Offer, Price, phase_mask
from ems.balancing.timing import RunningClock
from ems.commitment.participant import Participant
from ems.devices.capabilities import PlugsIn
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Answer, Ask, PriceQuestion, Question, Remark
from ems.negotiation.responder import DEFAULT_DAMPING, Responder
from gateway.controller.agreement import Agreement
from gateway.controller.charge_point import ChargePoint
from gateway.controller.contact import Contact
from gateway.controller.foresight import ASKS, Foreseer
from gateway.controller.obedience import Obedience
from gateway.controller.safe_state import SafeState
from gateway.controller.safe_steering import SafeSteering
from gateway.controller.start_stop import StartStop
from gateway.controller.state_estimator import LONGEST_TICK_S, StateEstimator
from gateway.controller.steering import Steering
from gateway.measurement.plausibility import Bounds
from gateway.measurement.quality import Measurement, QualityGate, stale_after_s
from gateway.series.alarms import series_alarms
from gateway.site import OwnedDevice, Site
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Schedule, Status
from gateway.state.store import Store

_FALLEN_BACK = Alarm(
    Cause.FALLBACK,
    "its schedule has run out or never came, so it is on its fallback; check the coordinator, "
    "and the link to it. This clears with the next plan",
)

log = structlog.get_logger()


class Controller:
    """One device's decision logic: its answers in a negotiation, and each tick's setpoint."""

    def __init__(self, site: Site, device: OwnedDevice, store: Store, now: float) -> None:
        self.device, self._site, self._store = device, site, store
        self._model, self._size_kw = device.model, site.devices[device.name].size_kw
        self.estimator = StateEstimator(site, device, store, now)
        bounds, needed = Bounds.of(site, device), device.model.required_readings
        field, tick_s = device.field, site.balancing.tick
        self._gate = QualityGate(tick_s, bounds, needed, field.poll_interval_s) if field else None
        self._clock = RunningClock(now, tick_s, LONGEST_TICK_S)
        self.obedience, self.contact = Obedience(site, device, store), Contact(site, now)
        self._monitor = self.obedience.monitor
        self.bidder = Bidder(device.model, self._monitor, site.balancing)
        damping = DEFAULT_DAMPING if site.damping is None else site.damping
        self._weight = weight = site.weights.of(device.model)
        self._responder = Responder(device.model, self._size_kw, weight, self._outlook_for, damping)
        self.participant = Participant(device.model, self._size_kw, self._outlook_for)
        self._foreseer = Foreseer(site, device, self.estimator, self._expected)
        self._is_genset = device.role is Role.GENERATOR and device.model.on_off is not None
        self._asked_at = now
        self._uncontrolled_kw: Array | None = None
        self.paced_at: float | None = None
        """The time of this tick's reading, if it was then too soon for another setpoint."""
        self.outlook: Outlook | None = None
        """What the latest negotiation started from."""
        self.field_warnings: Collection[str] = ()
        self.is_read_only = self._has_committed = False
        self._series = list(device.all_series().values())
        self._charge_point = None
        if field and isinstance(device.model, PlugsIn):
            self._charge_point = ChargePoint(site, device, device.model, store)
        rules = None if isinstance(device.model, PlugsIn) else device.model.on_off
        self._switch = rules and StartStop(site, device, rules, store)
        self._steering = Steering(site, device, self.bidder, self._switch, self._charge_point)
        self._steering.agreement = self._resume(now)
        self.safe = SafeState(site, device, store, self._switch)
        self._safe_steering = SafeSteering(device.role, self.safe, self._steering)
        self._has_heard = self._has_answered = False
        self._offered: tuple[Agreement | None, Offer] | None = None

    @property
    def shortfalls(self) -> list[str]:
        """Of the schedule that was last negotiated. The coordinator is not told of them."""
        return self._responder.warnings

    @property
    def warnings(self) -> list[str]:
        return [*self.shortfalls, *self.estimator.notes]

    @property
    def schedule(self) -> Schedule | None:
        return self.agreement.schedule if self.agreement else None

    @property
    def agreement(self) -> Agreement | None:
        return self._steering.agreement

    def observe(self, now: float, reading: Reading | None, problem: str = "") -> None:
        """Take in this tick's reading, or why there is none."""
        steering, pace, measured = self._steering, self.obedience.pace, None
        self._clock.advance(now)
        self._has_answered = reading is not None
        self.paced_at, setpoint_kw = now if now < pace.free_at else None, steering.commanded_kw
        if pace.is_behind and setpoint_kw is not None:
            setpoint_kw = pace.held_kw
        if self._gate:
            if reading:
                steering.limits_itself = HELD_BACK in reading.values
            steering.is_held &= not steering.limits_itself
            held_kw = setpoint_kw if steering.is_held else None
            measured = self._gate.accept(now, reading, problem, held_kw)
            if switch := self._switch:
                switch.observe(now, measured.values if measured else None, setpoint_kw is not None)
            if (p_kw := measured.values.get("p_kw") if measured else None) is not None:
                self.safe.observe(p_kw)
                self._safe_steering.observe(now, p_kw)
            # With a silent meter the grid may be out, and a battery may then carry the site.
            is_free = self.safe.range.is_blind or (switch and switch.is_switching)
            judged = None if is_free else held_kw, None if self._gate.age_s else p_kw
            if self._charge_point:
                self._observe_car(self._charge_point, now, measured, *judged)
                self._offered = None
                return
            self.obedience.observe(self._clock.at, *judged, self.estimator.state.get("soc", 0.0))
            cap_kw = self._monitor.cap_kw if self.device.flow_key and not is_free else None
            steering.may_be_capped = cap_kw is not None
            setpoint_kw = setpoint_kw if cap_kw is None else cap_kw
        self.estimator.observe(now, measured, setpoint_kw)
        steering.is_probing = self.estimator.probe_kw is not None
        if not steering.limits_itself:
            steering.is_held |= steering.is_probing and self._safe_steering.is_site_limited
        self._offered = None

    def _observe_car(
        self,
        point: ChargePoint,
        now: float,
        measured: Measurement | None,
        held_kw: float | None,
        p_kw: float | None,
    ) -> None:
        """`held_kw` is None while no setpoint binds, and `p_kw` while there is no new reading."""
        measured = measured and replace(measured, values=point.reading(measured.values))
        self.estimator.observe(now, measured, self._steering.commanded_kw)
        values = measured.values if measured and p_kw is not None else {}
        state, delay_s = self.estimator.state, self._monitor.delay.seconds or 0.0
        point.observe(now, self._clock.at, state, values, delay_s)
        if held_kw is not None and held_kw <= 0 and state.get("plugged_in"):
            held_kw = -point.car.allowed_kw
        taken_kw = None if p_kw is None else -point.car.kw
        self.obedience.observe(self._clock.at, held_kw, taken_kw, state["soc"])

    def _state(self, now: float) -> State:
        state = self.estimator.state
        return self._charge_point.state(state, now) if self._charge_point else state

    def hear(self, message: Message, now: float) -> None:
        self.contact.heard_at = now
        if isinstance(message, Price):
            self.note_mode(message.islanded)
            if self._charge_point:
                self._charge_point.note_room(message.room_kw, self._clock.tick_s)
        if self._gate:
            self._has_heard = True
            self._steering.hear(message, now)

    @property
    def is_waiting(self) -> bool:
        """Whether it has just started, and awaits its first price before it moves the device.

        A stored schedule may no longer suit the load, and the coordinator would take a move that
        it did not order for a change of load.
        """
        return not self._has_heard and self._clock.at < stale_after_s(self._site.balancing.tick)

    def setpoint(self, now: float, seconds: float) -> Setpoint | None:
        """What to hold through this tick. None leaves the device in its safe state."""
        gate = self._gate
        if self.device.is_only_read or (gate and not gate.usable):
            return self._safe_steering.unread(is_asleep=bool(gate and gate.sleeps_freely))
        if self._monitor.conduct is Conduct.SUSPENDED:
            self._steering.let_go()
            return None
        self._steering.heeds_schedule = not self.contact.clock_alarm
        state, moment = self._state(now), self.estimator.moment(now, seconds)
        if gate is None:
            return self._steering.setpoint(state, moment)
        is_unwatched = self.safe.range.is_blind or self.contact.is_unheard(now, seconds)
        most_kw = self._monitor.range_kw[1]
        setpoint = self._safe_steering.setpoint(state, moment, is_unwatched, most_kw)
        point = self._charge_point
        return point.setpoint(setpoint, state, moment.hours) if point else setpoint

    def note_write(self, problem: str, is_release: bool, written_kw: float | None) -> None:
        """Take in how the last setpoint or release fared. `problem` is empty if it went well."""
        self.obedience.note_write(
            self._clock.at, problem, is_release, self._has_answered, written_kw
        )
        if self._charge_point:
            self._charge_point.note_write(written_kw, is_release)

    def answer(self, question: Question, now: float) -> Answer:
        steps = question.steps
        if isinstance(question, PriceQuestion) and question.ask in ASKS:
            self.note_mode(question.islanded)
            if self.contact.admits(question, now):
                return self._foreseer.answer(question, now, not self._is_out_of_hand)
        if question.ask in (Ask.OPEN, Ask.DECLARE):
            self._asked_at = now
            self.note_mode(isinstance(question, PriceQuestion) and question.islanded)
            self._uncontrolled_kw = self._left_alone(question) if self._is_out_of_hand else None
        if not self.contact.admits(question, now):
            return Answer(question.round, np.zeros(steps), np.zeros(steps), Remark.REFUSED)
        fixed_kw = self._uncontrolled_kw
        if fixed_kw is not None and len(fixed_kw) == steps:
            answer = Answer(question.round, fixed_kw, fixed_kw * self._model.kvar_per_kw)
        elif self.participant.takes(question):
            answer = self.participant.answer(question)
        else:
            answer = self._responder.answer(question)
        is_refused = Remark.REFUSED in answer.remark
        if isinstance(question, PriceQuestion) and question.ask is Ask.COMMIT and not is_refused:
            prices = question.price_p, question.price_q
            schedule = Schedule(
                question.start, question.step_s, answer.p_kw, answer.q_kvar, *prices
            )
            self.put_in_force(schedule, now)
        return answer

    def look_ahead(self, horizon: Horizon, now: float) -> Outlook:
        outlook, worth = self._expected(horizon, now), self._foreseer.worth_for(horizon)
        self.outlook = replace(outlook, worth=worth)
        return self.outlook

    def _expected(self, horizon: Horizon, now: float) -> Outlook:
        outlook = self.estimator.outlook(horizon, now)
        if self._switch:
            outlook = replace(outlook, state={**outlook.state, **self._switch.state(now)})
        if self._charge_point:
            tariff = self._foreseer.tariff_for(horizon)
            outlook = self._charge_point.outlook(outlook, tariff, self.schedule)
        return outlook

    def note_mode(self, islanded: bool) -> None:
        self.estimator.islanded = islanded

    def put_in_force(self, schedule: Schedule, now: float) -> None:
        """The schedule must come from the latest outlook."""
        agreement = Agreement.of(self.device, self._weight, schedule, self.outlook)
        self._steering.put_in_force(agreement)
        self._has_committed = True
        if self._charge_point and self.outlook:
            self._charge_point.note_plan(schedule.p_kw, self.outlook)
        self.participant.note_in_force(schedule.start, schedule.p_kw)
        if self._store.is_durable:
            self._store.put("schedule", {"kind": self._model.kind, **agreement.to_json()})
        self.save_state(now)

    def save_state(self, now: float) -> None:
        """Keep what no reading would tell after a restart, such as the energy already taken."""
        state = self.estimator.state
        if kept := {key: state[key] for key in self._model.initial_state()}:
            self._store.put("state", {"kind": self._model.kind, "at": now, "values": kept})

    def status(self, now: float) -> Status:
        schedule = self.schedule
        status = self._gate.status(schedule) if self._gate else Status(schedule=schedule)
        return replace(
            status,
            alarms=(*status.alarms, *filter(None, self._alarms(now, status.valid))),
            offer=self._offer(now),
            has_field=self._gate is not None,
            is_only_read=self.is_read_only or self.device.is_only_read,
            supply=self.safe.supply,
            is_counted=self.device.is_counted,
            lacks_timer=NO_TIMER in self.field_warnings,
        )

    def _alarms(self, now: float, is_read: bool) -> Iterator[Alarm | None]:
        """All but those of its readings."""
        yield from self.obedience.alarms(is_read)
        yield self._switch.alarm if self._switch else None
        yield self._charge_point.alarm if self._charge_point else None
        yield self.contact.clock_alarm
        yield self.safe.standing_alarm(self.field_warnings)
        if self._gate and not self.contact.clock_alarm:
            schedule, grace_s = self.schedule, stale_after_s(self._site.balancing.tick)
            is_planned = schedule and schedule.start - grace_s <= now < schedule.end + grace_s
            if not is_planned and (self._has_committed or self.contact.is_silent(now)):
                yield _FALLEN_BACK
        yield from series_alarms(self._series, now)
        yield from self._store.alarms

    @property
    def _cannot_be_driven(self) -> bool:
        return self.device.is_only_read or self.obedience.is_lost(self._clock.at)

    @property
    def _is_out_of_hand(self) -> bool:
        """Whether a plan cannot count on moving it."""
        gate = self._gate
        may_wake = gate and gate.sleeps_freely and not self._is_genset
        return bool(gate and not (gate.usable or may_wake)) or self._cannot_be_driven

    def _outlook_for(self, start: float, step_s: float, steps: int) -> Outlook:
        return self.look_ahead(Horizon(start, step_s, steps, self._site.zone), self._asked_at)

    def _offer(self, now: float) -> Offer | None:
        """One for each reading, and another if a new schedule comes before the next."""
        agreement, offered = self.agreement, self._offered
        if offered and offered[0] is agreement:
            return offered[1]
        gate, steering, state = self._gate, self._steering, self._state(now)
        moment = self.estimator.moment(now, self._site.balancing.tick)
        if gate is None:
            p_kw = steering.commanded_kw
            offer = self.bidder.fixed(
                self._model.natural_power(state, moment) if p_kw is None else p_kw
            )
        elif (p_kw := self._p_kw(gate)) is None:
            return None
        elif self.is_read_only or not gate.usable or self._cannot_be_driven:
            offer = self.bidder.fixed(p_kw)
        else:
            offer = steering.offer(p_kw, state, moment)
            notice = Notice.PACED * (self.paced_at is not None)
            notice |= Notice.LIMITED * (self._monitor.conduct is Conduct.LIMITED)
            # The next rise of a source that has outrun its limit is a move, and no change of load.
            is_held = offer.is_held or self._safe_steering.is_outrun
            delay_s = self._monitor.delay.seconds or 0.0
            offer = replace(offer, is_held=is_held, notice=offer.notice | notice, delay_s=delay_s)
        if (field := self.device.field) and not (field.poll_interval_s or self.device.is_counted):
            offer = replace(offer, is_live=True)
        if self._charge_point:
            offer = self._charge_point.offer(offer)
        elif field and len(field.phases) < 3:
            offer = replace(offer, phases=phase_mask(field.phases))
        self._offered = agreement, offer
        return offer

    def _p_kw(self, gate: QualityGate) -> float | None:
        """Its power now, if that is known. A car's reading may be old."""
        point = self._charge_point
        return 0.0 - point.car.kw if point and gate.usable and gate.p_kw is not None else gate.p_kw

    def _left_alone(self, question: Question) -> Array:
        """What a device does that cannot be driven, so that the plan does not count on it."""
        outlook = self._outlook_for(question.start, question.step_s, question.steps)
        horizon, state = outlook.horizon, {**outlook.state, "p_kw": 0.0}
        p_kw = np.zeros(horizon.steps)
        if self.device.role is Role.GENERATOR or (self._gate and self._gate.has_fault):
            return p_kw
        for step, start in enumerate(horizon.edges[:-1].tolist()):
            series = {key: float(values[step]) for key, values in outlook.series.items()}
            moment = Moment(start, horizon.step_s, horizon.zone, series)
            p_kw[step] = self._model.natural_power(state, moment)
            state = dict(self._model.advance(state, float(p_kw[step]), moment))
        fallback_kw = self._charge_point.fallback_kw if self._charge_point else None
        return p_kw if fallback_kw is None else p_kw.clip(min=-fallback_kw)

    def _resume(self, now: float) -> Agreement | None:
        kind, longest_s = self._model.kind, self._site.step_s * self._site.steps
        state, stored = self._store.get("state"), self._store.get("schedule")
        try:
            if state and state["kind"] == kind and 0 <= now - state["at"] < longest_s:
                known = self.estimator.state
                self.estimator.state = {key: float(state["values"][key]) for key in known}
            if not stored or stored["kind"] != kind:
                return None
            return Agreement.from_json(stored)
        except (KeyError, TypeError, ValueError) as error:
            log.error("stored schedule not resumed", device=self.device.name, reason=repr(error))
            return None
