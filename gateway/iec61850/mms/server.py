"""An IED's ports and its one thread.

We accept each connection, do its TLS, give it a role and pass its filtered requests to
libiec61850. So no client can stall another with a slow handshake or by not reading.
"""

import atexit
import resource
import select
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import structlog

from device_adapters.mms.pdu_filter import Arrays
from device_adapters.mms.pipes import Wakeup
from device_adapters.mms.thread_limit import ThreadSlot
from gateway.iec61850.mms.listener import Listener, Session
from gateway.iec61850.model.elements import Ied, mms_name
from gateway.iec61850.native.server import NativeServer, Verdict
from gateway.iec61850.security.access import AccessRole

OnWrite: TypeAlias = Callable[[str, str, bool, str], None]
"""Who wrote, to which reference, whether it was accepted, and what or why."""
Handler: TypeAlias = Callable[[Session, str, int | None, Any], Verdict]
"""Takes a reference, an element's index and the value. Raises ValueError to refuse it."""
ControlHandler: TypeAlias = Callable[[str, str, Any, bool], Callable[[], None]]
"""Takes who, a reference, the value and whether it is a test, and gives what carries it out.

It raises ValueError to refuse it.
"""

log = structlog.get_logger()

_IDLE_S = 1.0
_REPORT_TICK_S = 0.05
_ABANDONED_S = 4.0
_STOP_WAIT_S = 10.0
_DESCRIPTORS = 16_384
_UNHEARD = {
    "SBOw": "it is selected already, or takes no selection",
    "Oper": "it is not selected by this client with these values, or the command is malformed",
    "Cancel": "a cancellation",
}
"""For the audit trail: why the library answered a control by itself."""


class UnavailableError(ValueError):
    """A write that would be right at another time."""


