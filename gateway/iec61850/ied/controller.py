"""A local controller's IED: it takes the coordinator's questions and shows the device's state."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from device_adapters.mms import ber
from device_adapters.mms.channel import Address
from ems.balancing.offer import Message
from ems.balancing.safe_range import SafeRange
from ems.negotiation.messages import Answer, Ask, PriceQuestion, Question, Remark
from gateway.iec61850.mapping import rounds
from gateway.iec61850.mapping.bids import bid_values
from gateway.iec61850.mapping.details import DetailsView
from gateway.iec61850.mapping.foresight import forecast_values
from gateway.iec61850.mapping.offers import offer_values
from gateway.iec61850.mapping.status import StatusView
from gateway.iec61850.mms.listener import Listener, Session
from gateway.iec61850.mms.server import OnWrite, Server
from gateway.iec61850.model.cdc import GOOD
from gateway.iec61850.model.logical_nodes import DER, controller_model, has_storage
from gateway.iec61850.model.spec import ControllerSpec
from gateway.iec61850.native.server import Verdict
from gateway.iec61850.security.access import Access, AccessRole
from gateway.iec61850.security.tls import DEVICES, credentials_in
from gateway.state.status import Status


class ControllerIed:
    """The IEC 61850 server of one controller.

    The callbacks run on the IED's thread and must return at once. They may publish.
    """

    def __init__(
        self,
        spec: ControllerSpec,
        address: Address,
        access: Access,
        on_question: Callable[[Question], None],
        on_signal: Callable[[int, Message, float | None], None],
        on_range: Callable[[SafeRange], None],
        on_write: OnWrite,
    ) -> None:
        model = controller_model(spec)
        self.logical_device = spec.logical_device
        self._spec = spec
        self._length = model.array_length
        self._on_question = on_question
        self._on_signal, self._on_range = on_signal, on_range
        self._lock = threading.Lock()
        self._view = StatusView(DER, self._length, spec.capacity_kwh)
        self._details = DetailsView(self._length, has_storage(spec))
        self._horizon: tuple[float, float, int] | None = None
        folder = access.certificates
        credentials = credentials_in(folder, f"{DEVICES}/{spec.ied_name}") if folder else None
        self._listener = Listener(f"devices.{spec.name}.ied", access, credentials, address)
        lacking = () if has_storage(spec) else rounds.PROSPECTS
        references = [f"{DER}/{path}" for path in rounds.MMS_NAMES if path not in lacking]
        self._server = Server(
            model, self._listener, AccessRole.COORDINATOR, references, self._write, on_write
        )

    @property
    def address(self) -> Address:
        """The address that the IED listens on, once started."""
        return self._listener.addresses[0]

    def start(self) -> None:
        self._server.start()

    def stop(self) -> None:
        self._server.stop()

    def publish(self, status: Status, now: float) -> None:
        with self._lock:
            values = self._view.values(status, now) | self._details.values(status.details, now)
            self._server.show(values | offer_values(status, now))

    def publish_answer(self, answer: Answer) -> None:
        """Show an answer, so that one report carries both schedules and the round's number."""
        p_kw, q_kvar, remark = answer.p_kw, answer.q_kvar, answer.remark
        if max(len(p_kw), len(q_kvar)) > self._length:
            p_kw, q_kvar, remark = p_kw[:0], q_kvar[:0], remark | Remark.REFUSED
        stamp = ber.time(time.time())
        self._server.show(
            {
                **bid_values(None if Remark.REFUSED in remark else answer.bid, self._length),
                **forecast_values(answer.forecast),
                f"{DER}/NegDSCH1.SchdAbsTm.val": ber.reals(p_kw, self._length),
                f"{DER}/NegDSCH2.SchdAbsTm.val": ber.reals(q_kvar, self._length),
                f"{DER}/NegGGIO1.Remark.stVal": ber.integer(remark),
                f"{DER}/NegGGIO1.Remark.q": GOOD,
                f"{DER}/NegGGIO1.Answered.stVal": ber.integer(answer.round),
                f"{DER}/NegGGIO1.Answered.q": GOOD,
                f"{DER}/NegGGIO1.Answered.t": stamp,
            }
        )

    def _write(self, session: Session, reference: str, _: int | None, value: Any) -> Verdict:
        path = reference.partition("/")[2]
        session.written[path] = None  # so that no question is made of what it held before
        session.written[path] = value = rounds.checked(path, value, self._length)
        if path == rounds.ROUND:
            question = rounds.read_question(session.written, value, self._spec.step_s)
            self._show_horizon(question)
            if isinstance(question, PriceQuestion) and question.ask == Ask.COMMIT:
                self._server.audit(
                    session.who, reference, True, f"commit of round {question.subject}"
                )
            self._on_question(question)
        elif path == rounds.SEQUENCE:
            message = rounds.read_signal(session.written)
            self._on_signal(value, message, session.written.pop(rounds.SENT_AT, None))
        elif path == rounds.SAFE_FLAGS:
            self._on_range(rounds.read_range(session.written))
        return Verdict.STORED

    def _show_horizon(self, question: Question) -> None:
        """Give a round's other schedules the times of NegDSCH3."""
        count = question.steps
        if self._horizon != (question.start, question.step_s, count):
            self._horizon = (question.start, question.step_s, count)
            times = ber.times(question.start + question.step_s * np.arange(count), self._length)
            self._server.show(
                {
                    f"{DER}/NegDSCH{number}.SchdAbsTm.{name}": value
                    for number in (1, 2, 4, 5, 6)
                    for name, value in (("time", times), ("numPts", ber.unsigned(count)))
                }
            )
