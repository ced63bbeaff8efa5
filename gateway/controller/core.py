"""What a local controller decides. It has no sockets and no clock.

Each tick is `observe` and then `setpoint`. `answer` may run on another thread meanwhile.
"""

import math
from typing import NamedTuple

import numpy as np
import structlog

from device_adapters import Reading, Role, Setpoint
from ems.balancing.follower import Follower
from ems.balancing.signals import Signal
from ems.commitment.participant import Participant
from ems.devices.inputs import Moment, Outlook, State
from ems.horizon import Array, Horizon
from ems.negotiation.messages import Answer, Ask, PriceQuestion, Question, Remark
from ems.negotiation.responder import DEFAULT_DAMPING, Responder
from gateway.controller.state_estimator import StateEstimator
from gateway.measurement.quality import QualityGate
from gateway.site import OwnedDevice, Site
from gateway.state.status import Health, Schedule, Status
from gateway.state.store import Store

_NEGLIGIBLE_SHARE = 2e-3
_ROUNDING_SHARE = 1e-6
_CLOCK_SLACK_S = 60
_WRITES_BEFORE_ALARM = 3

log = structlog.get_logger()


class _Agreement(NamedTuple):
    schedule: Schedule
    given_up_kw: Array
    """How much of its forecast sun, wind or demand the device agreed to go without."""


class _Reference(NamedTuple):
    """What the schedule in force, or else the fallback, asks for just now."""

    p_kw: float | None
    given_up_kw: float | None = None
    price: float | None = None
    q_kvar: float | None = None


