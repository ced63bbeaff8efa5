"""The coordinator's association with one controller, kept up by a thread of its own."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import structlog

from device_adapters.mms import ber
from device_adapters.mms.channel import Address
from device_adapters.mms.client import Client
from device_adapters.mms.pipes import Wakeup
from device_adapters.mms.tls import Credentials
from ems.balancing.offer import Message
from ems.balancing.safe_range import SafeRange
from ems.negotiation.messages import Answer, Ask, Question, Remark
from gateway.iec61850.mapping import bids, foresight, rounds
from gateway.iec61850.mapping.details import read_details
from gateway.iec61850.mapping.electrical import read_electrical
from gateway.iec61850.mapping.offers import read_offer
from gateway.iec61850.mapping.status import read_schedule, read_status
from gateway.iec61850.model import data_sets, logical_nodes
from gateway.iec61850.model.cdc import VERSION, WIRE_REVISION
from gateway.iec61850.model.elements import ReportControlBlock
from gateway.iec61850.model.spec import ControllerSpec
from gateway.iec61850.security import tls
from gateway.state.status import Schedule, Status

log = structlog.get_logger()

_PROBE_AFTER_S = 2.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 2.0
_SCHEDULES = 4
_LEAST_MEMBERS = {
    data_sets.ANSWER_BLOCK.data_set: len(data_sets.ANSWER),
    data_sets.OFFER_BLOCK.data_set: len(data_sets.OFFER),
    data_sets.ELECTRICAL_BLOCK.data_set: len(data_sets.ELECTRICAL),
    data_sets.DETAILS_BLOCK.data_set: len(data_sets.DETAILS),
    data_sets.STATUS_BLOCK.data_set: len(data_sets.STATUS) - 1,
}
_BESIDE_STATUS = data_sets.OFFER_BLOCK, data_sets.ELECTRICAL_BLOCK, data_sets.DETAILS_BLOCK
_NO_SUCH_OBJECT = 10
_REFUSALS: dict[int | None, str] = {
    3: "access is denied; see [access] on its box",
    7: "its arrays have another length; give both boxes the same [horizon]",
    _NO_SUCH_OBJECT: "it has no such object; check its name and address",
    11: "a value is out of range",
}


@dataclass
class PendingRequest:
    """A question or a signal on its way to one controller."""

    content: Question | tuple[int, Message, float | None]
    end: Callable[[], None]
    """Called when the request is answered, refused or dropped."""
    answer: Answer | None = None
    expired: bool = False
    """True once nobody waits for the request, which is then not sent."""


class Association:
    """The MMS association with one controller. It reconnects by itself."""

    def __init__(
        self,
        spec: ControllerSpec,
        address: Address,
        credentials: Credentials | None,
        timeout_s: float,
        on_change: Callable[[], None],
    ) -> None:
        self.status: Status | None = None
        """The controller's latest status, or None while it is not connected."""
        self._spec = spec
        self._address = address
        self._credentials = credentials
        self._timeout_s = timeout_s
        self._on_change = on_change
        self._length = logical_nodes.array_length(spec.steps)
        self._lock = threading.Lock()
        self._waiting: dict[type, PendingRequest] = {}
        self._asked: PendingRequest | None = None
        self._unread: Answer | None = None
        """The answer to that request, while its bid or its forecast is still to be read."""
        self._members: dict[str, list[Any]] = {}
        self._sent: dict[str, bytes] = {}
        self._times: tuple[object, bytes] = (None, b"")
        self._schedule: Schedule | None = None
        self._beside: dict[str, Any] = {}
        """The fields of the status that come in reports of their own."""
        self._offered_at = -math.inf
        self._safe_range: SafeRange | None = None
        self._sent_range: SafeRange | None = None
        self.complaint = ""
        """Why the controller was last out of reach, or refused a write."""
        self._stopping = threading.Event()
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._run, name=f"link-{spec.ied_name}", daemon=True)
        self._thread.start()

    def send(self, request: PendingRequest) -> None:
        """Queue a request, in place of any of its kind that has not left yet."""
        with self._lock:
            kind = type(request.content)
            ended = self._waiting.get(kind) if self.status else request
            if self.status:
                self._waiting[kind] = request
        self._wakeup.set()
        if ended:
            ended.end()

    def share(self, safe_range: SafeRange) -> None:
        """Send this range if it is new, and again on each new connection."""
        if safe_range != self._safe_range:
            self._safe_range = safe_range
            self._wakeup.set()

    def has_offered(self, now: float) -> bool:
        """True if this tick's offer has arrived, or none is expected."""
        return not self.status or self._offered_at > now - 1e-3

    def stop(self) -> None:
        self._stopping.set()
        self._wakeup.set()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def _run(self) -> None:
        pause = _FIRST_PAUSE_S
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                with Client(
                    self._address,
                    self._credentials,
                    self._timeout_s,
                    self._wakeup,
                    self._stopping.is_set,
                ) as client:
                    try:
                        self._subscribe(client)
                        self._serve(client)
                    finally:
                        self._disconnected()
            except OSError as error:
                self._complain("is out of reach", error.strerror or str(error))
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                self._complain("sent nonsense", str(error))
            lasted = time.monotonic() - began > _LONGEST_PAUSE_S
            pause = _FIRST_PAUSE_S if lasted else min(1.5 * pause, _LONGEST_PAUSE_S)
            self._stopping.wait(pause)
        self._wakeup.close()

    def _complain(self, what: str, reason: str) -> None:
        if reason != self.complaint and not self._stopping.is_set():
            self.complaint = reason
            host, port = self._address
            log.warning(
                f"a controller {what}", device=self._spec.name, at=f"{host}:{port}", reason=reason
            )

    def _disconnected(self) -> None:
        with self._lock:
            self.status = None
            requests = [*self._waiting.values(), *([self._asked] if self._asked else [])]
            self._waiting.clear()
        self._asked = self._unread = None
        self._members.clear()
        self._beside = {}
        self._sent.clear()
        self._sent_range = None
        for request in requests:
            request.end()
        self._on_change()

    def _subscribe(self, client: Client) -> None:
        known = client.identity
        if known and (known.name, known.role) != (self._spec.ied_name, tls.CONTROLLER):
            raise ConnectionError(f"its certificate is that of the {known.role} {known.name}")
        self._check_revision(client)
        client.on_report = self._on_report
        self._take(client, data_sets.ANSWER_BLOCK, *_BESIDE_STATUS)
        self._take(client, data_sets.STATUS_BLOCK)  # Last, so that the first status is whole.
        deadline = time.monotonic() + self._timeout_s
        while not (self.status or self._stopping.is_set()):
            if time.monotonic() > deadline:
                raise TimeoutError("it sends no reports")
            client.listen(deadline - time.monotonic())
        if self.complaint:
            self.complaint = ""
            log.info("a controller is in reach", device=self._spec.name)

    def _check_revision(self, client: Client) -> None:
        """Refuse a controller whose wire revision is not this coordinator's."""
        domain = self._spec.logical_device
        revision = client.read(domain, "LLN0$DC$NamPlt$configRev")
        if revision is None:
            raise ConnectionRefusedError(f"cannot read {domain}: {_REFUSALS[_NO_SUCH_OBJECT]}")
        if revision != WIRE_REVISION:
            version = client.read(domain, "LLN0$DC$NamPlt$swRev")
            raise ConnectionRefusedError(
                f"it runs dergate {version} with wire revision {revision}, and the coordinator "
                f"runs {VERSION} with wire revision {WIRE_REVISION}; install one release on both"
            )

    def _take(self, client: Client, *blocks: ReportControlBlock) -> None:
        """Reserve a free instance of each report block, and ask for all its values."""
        domain, wanted = self._spec.logical_device, list(blocks)
        for instance in range(blocks[0].instances):
            writes = {block: _subscription(block, instance) for block in wanted}
            refused = client.write(domain, reduce(or_, writes.values()))
            codes = {
                block: next((refused[name] for name in writes[block] if name in refused), None)
                for block in wanted
            }
            if codes.get(data_sets.DETAILS_BLOCK) == _NO_SUCH_OBJECT:  # Its owner shares none.
                codes[data_sets.DETAILS_BLOCK] = None
            if not (wanted := [block for block in wanted if codes[block] is not None]):
                return
        reason = _REFUSALS.get(codes[wanted[0]], "another coordinator holds it")
        raise ConnectionRefusedError(f"cannot take {domain}/LLN0.{wanted[0].name}: {reason}")

    def _serve(self, client: Client) -> None:
        while not self._stopping.is_set():
            if answer := self._unread:
                self._conclude(self._completed(client, answer))
            with self._lock:
                request = self._waiting.pop(next(iter(self._waiting))) if self._waiting else None
            if client.identity and self._credentials and self._credentials.voids(client.identity):
                if request:
                    request.end()
                raise ConnectionError("its certificate is revoked or has expired")
            if request:
                if not request.expired:
                    self._deliver(client, request)
            elif self._safe_range != self._sent_range:
                self._send_range(client)
            elif (left := client.heard_at + _PROBE_AFTER_S - time.monotonic()) > 0:
                client.listen(left)
            else:
                if self._credentials:
                    self._credentials.refresh()
                client.read(self._spec.logical_device, "LLN0$ST$Beh$stVal")

    def _completed(self, client: Client, answer: Answer) -> Answer:
        """The answer with its bid or its forecast, which no report carries."""
        domain, question = self._spec.logical_device, self._asked and self._asked.content
        if Remark.FORESEES not in answer.remark:
            return replace(answer, bid=bids.read_bid(client.read(domain, bids.MMS_NAME)))
        is_past = isinstance(question, Question) and question.ask is Ask.RECALL
        members = client.read(domain, foresight.MMS_NAME)
        return replace(answer, forecast=foresight.read_forecast(members, answer.p_kw.size, is_past))

    def _deliver(self, client: Client, request: PendingRequest) -> None:
        content = request.content
        awaits_answer = False
        try:
            self._send_range(client)
            if isinstance(content, Question):
                self._conclude(None)
                self._asked = request
                writes = rounds.question_writes(content, self._length, self._times_of(content))
                awaits_answer = self._write(client, writes)
            else:
                self._write(client, rounds.signal_writes(*content))
        finally:
            if not awaits_answer:
                request.end()

    def _send_range(self, client: Client) -> None:
        if (safe_range := self._safe_range) and safe_range != self._sent_range:
            self._sent_range = safe_range
            self._write(client, rounds.range_writes(safe_range))

    def _times_of(self, question: Question) -> bytes:
        horizon = (question.start, question.step_s, question.steps)
        if self._times[0] != horizon:
            times = question.start + question.step_s * np.arange(question.steps)
            self._times = (horizon, ber.times(times, self._length))
        return self._times[1]

    def _write(self, client: Client, writes: dict[str, bytes]) -> bool:
        """Send the last value, and those that differ from what this connection last sent."""
        last = next(reversed(writes))
        changed = {
            rounds.MMS_NAMES[path]: data
            for path, data in writes.items()
            if path == last or self._sent.get(path) != data
        }
        refused = client.write(self._spec.logical_device, changed)
        if refused:
            name, code = next(iter(refused.items()))
            self._complain("refused a write", f"{name}: {_REFUSALS.get(code, f'error {code}')}")
            self._sent.clear()
        else:
            self._sent |= writes
        return not refused

    def _on_report(self, report: list[Any]) -> None:
        data_set, _, inclusion, *values = report
        places = ber.set_bits(inclusion)
        if data_set not in _LEAST_MEMBERS:
            raise ValueError("a report that was not asked for")
        if data_set in self._members:
            for place, value in zip(places, values, strict=True):
                self._members[data_set][place] = value
        elif places == list(range(len(values))) and len(values) >= _LEAST_MEMBERS[data_set]:
            self._members[data_set] = values
            if data_set == data_sets.ANSWER_BLOCK.data_set:
                return  # what it held before this connection answers nothing
        else:
            return  # a change that came before the interrogation's reply
        if data_set == data_sets.STATUS_BLOCK.data_set:
            self._on_status(self._members[data_set], bool(places) and places[0] < _SCHEDULES)
        elif data_set == data_sets.OFFER_BLOCK.data_set:
            self._on_offer(self._members[data_set])
        elif data_set == data_sets.ELECTRICAL_BLOCK.data_set:
            self._add_to_status(electrical=read_electrical(self._members[data_set]))
        elif data_set == data_sets.DETAILS_BLOCK.data_set:
            self._add_to_status(details=read_details(self._members[data_set]))
        elif len(data_sets.ANSWER) - 1 in places:
            self._on_answer(*self._members[data_set])

    def _on_status(self, members: list[Any], new_schedule: bool) -> None:
        if new_schedule:
            self._schedule = read_schedule(members[:_SCHEDULES], self._spec.step_s)
        first = self.status is None
        self.status = replace(read_status(members[_SCHEDULES:], self._schedule), **self._beside)
        if first:
            self._on_change()

    def _on_offer(self, members: list[Any]) -> None:
        at, fields = read_offer(members)
        self._add_to_status(**fields)
        self._offered_at = at
        self._on_change()

    def _add_to_status(self, **fields: Any) -> None:
        self._beside |= fields
        self.status = self.status and replace(self.status, **fields)

    def _on_answer(self, p_kw: Any, q_kvar: Any, remark: int, number: int) -> None:
        request = self._asked
        if request and isinstance(request.content, Question) and request.content.round == number:
            count = request.content.steps
            p_kw, q_kvar = (np.array(each[:count], dtype=float) for each in (p_kw, q_kvar))
            answer = Answer(number, p_kw, q_kvar, Remark(remark))
            if not (len(p_kw) == len(q_kvar) == count and np.isfinite([p_kw, q_kvar]).all()):
                self._complain("sent nonsense", "its answer is not a number for each step")
                self._conclude(None)
            elif request.content.ask is Ask.BID or Remark.FORESEES in answer.remark:
                self._unread = answer
            else:
                self._conclude(answer)

    def _conclude(self, answer: Answer | None) -> None:
        request, self._asked, self._unread = self._asked, None, None
        if request:
            request.answer = answer
            request.end()


def _subscription(block: ReportControlBlock, instance: int) -> dict[str, bytes]:
    """The writes that reserve and enable one instance of a report block, in order."""
    yes = ber.boolean(True)
    settings = {
        "Resv": yes,
        "OptFlds": ber.bits(b"\x00\x00", 10),
        "TrgOps": ber.bits(b"\x74", 6),  # on change, quality, update and interrogation
        "BufTm": ber.unsigned(0),
        "RptID": ber.visible(block.data_set),
        "RptEna": yes,
        "GI": yes,
    }
    name = block.instance_names[instance]
    return {f"LLN0$RP${name}${key}": value for key, value in settings.items()}
