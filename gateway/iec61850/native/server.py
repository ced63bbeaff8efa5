"""libiec61850's server: the model, the services and the reports, without a port of its own."""

import ctypes
import socket
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from ctypes import c_int, c_uint8, c_uint32, c_void_p
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol
from zlib import crc32

from gateway.errors import WorkError
from gateway.iec61850.mms.pipes import Pipe
from gateway.iec61850.model import cdc
from gateway.iec61850.model.elements import Ied, Trigger
from gateway.iec61850.native import handover
from gateway.iec61850.native.library import (
    callback_type,
    guarded,
    new_value,
    quick,
    read_value,
    waiting,
)
from gateway.iec61850.native.model import CONSTRAINTS, Leaf, NativeModel
from gateway.iec61850.security.access import MOST_CONNECTIONS, Address

_ON_CONNECTION = callback_type("- ppbp")
_ON_WRITE = callback_type("i pppp")
_ON_DATA_SET = callback_type("b ppis")
_ON_BLOCK = callback_type("b ppippssi")

_EDITION_2, _DENY = 1, 1
_DATA_SET_READS, _BLOCK_WRITE = (2, 4), 1
_BYTES_PER_STEP = 4 * 17  # four schedules of a float and a time
_CHANGE, _QUALITY = int(Trigger.dchg), int(Trigger.qchg)
_ACCESS_POINTS = MOST_CONNECTIONS // 5  # this build takes five connections on each
_ADMISSION_TRIES = 50


class Verdict(IntEnum):
    """The answer to a write, numbered as `MmsDataAccessError`."""

    TAKEN = -3
    """Accepted, but the model is left as it is."""
    STORED = -1
    FAILED = 1
    DENIED = 3
    INVALID = 11


class Guard(Protocol):
    """Decides on the writes of the client whose request is being handled."""

    def write(self, reference: str, index: int | None, value: Any) -> Verdict: ...

    def may_configure(self, block: str, attribute: str) -> bool: ...


@dataclass
class _Admission:
    listener: int
    address: Address
    caller: Address
    pipe: Pipe | None = None


class _DataAttribute(ctypes.Structure):
    _fields_ = (
        ("modelType", c_int),
        *((name, c_void_p) for name in ("name", "parent", "sibling", "firstChild")),
        *((name, c_int) for name in ("elementCount", "arrayIndex", "fc", "type")),
        ("triggerOptions", c_uint8),
        ("mmsValue", c_void_p),
        ("sAddr", c_uint32),
    )


class NativeServer:
    """libiec61850's MMS server, on pipes.

    `writable` names attributes, and SCA objects that can be written whole or in any part.
    """

    def __init__(self, ied: Ied, writable: Iterable[str], guard: Guard) -> None:
        self._guard = guard
        self._model = NativeModel(ied)
        self._server = _create(self._model.pointer, ied)
        self._admission: _Admission | None = None
        self._listener_of: dict[int, int] = {}
        self._vacated: set[int] = set()
        self._references: dict[int, str] = {}
        self._whole_objects: list[_DataAttribute] = []
        self._callbacks = (
            _ON_CONNECTION(self._on_connection),
            _ON_DATA_SET(lambda _, __, operation, ___: operation in _DATA_SET_READS),
            _ON_BLOCK(self._on_block),
            _ON_WRITE(self._on_write),
        )
        quick.IedServer_setConnectionIndicationHandler(self._server, self._callbacks[0], None)
        quick.IedServer_setDataSetAccessHandler(self._server, self._callbacks[1], None)
        quick.IedServer_setControlBlockAccessHandler(self._server, self._callbacks[2], None)
        for reference in writable:
            self._allow(reference, self._callbacks[3])
        for leaf, data in self._model.initial:
            self._set(leaf, data, report=False)
        self._model.initial.clear()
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

    def handle(self, packets: int) -> None:
        """Handle the packets that were just sent on a connection."""
        library = waiting if len(self._listener_of) > 1 else quick  # it waits for idle connections
        for _ in range(packets):
            library.IedServer_processIncomingData(self._server)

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
        object's first changed attribute triggers, and its quality.
        """
        triggered: set[int] = set()
        silent: set[int] = set()
        quick.IedServer_lockDataModel(self._server)
        try:
            for reference, data in values.items():
                if not (leaf := self._model.leaves.get(reference)):
                    continue
                leads = bool(leaf.trigger & _CHANGE) and leaf.owner not in triggered
                if self._set(leaf, data, report=leads or leaf.trigger == _QUALITY):
                    (triggered if leads else silent).add(leaf.owner)
            for owner in silent - triggered:
                if leaf := self._model.updated_by.get(owner):
                    same = quick.IedServer_getAttributeValue(self._server, leaf.pointer)
                    quick.IedServer_updateAttributeValue(self._server, leaf.pointer, same)
        finally:
            quick.IedServer_unlockDataModel(self._server)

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

    def _allow(self, reference: str, handler: object) -> None:
        if leaf := self._model.leaves.get(reference):
            self._references[leaf.pointer] = reference
            quick.IedServer_handleWriteAccess(self._server, leaf.pointer, handler, None)
            return
        # The library finds a handler by the value written to, so a stand-in attribute that points
        # at an object's settings receives the writes to the object as a whole.
        settings = quick.IedServer_getFunctionalConstrainedData(
            self._server, self._model.objects[reference], CONSTRAINTS["SP"]
        )
        self._whole_objects.append(_DataAttribute(mmsValue=settings))
        stand_in = ctypes.addressof(self._whole_objects[-1])
        self._references[stand_in] = reference
        quick.IedServer_handleWriteAccess(self._server, stand_in, handler, None)
        for name in ("numPts", "val", "time"):
            pointer = self._model.leaves[f"{reference}.{name}"].pointer
            self._references[pointer] = f"{reference}.{name}"
            quick.IedServer_handleWriteAccessForComplexAttribute(
                self._server, pointer, handler, None
            )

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
        index = None
        if attribute not in self._references:
            entry = _DataAttribute.from_address(attribute)
            attribute, index = entry.parent, entry.arrayIndex
        return self._guard.write(self._references[attribute], index, read_value(value))

    @guarded(False)
    def _on_block(self, *arguments: Any) -> bool:
        *_, name, attribute, access = arguments
        return access != _BLOCK_WRITE or self._guard.may_configure(
            name.decode(), (attribute or b"").decode(errors="replace")
        )


def _create(model: int, ied: Ied) -> int:
    report_size = 1024 + _BYTES_PER_STEP * ied.array_length
    config = quick.IedServerConfig_create()
    quick.IedServerConfig_setEdition(config, _EDITION_2)
    quick.IedServerConfig_enableFileService(config, False)
    quick.IedServerConfig_enableLogService(config, False)
    quick.IedServerConfig_enableDynamicDataSetService(config, False)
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