class Controller:
    """One device's decision logic: its answers in a negotiation, and each tick's setpoint."""

    def __init__(self, site: Site, device: OwnedDevice, store: Store, now: float) -> None:
        self.device, self._site, self._store = device, site, store
        self._model, self._size_kw = device.model, site.devices[device.name].size_kw
        self._estimator = StateEstimator(site, device, store, now)
        needed = device.model.required_readings
        self._gate = QualityGate(site.balancing.tick, needed) if device.field else None
        damping = DEFAULT_DAMPING if site.damping is None else site.damping
        weight = site.weights.of(device.model)
        self._responder = Responder(device.model, self._size_kw, weight, self._outlook_for, damping)
        self.participant = Participant(device.model, self._size_kw, self._outlook_for)
        self._follower = Follower(device.model, self._size_kw, site.balancing)
        self._signal = int(Signal.REST)
        self._asked_at = now
        self._commanded_kw: float | None = None
        self._uncontrolled_kw: Array | None = None
        self._failed_writes, self._write_problem, self._write_failed_at = 0, "", -math.inf
        self.outlook: Outlook | None = None
        """What the latest negotiation started from."""
        self._agreement = self._resume(now)

    @property
    def shortfalls(self) -> list[str]:
        """Of the schedule that was last negotiated. The coordinator is not told of them."""
        return self._responder.warnings

    @property
    def warnings(self) -> list[str]:
        return [*self.shortfalls, *self._estimator.notes]

    @property
    def schedule(self) -> Schedule | None:
        return self._agreement.schedule if self._agreement else None

    def observe(self, now: float, reading: Reading | None, problem: str = "") -> None:
        """Take in this tick's reading, or why there is none."""
        measured = self._gate.accept(now, reading, problem) if self._gate else None
        self._estimator.observe(now, measured, self._commanded_kw)

    def hear(self, signal: int, now: float) -> None:
        if self._gate:
            self._signal = signal
            self._follower.hear(signal, now)

    def setpoint(self, now: float, seconds: float) -> Setpoint | None:
        """What to hold through this tick. None leaves the device to its own control."""
        last_kw, self._commanded_kw = self._commanded_kw, None
        reference = self._reference(now)
        if reference is None or (self._gate and not self._gate.usable):
            return None
        moment, state = self._estimator.moment(now, seconds), self._estimator.state
        if last_kw is not None:
            # A ramp counts from the last setpoint, or a machine that lags would never get there.
            state = {**state, "p_kw": last_kw}
        if self.device.flow_key:
            p_kw = self._curtailment(reference, state, moment)
        else:
            p_kw = self._follower.power(reference.p_kw, state, moment, reference.price)
        self._commanded_kw = p_kw
        if p_kw is None and reference.q_kvar is not None:
            p_kw = self.device.limits.min_kw + self.device.limits.max_kw
        return None if p_kw is None else Setpoint(p_kw, reference.q_kvar)

    def note_write(self, now: float, problem: str = "") -> None:
        """How the last setpoint fared. A device that takes none is planned as left alone."""
        self._failed_writes = self._failed_writes + 1 if problem else 0
        self._write_problem, self._write_failed_at = problem, now

    def answer(self, question: Question, now: float) -> Answer:
        steps = question.steps
        if question.ask in (Ask.OPEN, Ask.DECLARE):
            self._asked_at = now
            unread = self._gate and not (self._gate.usable or self._gate.sleeps_freely)
            out_of_hand = unread or self._refuses_writes(now)
            self._uncontrolled_kw = self._left_alone(question) if out_of_hand else None
        ahead_s = question.start - now
        if not -question.step_s * steps < ahead_s <= question.step_s + _CLOCK_SLACK_S:
            log.warning("the coordinator's clock differs", device=self.device.name, by_s=ahead_s)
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
            self.put_in_force(
                Schedule(question.start, question.step_s, answer.p_kw, answer.q_kvar, *prices), now
            )
        return answer

    def look_ahead(self, horizon: Horizon, now: float) -> Outlook:
        self.outlook = self._estimator.outlook(horizon, now)
        return self.outlook

    def put_in_force(self, schedule: Schedule, now: float) -> None:
        """The schedule must come from the latest outlook."""
        given_up_kw = np.zeros_like(schedule.p_kw)
        if self.outlook and (key := self.device.flow_key):
            low, high = self.device.limits.min_kw, self.device.limits.max_kw
            expected = np.minimum(self.outlook.series[key], self._model.rating_kva or math.inf)
            given_up_kw = expected - np.abs(schedule.p_kw)
            given_up_kw[given_up_kw < _NEGLIGIBLE_SHARE * (high - low)] = 0.0
        self._agreement = _Agreement(schedule, given_up_kw)
        self._follower.new_plan()
        self.participant.note_in_force(schedule.start, schedule.p_kw)
        stored = {"kind": self._model.kind, "given_up_kw": given_up_kw.round(6).tolist()}
        self._store.put("schedule", {**stored, **schedule.to_json()})
        self.save_state(now)

    def save_state(self, now: float) -> None:
        """Keep what no reading would tell after a restart, such as the energy already taken."""
        state = self._estimator.state
        if kept := {key: state[key] for key in self._model.initial_state()}:
            self._store.put("state", {"kind": self._model.kind, "at": now, "values": kept})

    def status(self, now: float) -> Status:
        schedule = self.schedule
        status = self._gate.status(schedule) if self._gate else Status(schedule=schedule)
        if self._refuses_writes(now) and status.valid:
            status = status.troubled(Health.ALARM, [f"it takes no setpoint: {self._write_problem}"])
        troubles = self._store.problems
        if schedule and now >= schedule.end:
            troubles.append("its schedule has run out, and it has fallen back")
        return status.troubled(Health.WARNING, troubles)

    def _refuses_writes(self, now: float) -> bool:
        """It gets another chance after a step, since a device left alone may get no more writes."""
        is_recent = abs(now - self._write_failed_at) < self._site.step_s
        return is_recent and self._failed_writes >= _WRITES_BEFORE_ALARM

    def _outlook_for(self, start: float, step_s: float, steps: int) -> Outlook:
        return self.look_ahead(Horizon(start, step_s, steps, self._site.zone), self._asked_at)

    def _reference(self, now: float) -> _Reference | None:
        agreement = self._agreement
        if agreement and (step := agreement.schedule.step_at(now)) is not None:
            schedule = agreement.schedule
            has_q = self._site.network and self._model.rating_kva
            return _Reference(
                float(schedule.p_kw[step]),
                float(agreement.given_up_kw[step]),
                float(schedule.price_p[step]),
                float(schedule.q_kvar[step]) if has_q else None,
            )
        if self.device.fallback_kw is not None:
            return _Reference(self.device.fallback_kw)
        is_balancing = self._signal != Signal.REST and not self._follower.is_silent(now)
        return _Reference(None) if is_balancing else None

    def _curtailment(self, reference: _Reference, state: State, moment: Moment) -> float | None:
        """Sun and demand differ from their forecast: a source keeps its cap, and a load its cut.

        None is no restraint. A setpoint at the last reading would stop either from rising.
        """
        natural_kw = self._model.natural_power(state, moment)
        cap_kw, base_kw = None, natural_kw
        if reference.given_up_kw is None or (
            reference.given_up_kw and self.device.role is Role.SOURCE
        ):
            cap_kw = reference.p_kw
        elif reference.given_up_kw:
            base_kw += reference.given_up_kw
        if cap_kw is not None:
            base_kw = min(cap_kw, natural_kw, key=abs)
        p_kw = self._follower.power(base_kw, state, moment, reference.price)
        if abs(p_kw - natural_kw) > _ROUNDING_SHARE * self._size_kw:
            return p_kw
        return cap_kw if cap_kw is not None and abs(p_kw) <= abs(cap_kw) else None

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
        return p_kw

    def _resume(self, now: float) -> _Agreement | None:
        kind, longest_s = self._model.kind, self._site.step_s * self._site.steps
        state, stored = self._store.get("state"), self._store.get("schedule")
        try:
            if state and state["kind"] == kind and 0 <= now - state["at"] < longest_s:
                known = self._estimator.state
                self._estimator.state = {key: float(state["values"][key]) for key in known}
            if not stored or stored["kind"] != kind:
                return None
            schedule = Schedule.from_json(stored)
            given_up_kw = np.array(stored["given_up_kw"], dtype=float).reshape(len(schedule.p_kw))
        except (KeyError, TypeError, ValueError) as error:
            log.error("stored schedule not resumed", device=self.device.name, reason=repr(error))
            return None
        return _Agreement(schedule, given_up_kw)