class Server:
    """An MMS server for one IED's model, on a thread of its own.

    Clients with `role` may write the `references`, and `handler` decides on each value. So
    does `on_control` for those of them that are controls, whose values `in_words` gives for the
    audit trail.

    `timer` does what is due, and says in how many seconds more will be.
    """

    def __init__(
        self,
        ied: Ied,
        listener: Listener,
        role: AccessRole,
        references: Iterable[str],
        handler: Handler,
        on_write: OnWrite,
        timer: Callable[[], float | None] = lambda: None,
        on_control: ControlHandler | None = None,
        in_words: Callable[[str, Any], str] = lambda reference, value: f"{value:g}",
    ) -> None:
        self._ied = ied
        self._listener = listener
        self._role = role
        self._references: dict[str, list[str]] = {}
        for reference in references:
            node = reference.partition("/")[2].partition(".")[0]
            self._references.setdefault(node, []).append(reference)
        self._handler = handler
        self._timer = timer
        self._on_control, self._in_words = on_control, in_words
        self._on_write = on_write
        self._lock = threading.Lock()
        self._values: dict[str, bytes] = {}
        self._pending: deque[Mapping[str, bytes] | Ied] = deque()
        self._thread: threading.Thread | None = None
        self._wakeup: Wakeup | None = None
        self._stopping = False
        self._native: NativeServer
        self._arrays: Arrays = {}
        self._caller: Session | None = None
        self._holders: dict[str, Session] = {}
        self._reports_due = False
        self._swept_at = 0.0
        self._reserved = {
            name
            for device in ied.devices
            for block in device.blocks
            if block.for_coordinator
            for name in block.instance_names
        }

    def start(self) -> None:
        with self._lock:
            if self._thread:
                return
            _allow_more_descriptors()
            self._listener.open()
            try:
                self._native = NativeServer(self._ied, self._references, self)
            except BaseException:
                self._listener.close()
                raise
            self._arrays = _array_lengths(self._ied)
            self._pending = deque([dict(self._values)])
            self._stopping = False
            self._wakeup = Wakeup()
            self._thread = threading.Thread(
                target=self._run, args=(self._wakeup,), name=f"ied-{self._ied.name}", daemon=True
            )
            self._thread.start()
        atexit.register(self.stop)

    def stop(self) -> None:
        with self._lock:
            thread, self._stopping = self._thread, True
            if self._wakeup:
                self._wakeup.set()
        if thread and thread is not threading.current_thread():
            thread.join(_STOP_WAIT_S)
            atexit.unregister(self.stop)

    def show(self, values: Mapping[str, bytes]) -> None:
        """Set values in the model, all in one step. Those that have not changed cost little."""
        with self._lock:
            changed = {key: data for key, data in values.items() if self._values.get(key) != data}
            if changed:
                self._values.update(changed)
                self._enqueue(changed)

    def rebuild(self, ied: Ied, unchanged: Sequence[str]) -> None:
        """Serve another model on the same ports, keeping the values of the `unchanged` devices."""
        kept = tuple(f"{inst}/" for inst in unchanged)
        with self._lock:
            self._ied = ied
            self._values = {key: data for key, data in self._values.items() if key.startswith(kept)}
            self._enqueue(ied)
            self._enqueue(dict(self._values))

    def _enqueue(self, work: Mapping[str, bytes] | Ied) -> None:
        if self._wakeup:
            self._pending.append(work)
            if threading.current_thread() is not self._thread:
                self._wakeup.set()

    def _run(self, wakeup: Wakeup) -> None:
        try:
            while not self._stopping:
                try:
                    self._step(wakeup)
                except Exception:
                    log.exception("the IED's loop failed and goes on", ied=self._ied.name)
                    time.sleep(_IDLE_S)
        finally:
            self._listener.close()
            self._native.close()
            self._holders.clear()
            with self._lock:
                wakeup.close()
                self._thread = self._wakeup = None

    def _step(self, wakeup: Wakeup) -> None:
        listener = self._listener
        period = _REPORT_TICK_S if any(each.timed for each in listener.sessions) else _IDLE_S
        wait = self._swept_at + period - time.monotonic()
        if (due := self._timer()) is not None:
            wait = min(wait, due)
        if self._pending:
            wait = 0
        poller = select.poll()
        poller.register(wakeup.descriptor, select.POLLIN)
        for port in listener.sockets:
            poller.register(port, select.POLLIN)
        for session in listener.sessions:
            poller.register(session.channel.socket, session.channel.events)
        ready = dict(poller.poll(max(wait, 0) * 1000))
        if wakeup.descriptor in ready:
            wakeup.clear()
        with ThreadSlot():
            self._work(ready, period)

    def _work(self, ready: Mapping[int, int], period: float) -> None:
        listener = self._listener
        for session in list(listener.sessions):
            if session.channel.socket.fileno() in ready:
                self._serve(session)
        self._catch_up()
        if time.monotonic() >= self._swept_at + period:
            self._swept_at = time.monotonic()
            self._reports_due = True
            listener.sweep()
        if self._reports_due:
            self._reports_due = False
            self._native.send_reports()
            for session in list(listener.sessions):
                self._forward(session)
        for port in listener.sockets:
            if port.fileno() in ready:
                listener.accept(port)

    def _catch_up(self) -> None:
        """Tell the library of closed connections, new values and a new model."""
        if self._listener.closed_one:
            self._listener.closed_one = False
            self._native.release_closed()
        for _ in range(len(self._pending)):
            work = self._pending.popleft()
            if isinstance(work, Ied):
                replacement = NativeServer(work, self._references, self)
                for session in list(self._listener.sessions):
                    self._listener.drop(session, "the model has changed")
                self._native.close()
                self._native, self._arrays = replacement, _array_lengths(work)
            else:
                self._native.update(work)
            self._reports_due = True

    def _serve(self, session: Session) -> None:
        try:
            if not self._listener.identify(session):
                return
            for packet in session.channel.exchange():
                session.heard_at = time.monotonic()
                if packets := session.pdu_filter.check(packet, self._arrays):
                    self._handle(session, packets)
        except (OSError, ValueError) as error:
            self._listener.drop(session, str(error))

    def _handle(self, session: Session, packets: list[bytes]) -> None:
        self._catch_up()
        if session not in self._listener.sessions:
            raise ConnectionAbortedError("it was closed")
        if not session.pipe:
            session.pipe = self._native.admit(session.who)
        self._native.prepare(session.pdu_filter.request)
        session.pipe.send(b"".join(packets))
        self._caller = session
        try:
            self._native.handle(len(packets))
        finally:
            self._caller = None
        for reference, service in session.pdu_filter.controls:
            self._refuse(session, reference.removeprefix(self._ied.name), _UNHEARD[service])
        if not self._pending:  # Otherwise it leaves with their reports, and wakes the client once.
            self._forward(session)

    def _forward(self, session: Session) -> None:
        try:
            if session.pipe:
                session.channel.send(session.pdu_filter.outgoing(session.pipe.receive()))
        except (OSError, ValueError) as error:
            self._listener.drop(session, str(error))

    def write(self, reference: str, index: int | None, value: Any) -> Verdict:
        if not (session := self._caller):
            return Verdict.DENIED
        place = reference if index is None else f"{reference}({index})"
        if self._role not in session.roles:
            self._refuse(session, place, f"only the role {self._role} may write here")
            return Verdict.DENIED
        try:
            return self._handler(session, reference, index, value)
        except ValueError as error:
            self._refuse(session, place, str(error))
            return Verdict.UNAVAILABLE if isinstance(error, UnavailableError) else Verdict.INVALID

    def control(
        self, reference: str, value: Any, is_test: bool, is_select: bool
    ) -> Verdict | Callable[[], None]:
        """A test is checked and then refused, as the standard has it for a node that is on."""
        if not ((session := self._caller) and self._on_control):
            return Verdict.DENIED
        session.pdu_filter.controls.discard(
            (self._ied.name + reference, "SBOw" if is_select else "Oper")
        )
        if self._role not in session.roles:
            self._refuse(session, reference, f"only the role {self._role} may operate it")
            return Verdict.DENIED
        try:
            action = self._on_control(session.who, reference, value, is_test)
        except ValueError as error:
            self._refuse(session, reference, f"{'a test: ' * is_test}{error}")
            return Verdict.INVALID
        words = self._in_words(reference, value)
        if is_test:
            self._refuse(session, reference, f"a test of {words}, which moves nothing")
            return Verdict.DENIED
        if is_select:
            self.audit(session.who, reference, True, f"selected, with {words}")
        return action

    def may_configure(self, block: str, attribute: str) -> bool:
        if not (session := self._caller):
            return False
        if "DatSet" in attribute and not session.pdu_filter.restates_data_sets:
            return False
        if block not in self._reserved:
            session.timed = True
        elif AccessRole.COORDINATOR not in session.roles:
            place = f"{self._ied.devices[0].inst}/LLN0.{block}"
            self._refuse(session, place, "this report block is the coordinator's")
            return False
        else:
            holder = self._holders.get(block, session)
            if holder is not session and time.monotonic() - holder.heard_at > _ABANDONED_S:
                self._listener.drop(holder, "it is silent, and its report block is wanted")
            if holder is session or holder not in self._listener.sessions:
                self._holders[block] = session
        session.subscribes = self._reports_due = True
        return True

    def may_read_private(self) -> bool:
        return self._caller is not None and AccessRole.COORDINATOR in self._caller.roles

    def _refuse(self, session: Session, reference: str, reason: str) -> None:
        if session.may_log():
            self.audit(session.who, reference, False, reason)

    def audit(self, who: str, reference: str, accepted: bool, detail: str) -> None:
        try:
            self._on_write(who, self._ied.name + reference, accepted, detail)
        except Exception:
            log.exception("a write could not be audited", ied=self._ied.name)


def _allow_more_descriptors() -> None:
    """An IED and its link take 15, so the usual soft limit of 1024 stops at 60 controllers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(_DESCRIPTORS, hard)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _array_lengths(ied: Ied) -> Arrays:
    """The length of each array that may be read by ranges, as by `BESSDER/DSCH1$SP$SchdAbsTm$val`.

    Those for the coordinator alone may not: the library crashes on a range that it has refused.
    """
    return {
        f"{ied.name}{device.inst}/{mms_name(path, attribute.fc)}".encode(): attribute.count
        for device in ied.devices
        for path, attribute in device.arrays(
            {node.name for node in device.nodes if not node.for_coordinator}
        )
    }
