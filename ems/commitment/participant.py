"""A building's side of a commitment. Its model goes no further than this."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ems.commitment.request import Request
from ems.commitment.sharing import price_level
from ems.devices.base import Device
from ems.devices.capabilities import OffersFlexibility
from ems.devices.inputs import Outlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import (
    Answer,
    Ask,
    FlexibilityRequest,
    PriceQuestion,
    Question,
    Remark,
)
from ems.negotiation.proximal import ProximalOperator, Terms
from ems.planning.device_model import DeviceModel
from ems.solving.statement import Figures, Objective

_RELUCTANCE = 0.02
"""A change by the heater's whole size is worth this share less at the margin.

It makes the best change unique, also for a building that puts no price on its comfort.
"""
_MARGIN = 1e-5
_YEAR_S = 366 * 86400


class _Refusal(Exception):
    pass


@dataclass(frozen=True)
class _Agreed:
    outlook: Outlook
    offset: float
    change_kw: Array


class Participant:
    """A building's answers under a commitment: its thermostat's baseline, and changes to it.

    The thermostat leaves alone the part of the temperature that agreed changes have caused, which
    fades by itself. So a change has no rebound, and no building is paid to put off its own.
    """

    def __init__(
        self, device: Device, size_kw: float, outlook_for: Callable[[float, float, int], Outlook]
    ) -> None:
        self._device, self._size_kw, self._outlook_for = device, size_kw, outlook_for
        self._flexible = device if isinstance(device, OffersFlexibility) else None
        self._outlook: Outlook | None = None
        self._baseline_kw, self._offset = np.zeros(0), 0.0
        self._agreed: _Agreed | None = None
        self._offering: tuple[Request, ProximalOperator] | None = None
        self._offer = Answer(0, np.zeros(0), np.zeros(0))
        self._has_declared = False

    def takes(self, question: Question) -> bool:
        """Whether this is a question for it. An ordinary negotiation ends its part."""
        self._has_declared &= question.ask is not Ask.OPEN
        return self._has_declared or question.ask in (Ask.DECLARE, Ask.REQUEST)

    def answer(self, question: Question) -> Answer:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._answer(question)
        except (_Refusal, ArithmeticError, ValueError, RuntimeError):
            nothing = np.zeros(question.steps)
            return Answer(question.round, nothing, nothing, Remark.REFUSED)

    def note_in_force(self, start: float, p_kw: Array) -> None:
        outlook = self._outlook
        if outlook and (start, p_kw.size) == (outlook.horizon.start, outlook.horizon.steps):
            self._agreed = _Agreed(outlook, self._offset, p_kw - self._baseline_kw)

    def model_for(self, request: Request) -> DeviceModel:
        """The building within its band, and between its declared power and the request."""
        whole, steps = self._outlook, request.horizon.steps
        if whole is None or self._flexible is None or not _begins(whole.horizon, request.horizon):
            raise _Refusal("it has declared nothing for this horizon")
        series = {key: values[:steps] for key, values in whole.series.items()}
        outlook = replace(whole, horizon=request.horizon, series=series)
        model = DeviceModel(self._device, outlook, self._size_kw, 1.0)
        given, baseline = model.figures, self._baseline_kw[:steps]
        reluctance = _RELUCTANCE * price_level(request.price) / self._size_kw * outlook.hours
        changed: Figures = {
            "low": np.maximum(given["low"], baseline + np.minimum(request.kw, 0)),
            "high": np.minimum(given["high"], baseline + np.maximum(request.kw, 0)),
            "slope": -reluctance * baseline,
            "square_cost": reluctance / 2,
        }
        # Changing nothing is always allowed, and moving further out of the band never is.
        margin_kwh = _MARGIN * self._size_kw * outlook.horizon.hours
        model.revise(changed | self._flexible.admitting(given, baseline, margin_kwh))
        return model

    def _answer(self, question: Question) -> Answer:
        if not (_is_finite(question) and 0 < question.step_s * question.steps < _YEAR_S):
            raise _Refusal("the question makes no sense")
        if question.ask is Ask.DECLARE:
            return self._declare(question)
        if not self._has_declared or self._outlook is None:
            raise _Refusal("it has declared nothing")
        zone, steps = self._outlook.horizon.zone, question.steps
        horizon = Horizon(question.start, question.step_s, steps, zone)
        if isinstance(question, FlexibilityRequest):
            request = Request(horizon, question.limit_kw, question.price)
            self._offering = request, ProximalOperator(self.model_for(request), Objective.COST)
            price, rho, last_kw = question.price, 0.0, np.zeros(steps)
        elif question.ask is Ask.COMMIT:
            return self._commit(question, self._outlook.horizon, horizon)
        else:
            price, rho, last_kw = question.price_p, question.penalty_p, self._offer.p_kw
        if self._offering is None or self._offering[0].horizon != horizon:
            raise _Refusal("no request is open for this horizon")
        request, proximal = self._offering
        baseline, hours = self._baseline_kw[:steps], self._outlook.hours[:steps]
        penalty = rho * request.penalty_weights
        slope = -price - penalty * (baseline + last_kw)
        found = proximal.solve(Terms(slope * hours, penalty * hours), None)
        if found is None:
            raise _Refusal("the solver found no schedule")
        change = np.clip(found["p"] - baseline, request.kw.clip(max=0), request.kw.clip(min=0))
        self._offer = Answer(question.round, change, np.zeros(steps))
        return self._offer

    def _declare(self, question: Question) -> Answer:
        self._has_declared, self._offering = False, None
        if (flexible := self._flexible) is None:
            return Answer(question.round, np.zeros(question.steps), np.zeros(question.steps))
        outlook = self._outlook_for(question.start, question.step_s, question.steps)
        baseline_kw, offset = flexible.baseline(outlook, self._offset_at(flexible, outlook.now))
        if not np.isfinite(baseline_kw).all():
            raise _Refusal("its state or its forecast is not a number")
        self._outlook, self._offset, self._baseline_kw = outlook, offset, baseline_kw
        self._has_declared = True
        return self._schedule(question, self._baseline_kw, Remark.FLEXIBLE)

    def _commit(self, question: PriceQuestion, declared: Horizon, asked: Horizon) -> Answer:
        """Round 0 stands for the declared schedule, with no change."""
        if not (_begins(declared, asked) and declared.steps == asked.steps):
            raise _Refusal("it has declared nothing for this horizon")
        p_kw = self._baseline_kw.copy()
        if question.subject:
            if self._offering is None or question.subject != self._offer.round:
                raise _Refusal(f"it holds no offer from round {question.subject}")
            p_kw[: self._offer.p_kw.size] += self._offer.p_kw
        return self._schedule(question, p_kw, Remark.NONE)

    def _schedule(self, question: Question, p_kw: Array, remark: Remark) -> Answer:
        return Answer(question.round, p_kw, p_kw * self._device.kvar_per_kw, remark)

    def _offset_at(self, flexible: OffersFlexibility, now: float) -> float:
        """What the changes agreed so far have caused."""
        if (agreed := self._agreed) is None:
            return 0.0
        offset = agreed.offset
        for moment, kw in zip(agreed.outlook.moments(), agreed.change_kw.tolist(), strict=True):
            if (seconds := min(moment.seconds, now - moment.start)) <= 0:
                break
            offset = flexible.offset_after(offset, kw, replace(moment, seconds=seconds))
        return offset


def _is_finite(question: Question) -> bool:
    if isinstance(question, FlexibilityRequest):
        return bool(np.isfinite([question.price, question.limit_kw]).all())
    return bool(np.isfinite([question.price_p, question.price_q]).all()) and question.penalty_p >= 0


def _begins(whole: Horizon, part: Horizon) -> bool:
    is_aligned = abs(whole.start - part.start) < 0.5 and abs(whole.step_s - part.step_s) < 0.5
    return is_aligned and part.steps <= whole.steps
