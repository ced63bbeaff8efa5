"""The controller's side of a negotiation. Its device's costs and limits leave it only in a bid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ems.devices.base import Device
from ems.devices.inputs import Outlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import OBJECTIVES, Answer, Ask, PriceQuestion, Question, Remark
from ems.negotiation.proximal import ProximalOperator, Terms
from ems.planning.device_model import DeviceModel
from ems.solving.statement import Objective, Repair, working_sizes

DEFAULT_DAMPING = 0.1
"""For closed loop. At 1, a move by the device's whole size costs half its worth at mean prices."""


class _Refusal(Exception):
    pass


@dataclass(frozen=True)
class _Agreed:
    horizon: Horizon
    p_kw: Array
    mean_price: float


class Responder:
    """Answers one coordinator's questions, one at a time.

    `outlook_for(start, step_s, steps)` gives the state and the forecasts, on each OPEN.
    """

    def __init__(
        self,
        device: Device,
        size_kw: float,
        weight: float,
        outlook_for: Callable[[float, float, int], Outlook],
        damping: float = 0.0,
    ) -> None:
        self._device, self._weight, self._outlook_for = device, weight, outlook_for
        self._size_kw, self._damping = float(working_sizes([size_kw])[0]), damping
        self._session: _Session | None = None
        self._agreed: _Agreed | None = None
        self.warnings: list[str] = []
        """The shortfalls of the committed schedule."""
        self.refusal = ""
        """Why the last refused question was refused."""

    def answer(self, question: Question) -> Answer:
        try:
            if not isinstance(question, PriceQuestion):
                raise _Refusal("it has declared no schedule to change")
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._answer(question)
        except (_Refusal, ArithmeticError, ValueError, RuntimeError) as error:
            self.refusal = str(error)
            nothing = np.zeros(question.steps)
            return Answer(question.round, nothing, nothing, Remark.REFUSED)

    def _answer(self, question: PriceQuestion) -> Answer:
        if question.ask == Ask.OPEN:
            # Nothing is held across an OPEN, so a restarted coordinator may reuse any number.
            self._session = None
        _check(question)
        if question.ask == Ask.OPEN:
            self._session = self._open(question)
        session = self._session
        if session is None or not session.concern(question):
            raise _Refusal("no negotiation is open for this horizon")
        if question.ask != Ask.COMMIT:
            return session.respond(question)
        held = session.held.get(question.subject)
        if held is None or Remark.UNSOUND in held.remark:
            raise _Refusal(f"it holds no schedule from round {question.subject} that it can follow")
        outlook = session.model.outlook
        self.warnings = self._device.shortfalls(held.p_kw, outlook)
        # The median, as a price spike in a few steps should not stiffen all the others.
        self._agreed = _Agreed(outlook.horizon, held.p_kw, float(np.median(abs(question.price_p))))
        return Answer(question.round, held.p_kw, held.q_kvar)

    def _open(self, question: PriceQuestion) -> "_Session":
        outlook = self._outlook_for(question.start, question.step_s, question.steps)
        outlook = replace(outlook, is_loop=question.is_loop, islanded=question.islanded)
        if not np.isfinite(np.hstack([*outlook.series.values(), [*outlook.state.values()]])).all():
            raise _Refusal("its state or its forecast is not a number")
        anchor, penalty = np.zeros((2, outlook.horizon.steps))
        if (agreed := self._agreed) is not None:
            steps, covered = outlook.horizon.steps_in(agreed.horizon)
            anchor = agreed.p_kw[steps]
            penalty = np.where(covered, self._damping * agreed.mean_price / self._size_kw, 0.0)
        model = DeviceModel(self._device, outlook, self._size_kw, self._weight)
        return _Session(model, Terms(-penalty * anchor, penalty), self._size_kw)


