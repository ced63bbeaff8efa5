"""A bound on the bytes that one connection may send ahead of what has been dealt with."""

import asyncio
from typing import cast

from device_adapters.ocpp.waiting import Ration

LARGEST_MESSAGE = 64 * 1024
_LARGEST_REQUEST = 16 * 1024
_AHEAD, _SPARE_PER_S = 2 * LARGEST_MESSAGE, 1024


class Gate(asyncio.Protocol):
    """Stands before aiohttp's parser, which would otherwise queue empty frames without end."""

    def __init__(self, inner: asyncio.Protocol) -> None:
        self._inner = inner
        self._transport: asyncio.Transport | None = None
        self._credit = Ration(_LARGEST_REQUEST, _SPARE_PER_S)
        self.is_overrun = False
        self.arrivals = 0
        """How often bytes have come."""
        self.settled = asyncio.Event()
        """It has been admitted as a station, or has ended."""

    def admit(self) -> None:
        self._credit = Ration(_AHEAD, _SPARE_PER_S)
        self.settled.set()

    def dealt_with(self, size: int) -> None:
        self._credit.give(size)

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self.arrivals += 1
        if not self.is_overrun and self._credit.take(len(data)):
            self._inner.data_received(data)
        else:
            self.is_overrun = True
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.settled.set()
        self._inner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()
