"""libiec61850's server: the model, the services and the reports, without a port of its own."""

import socket
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol
from zlib import crc32

from device_adapters.mms import ber
from device_adapters.mms.channel import Address
from device_adapters.mms.native import handover
from device_adapters.mms.native.library import (
    callback_type,
    guarded,
    new_value,
    quick,
    read_value,
    waiting,
)
from device_adapters.mms.pipes import Pipe
from gateway.errors import WorkError
from gateway.iec61850.model import cdc
from gateway.iec61850.model.elements import Ied, Trigger
from gateway.iec61850.native.model import CONSTRAINTS, Leaf, NativeModel
from gateway.iec61850.native.writable import References, Writable
from gateway.iec61850.security.access import MOST_CONNECTIONS

_ON_CONNECTION = callback_type("- ppbp")
_ON_WRITE = callback_type("i pppp")
_ON_CHECK, _ON_OPERATE = callback_type("i pppbb"), callback_type("i pppb")
_ON_READ = callback_type("i pppipp")
_ON_DATA_SET = callback_type("b ppis")
_ON_BLOCK = callback_type("b ppippssi")

_EDITION_2, _DENY = 1, 1
_DATA_SET_READS, _BLOCK_WRITE = (2, 4), 1
_HOLDING_SETTINGS = CONSTRAINTS["SP"], -1  # the second is for a whole node
_BYTES_PER_STEP = 4 * 17  # four schedules of a float and a time
_BYTES_PER_DEVICE = 24  # its health
_CHANGE, _QUALITY = int(Trigger.dchg), int(Trigger.qchg)
_ACCESS_POINTS = MOST_CONNECTIONS // 5  # this build takes five connections on each
_ADMISSION_TRIES = 50


class Verdict(IntEnum):
    """The answer to a write or a control, numbered as `MmsDataAccessError`."""

    TAKEN = -3
    """Accepted, but the model is left as it is."""
    STORED = -1
    FAILED = 1
    UNAVAILABLE = 2
    DENIED = 3
    INVALID = 11


_BLOCKED_BY_MODE = 8
_ADD_CAUSES = {Verdict.DENIED: 20, Verdict.INVALID: 26}  # no authority; inconsistent parameters


class Guard(Protocol):
    """Decides on the writes and controls of the client whose request is being handled."""

    def write(self, reference: str, index: int | None, value: Any) -> Verdict: ...

    def control(
        self, reference: str, value: Any, is_test: bool, is_select: bool
    ) -> Verdict | Callable[[], None]:
        """The refusal, or what carries the control out."""
        ...

    def may_configure(self, block: str, attribute: str) -> bool: ...

    def may_read_private(self) -> bool:
        """Whether it may read the settings of a node that is for the coordinator alone."""
        ...


@dataclass
class _Admission:
    listener: int
    address: Address
    caller: Address
    pipe: Pipe | None = None


