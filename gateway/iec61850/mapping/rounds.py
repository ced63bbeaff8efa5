"""A question, a safe range and a tick's price or signal as MMS writes, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from device_adapters.mms import ber
from ems.balancing.aimd.signals import Signal
from ems.balancing.offer import Message, Price
from ems.balancing.safe_range import SafeRange
from ems.negotiation.messages import Ask, FlexibilityRequest, PriceQuestion, Question
from gateway.iec61850.mapping import foresight
from gateway.iec61850.mapping.status import step_of
from gateway.iec61850.model.elements import mms_name

PRICE_P, PRICE_Q = "NegDSCH3.SchdAbsTm.val", "NegDSCH4.SchdAbsTm.val"
LIMIT, PATTERN = "NegDSCH5.SchdAbsTm.val", "NegDSCH6.SchdAbsTm.val"
TIMES, COUNT = "NegDSCH3.SchdAbsTm.time", "NegDSCH3.SchdAbsTm.numPts"
ASK, SUBJECT, ROUND = "NegGGIO1.Ask.setVal", "NegGGIO1.Subject.setVal", "NegGGIO1.Round.setVal"
PENALTY_P, PENALTY_Q = "NegGGIO1.StiffP.setMag.f", "NegGGIO1.StiffQ.setMag.f"
SIGNAL, SEQUENCE = "FastGGIO1.Signal.setVal", "FastGGIO1.Sequence.setVal"
LOOP = "NegGGIO1.Loop.setVal"
PRICE, OFFER = "FastGGIO1.Price.setMag.f", "FastGGIO1.Subject.setVal"
SENT_AT = "FastGGIO1.SentTm.setTm"
SWITCH_PRICE, ISLANDED = "FastGGIO1.SwPrc.setMag.f", "FastGGIO1.Isld.setVal"
ROOM, SHARE = "FastGGIO1.RoomW.setMag.f", "FastGGIO1.SafeW.setMag.f"
EXPORT, SAFE_FLAGS = "FastGGIO1.ExpW.setMag.f", "FastGGIO1.SafeFlg.setVal"
_BLIND, _NO_CHARGING = 1, 2
_NO_BOUND = -1.0
_IS_PRICE = 7
"""In `SIGNAL`, after the values of one-bit balancing."""

_ARRAYS = (PRICE_P, PRICE_Q, LIMIT, PATTERN)
_QUESTION = (TIMES, COUNT, ASK, SUBJECT, PENALTY_P, PENALTY_Q, LOOP)
PROSPECTS = (*foresight.ARRAYS, *foresight.LENGTHS)
"""Only a controller that may be storage has these."""
_BESIDE_PRICE: dict[int | None, tuple[str, ...]] = {
    Ask.REQUEST: (LIMIT,),
    Ask.FIX: (PRICE_Q, PATTERN),
    Ask.VALUE: (PRICE_Q, *PROSPECTS),
}
"""What these questions carry beside `PRICE_P`. All others carry `PRICE_Q`."""
_ON = 100.0
"""In a pattern, which is in percent."""
_TICK = (SIGNAL, PRICE, OFFER, SENT_AT, SWITCH_PRICE, ISLANDED, ROOM, SEQUENCE)
MMS_NAMES = {
    path: mms_name(path, "SP")
    for path in (*_ARRAYS, *PROSPECTS, *_QUESTION, ROUND, *_TICK, SHARE, EXPORT, SAFE_FLAGS)
}

_INT_END = 2**31
_LARGEST = 1e30
_RANGES = {ASK: (min(Ask), max(Ask)), SIGNAL: (0, _IS_PRICE), SAFE_FLAGS: (0, 3)}
_RANGES |= {path: (1, length) for path, length in foresight.LENGTHS.items()}


def question_writes(question: Question, length: int, times: bytes) -> dict[str, bytes]:
    """A question's writes in order. The round's number asks the question, so it is last."""
    if isinstance(question, FlexibilityRequest):
        when = question.round, question.start, question.step_s
        arrays = {LIMIT: question.limit_kw}
        question = PriceQuestion(Ask.REQUEST, *when, question.price, np.zeros(question.steps))
    else:
        arrays = {PRICE_Q: question.price_q}
        if question.pattern is not None:
            arrays[PATTERN] = np.where(question.pattern, _ON, 0.0)
    return {
        PRICE_P: ber.reals(question.price_p, length),
        **{path: ber.reals(array, length) for path, array in arrays.items()},
        **(foresight.prospect_writes(question.prospects) if question.prospects else {}),
        TIMES: times,
        COUNT: ber.unsigned(question.steps),
        ASK: ber.integer(question.ask),
        SUBJECT: ber.integer(question.subject),
        PENALTY_P: ber.real(question.penalty_p),
        PENALTY_Q: ber.real(question.penalty_q),
        LOOP: ber.integer(int(question.is_loop)),
        ISLANDED: ber.integer(int(question.islanded)),
        ROUND: ber.integer(question.round),
    }


def signal_writes(sequence: int, message: Message, now: float | None) -> dict[str, bytes]:
    if isinstance(message, Price):
        writes = {PRICE: ber.real(message.per_kwh), OFFER: ber.integer(message.offer)}
        writes[SWITCH_PRICE] = ber.real(message.switch_per_kwh)
        writes[ISLANDED] = ber.integer(int(message.islanded))
        writes[ROOM] = _bound(message.room_kw)
        writes[SIGNAL] = ber.integer(_IS_PRICE)
    else:
        writes = {SIGNAL: ber.integer(message)}
    if now is not None:
        writes[SENT_AT] = ber.time(now)
    return writes | {SEQUENCE: ber.integer(sequence % _INT_END)}


def read_signal(written: Mapping[str, Any]) -> Message:
    """The price or signal in a connection's writes, where a refused value is None."""
    needed = (PRICE, OFFER) if written.get(SIGNAL) == _IS_PRICE else (SIGNAL,)
    if lacking := [path for path in needed if written.get(path) is None]:
        raise ValueError(f"write {' and '.join(lacking)} first")
    if SIGNAL in needed:
        return Signal(written[SIGNAL])
    rest = bool(written.get(ISLANDED)), written.get(SWITCH_PRICE) or 0.0
    return Price(written[PRICE], written[OFFER], *rest, _read_bound(written.get(ROOM)))


