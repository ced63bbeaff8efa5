"""An MMS association with an IED. It belongs to one thread, and fails with an OSError."""

import errno
import os
import select
import socket
import ssl
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from device_adapters.mms.channel import Address, Channel
from device_adapters.mms.native.client import NativeClient
from device_adapters.mms.pipes import Wakeup
from device_adapters.mms.thread_limit import ThreadSlot
from device_adapters.mms.tls import Credentials, Identity, identify

_MOST_NAMES = 1_000_000


class Client:
    """An MMS client for one IED.

    `wakeup` ends `listen`; and any wait, if `cancelled()` is then true.
    """

    def __init__(
        self,
        address: Address,
        credentials: Credentials | None,
        timeout_s: float,
        wakeup: Wakeup | None = None,
        cancelled: Callable[[], bool] = bool,
    ) -> None:
        self.identity: Identity | None = None
        self.heard_at = time.monotonic()
        self.on_report: Callable[[list[Any]], None] = lambda _: None
        self._timeout_s = timeout_s
        self._wakeup = wakeup
        self._cancelled = cancelled
        self._native: NativeClient | None = None
        self._channel = Channel(socket.socket())
        try:
            self._connect(address, credentials)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._channel.close()
        if native := self._native:
            self._native = None
            native.close()

    def read(self, domain: str, name: str) -> Any:
        """The value as `ber.decode` gives it, or None if the IED has none of that name."""
        return self._request(self._library.read, domain, name)

    def write(self, domain: str, values: Mapping[str, bytes]) -> dict[str, int]:
        """Write in one request, in order. Gives the MMS error number of each value refused."""
        codes = self._request(self._library.write, domain, values)
        if codes is None or len(codes) != len(values):
            raise ConnectionError("the IED rejected a write request")
        return {name: code for name, code in zip(values, codes, strict=True) if code is not None}

    def names(self, domain: str | None = None) -> list[str]:
        """The logical devices, or the variables of one."""
        names: list[str] = []
        more = True
        while more and len(names) < _MOST_NAMES:
            after = names[-1] if names else None
            page, more = self._request(self._library.names, domain, after) or ([], False)
            more = more and page[-1:] not in ([], names[-1:])
            names += page
        return names

    def listen(self, seconds: float) -> None:
        """Wait for a message or the wakeup, and pass on any reports."""
        if self._poll(self._channel.events, seconds):
            self._exchange()

    @property
    def _library(self) -> NativeClient:
        if not self._native:
            raise ConnectionError("the association is closed")
        return self._native

    def _connect(self, address: Address, credentials: Credentials | None) -> None:
        channel, deadline = self._channel, time.monotonic() + self._timeout_s
        try:
            code = channel.socket.connect_ex(address)
        except (UnicodeError, TypeError):
            raise OSError(f"{address[0]!r} is no host name") from None
        if code == errno.EINPROGRESS:
            self._wait(select.POLLOUT, deadline)
            code = channel.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            raise OSError(code, os.strerror(code))
        if credentials:
            credentials.refresh()
            channel.start_tls(credentials.client_context, server_side=False)
            while not channel.shake_hands():
                self._wait(channel.events, deadline)
            assert isinstance(channel.socket, ssl.SSLSocket)
            self.identity = identify(channel.socket)
        native = self._native = NativeClient()
        channel.send(native.pipe.receive())
        while not native.associated:
            self._wait(channel.events, deadline)
            self._exchange()

    def _request(self, make: Callable[..., None], *arguments: object) -> Any:
        native = self._library
        with ThreadSlot():
            make(*arguments)
            self._channel.send(native.pipe.receive())
        deadline = time.monotonic() + self._timeout_s
        while not native.reply:
            self._wait(self._channel.events, deadline)
            self._exchange()
        return None if native.reply.error else native.reply.value

    def _exchange(self) -> None:
        with ThreadSlot():
            for packet in self._channel.exchange():
                self._handle(self._library, packet)

    def _handle(self, native: NativeClient, packet: bytes) -> None:
        self.heard_at = time.monotonic()
        associating = not native.associated
        native.pipe.send(packet)
        native.handle(1)
        if native.closed:
            raise ConnectionError("the IED ended the association")
        if associating:
            self._channel.send(native.pipe.receive())
        while native.reports:
            self.on_report(native.reports.popleft())

    def _wait(self, events: int, deadline: float) -> None:
        while True:
            if self._cancelled():
                raise ConnectionAbortedError("cancelled")
            left = deadline - time.monotonic()
            # A late look still counts: this process may have been the slow one.
            if left > -self._timeout_s and self._poll(events, left):
                return
            if left <= 0:
                raise TimeoutError(f"no answer in {self._timeout_s:g} s")

    def _poll(self, events: int, seconds: float) -> bool:
        poller = select.poll()
        poller.register(self._channel.socket, events)
        if self._wakeup:
            poller.register(self._wakeup.descriptor, select.POLLIN)
        ready = dict(poller.poll(max(seconds, 0) * 1000))
        if self._wakeup and ready.pop(self._wakeup.descriptor, None):
            self._wakeup.clear()
        return bool(ready)