class NativeServer:
    """libiec61850's MMS server, on pipes.

    `writable` has the references that `Writable` takes, by the name of their node.
    """

    def __init__(self, ied: Ied, writable: References, guard: Guard) -> None:
        self._guard = guard
        self._model = NativeModel(ied)
        self._server = _create(self._model.pointer, ied)
        self._admission: _Admission | None = None
        self._listener_of: dict[int, int] = {}
        self._vacated: set[int] = set()
        self._accepted: dict[int, Callable[[], None]] = {}
        self._reported: dict[int, float] = {}
        self._callbacks = (
            _ON_CONNECTION(self._on_connection),
            _ON_DATA_SET(lambda _, __, operation, ___: operation in _DATA_SET_READS),
            _ON_BLOCK(self._on_block),
            _ON_READ(self._on_read),
            _ON_WRITE(self._on_write),
            _ON_CHECK(self._on_check),
            _ON_OPERATE(self._on_operate),
        )
        self._writable = Writable(self._server, self._model, writable, *self._callbacks[4:])
        quick.IedServer_setConnectionIndicationHandler(self._server, self._callbacks[0], None)
        quick.IedServer_setDataSetAccessHandler(self._server, self._callbacks[1], None)
        quick.IedServer_setControlBlockAccessHandler(self._server, self._callbacks[2], None)
        if self._model.private_nodes:
            quick.IedServer_setReadAccessHandler(self._server, self._callbacks[3], None)
        self._listeners = handover.take_listeners(self._start)
        if len(self._listeners) != _ACCESS_POINTS:
            self.close()
            raise WorkError("libiec61850 cannot listen on loopback; is that interface up?")

    def _start(self) -> None:
        for _ in range(_ACCESS_POINTS - 1):
            quick.IedServer_addAccessPoint(self._server, handover.LOOPBACK.encode(), 0, None)
        quick.IedServer_setLocalIpAddress(self._server, handover.LOOPBACK.encode())
        quick.IedServer_startThreadless(self._server, 0)

    def close(self) -> None:
        waiting.IedServer_stopThreadless(self._server)
        quick.IedServer_destroy(self._server)
        quick.IedModel_destroy(self._model.pointer)
        self._callbacks = ()  # type: ignore[assignment]  # they hold this object, unseen
        del self._writable

    def admit(self, who: str) -> Pipe:
        """A new connection to the library.

        It comes from a loopback address of the client's own, by which the library knows whom a
        buffered block is reserved for.
        """
        taken = Counter(self._listener_of.values())
        listener = min(self._listeners, key=lambda each: taken[each])
        with handover.listening(listener) as address, socket.socket() as caller:
            with suppress(OSError):  # only Linux has the whole of 127.0.0.0/8
                own = (crc32(who.encode()) % 0xFDFFFF + 0x10000).to_bytes(3)
                caller.bind((socket.inet_ntoa(b"\x7f" + own), 0))
            caller.settimeout(2)
            caller.connect(address)
            self._admission = admission = _Admission(listener, address, caller.getsockname())
            for _ in range(_ADMISSION_TRIES):
                self.handle(1)
                if admission.pipe:
                    return admission.pipe
                time.sleep(0.001)
        raise ConnectionError("libiec61850 took no connection")

    def prepare(self, request: bytes) -> None:
        """Call it before a request is handled."""
        self._writable.allow_named_in(request)

    def handle(self, packets: int) -> None:
        """Handle the packets that were just sent on a connection."""
        library = waiting if len(self._listener_of) > 1 else quick  # it waits for idle connections
        for _ in range(packets):
            library.IedServer_processIncomingData(self._server)
        if self._accepted:  # It runs and answers a control only here.
            quick.IedServer_performPeriodicTasks(self._server)

    def send_reports(self) -> None:
        for listener in self._vacated - set(self._listener_of.values()):
            handover.make_dead_end(listener)
        self._vacated.clear()
        quick.IedServer_performPeriodicTasks(self._server)
        waiting.IedServer_processIncomingData(self._server)

    def release_closed(self) -> None:
        """Free what closed connections held. The library sleeps 10 ms for each."""
        waiting.IedServer_processIncomingData(self._server)

    def update(self, values: Mapping[str, bytes]) -> None:
        """Set changed values in one step, so that one report carries them all.

        The library cuts a report short at a second trigger from the same data object. So only an
        object's first changed attribute triggers, and its quality. A move within a dead band is
        shown to a read, and reported only as an update.
        """
        triggered: set[int] = set()
        silent: set[int] = set()
        quick.IedServer_lockDataModel(self._server)
        try:
            for reference, data in values.items():
                if not (leaf := self._model.leaves.get(reference)):
                    continue
                leads = bool(leaf.trigger & _CHANGE) and leaf.owner not in triggered
                leads = leads and self._passes_dead_band(leaf, data)
                if self._set(leaf, data, report=leads or leaf.trigger == _QUALITY):
                    (triggered if leads else silent).add(leaf.owner)
            for owner in silent - triggered:
                if leaf := self._model.updated_by.get(owner):
                    same = quick.IedServer_getAttributeValue(self._server, leaf.pointer)
                    quick.IedServer_updateAttributeValue(self._server, leaf.pointer, same)
        finally:
            quick.IedServer_unlockDataModel(self._server)

    def _passes_dead_band(self, leaf: Leaf, data: bytes) -> bool:
        if leaf.dead_band:
            value, reported = ber.decode(data), self._reported.get(leaf.pointer)
            if reported is not None and not leaf.dead_band.is_passed(reported, value):
                return False
            self._reported[leaf.pointer] = value
        return True

    def _set(self, leaf: Leaf, data: bytes, report: bool) -> bool:
        """Says whether the value has changed."""
        value, stored = (
            new_value(data),
            quick.IedServer_getAttributeValue(self._server, leaf.pointer),
        )
        changed = not quick.MmsValue_equals(stored, value)
        if changed and report:
            quick.IedServer_updateAttributeValue(self._server, leaf.pointer, value)
        elif changed:
            quick.MmsValue_update(stored, value)
        quick.MmsValue_delete(value)
        return changed

    @guarded(None)
    def _on_connection(self, _: int, connection: int, opened: bool, __: None) -> None:
        if not opened:
            listener = self._listener_of.pop(connection, None)
            if listener is not None:
                self._vacated.add(listener)
        elif admission := self._admission:
            self._listener_of[connection] = admission.listener
            host, _colon, port = quick.ClientConnection_getPeerAddress(connection).rpartition(b":")
            peer = host.decode(), int(port)
            ours = handover.take_over(peer, admission.address)
            if peer == admission.caller:
                admission.pipe = ours
            else:
                ours.close()  # another program found the port; none of its bytes are read

    @guarded(int(Verdict.FAILED))
    def _on_write(self, attribute: int, value: int, _: int, __: None) -> int:
        reference, index, written = self._writable.written(attribute, read_value(value))
        verdict = self._guard.write(reference, index, written)
        leaf = self._model.leaves.get(reference)
        if verdict is Verdict.STORED and leaf and leaf.pointer == attribute:
            # The library would search its whole model for the attribute first.
            quick.IedServer_updateAttributeValue(self._server, attribute, value)
            return Verdict.TAKEN
        return verdict

    @guarded(int(Verdict.FAILED))
    def _on_check(self, action: int, _: None, value: int, is_test: bool, __: bool) -> int:
        """With normal security the answer has left before a control runs, so refuse it here."""
        control = quick.ControlAction_getControlObject(action)
        is_select = quick.ControlAction_isSelect(action)
        outcome = self._guard.control(
            self._writable.references[control], ber.sole(read_value(value)), is_test, is_select
        )
        if isinstance(outcome, Verdict):
            cause = _BLOCKED_BY_MODE if is_test else _ADD_CAUSES[outcome]
            quick.ControlAction_setAddCause(action, cause)
            return outcome
        if not is_select:
            self._accepted[control] = outcome
        return Verdict.STORED

    @guarded(0)
    def _on_operate(self, action: int, *_: object) -> int:
        self._accepted.pop(quick.ControlAction_getControlObject(action))()
        return 1

    @guarded(int(Verdict.DENIED))
    def _on_read(self, _: int, node: int, __: int, constraint: int, *___: object) -> int:
        is_private = node in self._model.private_nodes and constraint in _HOLDING_SETTINGS
        return (
            Verdict.DENIED if is_private and not self._guard.may_read_private() else Verdict.STORED
        )

    @guarded(False)
    def _on_block(self, *arguments: Any) -> bool:
        *_, name, attribute, access = arguments
        return access != _BLOCK_WRITE or self._guard.may_configure(
            name.decode(), (attribute or b"").decode(errors="replace")
        )