def range_writes(safe_range: SafeRange) -> dict[str, bytes]:
    """A safe range's writes in order. The flags put the range in force, so they are last."""
    flags = _BLIND * safe_range.is_blind | _NO_CHARGING * (not safe_range.may_charge)
    bounds = {SHARE: _bound(safe_range.share_kw), EXPORT: _bound(safe_range.export_kw)}
    return bounds | {SAFE_FLAGS: ber.integer(flags)}


def read_range(written: Mapping[str, Any]) -> SafeRange:
    """The safe range in a connection's writes, where a refused value is None."""
    if lacking := [path for path in (SHARE, EXPORT) if written.get(path) is None]:
        raise ValueError(f"write {' and '.join(lacking)} first")
    flags, share_kw, export_kw = written[SAFE_FLAGS], written[SHARE], written[EXPORT]
    told = not flags & _NO_CHARGING, bool(flags & _BLIND)
    return SafeRange(_read_bound(share_kw), *told, _read_bound(export_kw))


def _bound(kw: float) -> bytes:
    return ber.real(kw if kw <= _LARGEST else _NO_BOUND)


def _read_bound(kw: float | None) -> float:
    return math.inf if kw is None or kw < 0 else kw


def checked(path: str, value: Any, length: int) -> Any:
    """A written value, fit for use. Raises ValueError, with the reason, if it is not."""
    if path == PATTERN:
        if not np.isin(value := np.asarray(value, dtype=float), (0, _ON)).all():
            raise ValueError("a pattern must be 0 or 100 in each step")
    elif path in (*_ARRAYS, *foresight.ARRAYS, PRICE, SWITCH_PRICE):
        is_array = path not in (PRICE, SWITCH_PRICE)
        value = np.asarray(value, dtype=float) if is_array else float(value)
        if not (abs(value).max() if is_array else abs(value)) <= _LARGEST:
            raise ValueError(f"{'limits' if path == LIMIT else 'prices and powers'} must be finite")
    elif path in (ROOM, SHARE, EXPORT):
        if not math.isfinite(value):
            raise ValueError("a power must be finite; a negative one is no bound")
    elif path == TIMES:
        value = np.asarray(value, dtype=float)
        step_of(value[: max(np.count_nonzero(value), 1)], 1.0)
    elif path in (PENALTY_P, PENALTY_Q):
        if not 0 <= value <= _LARGEST:
            raise ValueError("a penalty parameter must be finite and not negative")
    elif path != SENT_AT:
        least, most = (1, length) if path == COUNT else _RANGES.get(path, (0, _INT_END - 1))
        if not least <= value <= most:
            raise ValueError(f"{value} is not from {least:d} to {most:d}")
    return value


def read_question(written: Mapping[str, Any], number: int, lone_step_s: float) -> Question:
    """The question in a connection's writes, where a refused value is None."""
    values = {SUBJECT: 0, PENALTY_P: 0.0, PENALTY_Q: 0.0, LOOP: 0, **written}
    carried = PRICE_P, *_BESIDE_PRICE.get(written.get(ASK), (PRICE_Q,))
    if lacking := [path for path in (*carried, *_QUESTION) if values.get(path) is None]:
        raise ValueError(f"the question lacks a valid {', '.join(lacking)}")
    count = values[COUNT]
    when = number, float(values[TIMES][0]), step_of(values[TIMES][:count], lone_step_s)
    price, second = (values[path][:count].copy() for path in carried[:2])
    if (ask := Ask(values[ASK])) is Ask.REQUEST:
        return FlexibilityRequest(*when, price, second)
    return PriceQuestion(
        ask, *when, price, second, values[PENALTY_P], values[PENALTY_Q], values[SUBJECT],
        bool(values[LOOP]), bool(values.get(ISLANDED)),
        values[PATTERN][:count] == _ON if ask is Ask.FIX else None,
        foresight.read_prospects(values, count) if ask is Ask.VALUE else None,
    )  # fmt: skip
