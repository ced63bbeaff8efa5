"""libiec61850's client, one request at a time, without a connection of its own."""

import ctypes
import socket
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from device_adapters.mms.native import handover
from device_adapters.mms.native.library import (
    callback_type,
    guarded,
    list_items,
    new_value,
    quick,
    read_value,
    waiting,
)

_ON_STATE = callback_type("- ppi")
_ON_REPORT = callback_type("- ppppb")
_ON_RESULT = callback_type("- upip")
_ON_NAMES = callback_type("- upipb")
_CLOSED, _CONNECTED = 0, 2
_NEVER_MS = 2**31 - 1  # the library's timeouts follow the wall clock, which can jump
_SUCCESS = -1


@dataclass(frozen=True)
class Reply:
    """The outcome of one request."""

    error: int
    """An `MmsError`; 0 if there is none."""
    value: Any = None


class NativeClient:
    """libiec61850's MMS client, on a pipe.

    Bytes for the server come out of `pipe`; its packets go into `pipe`, then call `handle`.
    """

    def __init__(self) -> None:
        self.associated = False
        self.closed = False
        self.reply: Reply | None = None
        self.reports: deque[Any] = deque()
        self._error = ctypes.c_int()
        self._callbacks = {
            "state": _ON_STATE(self._on_state),
            "report": _ON_REPORT(self._on_report),
            "read": _ON_RESULT(self._on_read),
            "written": _ON_RESULT(self._on_written),
            "names": _ON_NAMES(self._on_names),
        }
        self._connection = connection = quick.MmsConnection_createNonThreaded(None)
        quick.MmsConnection_setConnectTimeout(connection, _NEVER_MS)
        quick.MmsConnection_setRequestTimeout(connection, _NEVER_MS)
        quick.MmsConnection_setConnectionStateChangedHandler(
            connection, self._callbacks["state"], None
        )
        quick.MmsConnection_setInformationReportHandler(connection, self._callbacks["report"], None)
        try:
            with handover.opening, socket.create_server((handover.LOOPBACK, 0)) as listener:
                host, port = listener.getsockname()
                quick.MmsConnection_connectAsync(
                    connection, ctypes.byref(self._error), host.encode(), port
                )
                listener.settimeout(2)
                with listener.accept()[0]:
                    self.pipe = handover.take_over((host, port))
        except OSError:
            self._destroy()
            raise
        self.handle(1)

    def close(self) -> None:
        self.pipe.close()
        self._destroy()

    def _destroy(self) -> None:
        waiting.MmsConnection_destroy(self._connection)
        self._callbacks.clear()

    def handle(self, packets: int) -> None:
        for _ in range(packets):
            quick.MmsConnection_tick(self._connection)

    def read(self, domain: str, name: str) -> None:
        """The reply is the value, or None if it cannot be read."""
        self._request(quick.MmsConnection_readVariableAsync, "read", domain.encode(), name.encode())

    def write(self, domain: str, values: Mapping[str, bytes]) -> None:
        """The reply has an `MmsDataAccessError` for each value, or None if it was accepted."""
        names = [name.encode() for name in values]
        name_list, value_list = quick.LinkedList_create(), quick.LinkedList_create()
        try:
            for name, data in zip(names, values.values(), strict=True):
                quick.LinkedList_add(name_list, name)
                quick.LinkedList_add(value_list, new_value(data))
            send = quick.MmsConnection_writeMultipleVariablesAsync
            self._request(send, "written", domain.encode(), name_list, value_list)
        finally:
            quick.LinkedList_destroyStatic(name_list)
            quick.LinkedList_destroyDeep(value_list, quick.MmsValue_delete)

    def names(self, domain: str | None, after: str | None) -> None:
        """The reply is a page of the domains, or of a domain's variables, and if more follow."""
        page = (after.encode() if after else None, None)
        if domain is None:
            self._request(quick.MmsConnection_getDomainNamesAsync, "names", *page)
        else:
            send = quick.MmsConnection_getDomainVariableNamesAsync
            self._request(send, "names", domain.encode(), *page)

    def _request(self, send: Any, callback: str, *arguments: object) -> None:
        self.reply = None
        error = ctypes.byref(self._error)
        send(self._connection, None, error, *arguments, self._callbacks[callback], None)
        if self._error.value:
            self.reply = Reply(self._error.value)

    def _on_state(self, _: int, __: None, state: int) -> None:
        self.associated = state == _CONNECTED
        self.closed = state == _CLOSED

    @guarded(None)
    def _on_report(self, _: None, __: int, ___: int, values: int | None, is_list: bool) -> None:
        if values:
            report = read_value(values) if is_list else None
            quick.MmsValue_delete(values)
            if isinstance(report, list):
                self.reports.append(report)

    @guarded(None)
    def _on_read(self, _: int, __: None, error: int, value: int | None) -> None:
        self.reply = Reply(error, read_value(value) if value else None)
        if value:
            quick.MmsValue_delete(value)

    @guarded(None)
    def _on_written(self, _: int, __: None, error: int, results: int | None) -> None:
        codes = map(quick.MmsValue_getDataAccessError, list_items(results))
        self.reply = Reply(error, [None if code == _SUCCESS else code for code in codes])
        if results:
            quick.LinkedList_destroyDeep(results, quick.MmsValue_delete)

    @guarded(None)
    def _on_names(self, _: int, __: None, error: int, names: int | None, more: bool) -> None:
        page = [ctypes.string_at(name).decode(errors="replace") for name in list_items(names)]
        self.reply = Reply(error, (page, more))
        if names:
            quick.LinkedList_destroy(names)