def _create(model: int, ied: Ied) -> int:
    report_size = 1024 + _BYTES_PER_STEP * ied.array_length + _BYTES_PER_DEVICE * len(ied.devices)
    config = quick.IedServerConfig_create()
    quick.IedServerConfig_setEdition(config, _EDITION_2)
    quick.IedServerConfig_enableFileService(config, False)
    quick.IedServerConfig_enableLogService(config, False)
    quick.IedServerConfig_enableDynamicDataSetService(config, False)
    quick.IedServerConfig_enableOwnerForRCB(config, True)  # iec61850bean reads no block without
    quick.IedServerConfig_enableResvTmsForBRCB(config, True)
    quick.IedServerConfig_setReportBufferSize(config, max(4 * report_size, 32_768))
    quick.IedServerConfig_setReportBufferSizeForURCBs(config, 4 * report_size)
    server: int = waiting.IedServer_createWithConfig(model, None, config)
    quick.IedServerConfig_destroy(config)
    for constraint in ("SP", "SV", "CF", "DC", "SE", "BL"):
        quick.IedServer_setWriteAccessPolicy(server, CONSTRAINTS[constraint], _DENY)
    identity = (cdc.VENDOR, ied.type, cdc.VERSION)
    quick.IedServer_setServerIdentity(server, *(text.encode() for text in identity))
    return server