class _Session:
    """One negotiation, from its OPEN to the next."""

    def __init__(self, model: DeviceModel, damping: Terms, size_kw: float) -> None:
        self.model, self._damping, self._size_kw = model, damping, size_kw
        self.held: dict[int, Answer] = {}
        self._hours = model.outlook.hours
        self._proximal = ProximalOperator(model, Objective.COST)
        self._last = dict.fromkeys("pq", np.zeros(self._hours.size))
        self._repair: Repair | None = None

    def concern(self, question: PriceQuestion) -> bool:
        horizon = self.model.outlook.horizon
        return (
            question.steps == horizon.steps
            and abs(question.start - horizon.start) < 0.5
            and abs(question.step_s - horizon.step_s) < 0.5
        )

    def respond(self, question: PriceQuestion) -> Answer:
        model, last = self.model, self._last
        if question.ask == Ask.FIX:
            if question.pattern is None or question.pattern.shape != self._hours.shape:
                raise _Refusal("the pattern must have one value for each step")
            model.fix(question.pattern)
            self._proximal = ProximalOperator(model, Objective.COST)
        if question.ask in (Ask.BID, Ask.FIX) or model.is_open:
            bid = model.bid() if question.ask == Ask.BID else None
            if bid:  # The coordinator's start is the best for the bid, which knows no damping.
                self._damping = Terms(0 * self._hours, 0 * self._hours)
            remark = Remark.UNDECIDED if model.is_open else Remark.NONE
            return Answer(question.round, last["p"], last["q"], remark, bid)
        objective = OBJECTIVES.get(question.ask, self._proximal.objective)
        if objective is not self._proximal.objective:
            if self._proximal.objective is Objective.GOALS:
                model.concede(last)
            self._proximal = ProximalOperator(model, objective)
        terms = self._terms(question)
        found = self._revised(*terms) if question.ask == Ask.REVISE else None
        found = found or self._proximal.solve(*terms)
        if found is None:
            raise _Refusal("the solver found no schedule")
        found["p"] = model.exact_kw(found["p"])
        self._last, self._repair = found, model.repair(found)
        remark = Remark.NONE
        if self._repair:
            remark = Remark.UNSOUND if self._repair.needed else Remark.IMPROVABLE
        return self._hold(question, Answer(question.round, found["p"], found["q"], remark))

    def _hold(self, question: PriceQuestion, answer: Answer) -> Answer:
        kept = self.held.get(question.subject)
        self.held = {question.subject: kept} if kept else {}
        self.held[question.round] = answer
        return answer

    def _revised(self, active: Terms, reactive: Terms | None) -> dict[str, Array] | None:
        figures = self.model.figures
        for choice in self._repair.choices if self._repair else ():
            self.model.revise(choice)
            proximal = ProximalOperator(self.model, self._proximal.objective)
            if found := proximal.solve(active, reactive):
                self._proximal = proximal
                return found
            self.model.figures = figures
        return None

    def _terms(self, question: PriceQuestion) -> tuple[Terms, Terms | None]:
        hours, last = self._hours, self._last
        # With no penalty a linear cost has no one best schedule.
        penalty = question.penalty_p or 1e-4 / self._size_kw
        slope, curvature = -question.price_p - penalty * last["p"], penalty + 0 * hours
        if self._damping.curvature[0] and self._proximal.objective is Objective.COST:
            slope, curvature = slope + self._damping.slope, curvature + self._damping.curvature
        active = Terms(slope * hours, curvature * hours)
        if not (penalty := question.penalty_q):
            return active, None
        return active, Terms((-question.price_q - penalty * last["q"]) * hours, penalty * hours)


def _check(question: PriceQuestion) -> None:
    price_p, price_q = question.price_p, question.price_q
    if question.ask not in _ASKS:
        raise _Refusal(f"{question.ask} is not a known request")
    if price_p.ndim != 1 or not price_p.size or price_p.shape != price_q.shape:
        raise _Refusal("the two price schedules must have one value for each step")
    if not np.abs(np.hstack([price_p, price_q])).max() < 1e30:
        raise _Refusal("a price is not a number")
    if not (0 <= question.penalty_p < 1e30 and 0 <= question.penalty_q < 1e30):
        raise _Refusal("a penalty parameter is negative or not a number")
    if not (0 <= question.start < 1e11 and 0 < question.step_s * price_p.size <= 366 * 86400):
        raise _Refusal("the horizon is not a span of time of up to a year")


_ASKS = frozenset(Ask) - {Ask.REQUEST, Ask.FORESEE, Ask.RECALL, Ask.VALUE}
