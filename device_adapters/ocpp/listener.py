"""A listening socket, with bounds on the connections that have not yet shown who they are."""

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from device_adapters.address import NetworkAddress
from device_adapters.errors import UnreachableError
from device_adapters.ocpp.gate import Gate
from device_adapters.ocpp.waiting import Ration

HANDSHAKE_S = 10.0
_ACCEPTS_AT_ONCE, _ACCEPTS_PER_S = 200, 50
_MOST_UNKNOWN, _MOST_UNKNOWN_OF_A_HOST = 256, 64
_BACKLOG = 256
_UNHEARD = logging.Logger(__name__, logging.CRITICAL + 1)
"""aiohttp would log a malformed request in full, with any password in it."""

Handler = Callable[[web.BaseRequest, Gate], Awaitable[web.StreamResponse]]


class Listener:
    """It accepts by itself, at a pace, so that no flood of dialling can fill the event loop."""

    def __init__(self, sock: socket.socket, tls: ssl.SSLContext | None, handler: Handler) -> None:
        self._socket, self._tls, self._handler = sock, tls, handler
        self._loop = asyncio.get_running_loop()
        self._server = web.Server(self._handle, logger=_UNHEARD, access_log=None, lingering_time=0)
        self._accepts = Ration(_ACCEPTS_AT_ONCE, _ACCEPTS_PER_S)
        self._gates: dict[object, Gate] = {}
        self._greetings: dict[asyncio.Task[None], str] = {}
        self._pause: asyncio.TimerHandle | None = None
        self._resume()

    def close(self) -> None:
        """The port is free at once. Stations that were admitted are their lines' to drop."""
        if self._pause:
            self._pause.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()
        for greeting in self._greetings:
            greeting.cancel()

    def _resume(self) -> None:
        self._loop.add_reader(self._socket, self._accept)

    def _accept(self) -> None:
        pause_s = self._accepts.borrow()
        try:
            peer, (host, *_) = self._socket.accept()
        except (BlockingIOError, ConnectionError):
            pass
        except OSError:  # No file descriptor is left.
            pause_s = 1.0
        else:
            self._make_room(host)
            greeting = self._loop.create_task(self._greet(peer))
            self._greetings[greeting] = host
            greeting.add_done_callback(lambda task: self._greetings.pop(task, None))
        if pause_s:
            self._loop.remove_reader(self._socket)
            self._pause = self._loop.call_later(pause_s, self._resume)

    def _make_room(self, host: str) -> None:
        """The host with the most loses its oldest, so idle sockets keep no station out."""
        counts = Counter(self._greetings.values())
        if counts[host] < _MOST_UNKNOWN_OF_A_HOST:
            if len(self._greetings) < _MOST_UNKNOWN:
                return
            host = counts.most_common(1)[0][0]
        oldest = next(task for task, its in self._greetings.items() if its == host)
        del self._greetings[oldest]
        oldest.cancel()

    async def _greet(self, peer: socket.socket) -> None:
        inner = self._server()
        gate = self._gates[inner] = Gate(inner)
        try:
            with suppress(OSError):
                async with asyncio.timeout(HANDSHAKE_S):
                    await self._loop.connect_accepted_socket(lambda: gate, peer, ssl=self._tls)
                    await gate.settled.wait()
        finally:
            del self._gates[inner]
            if not gate.settled.is_set():
                gate.abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        gate = self._gates.get(request.protocol)
        response = await self._handler(request, gate) if gate else web.Response(status=408)
        response.force_close()
        return response


async def bind(address: NetworkAddress, timeout_s: float) -> socket.socket:
    """A socket that listens on this address alone. Raises `UnreachableError`."""
    host, port, kind = address.host, address.port, socket.SOCK_STREAM
    try:
        try:
            found = socket.getaddrinfo(host, port, type=kind, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:
            async with asyncio.timeout(timeout_s):
                found = await asyncio.get_running_loop().getaddrinfo(host, port, type=kind)
        family, *_, place = min(found, key=lambda one: one[0] != socket.AF_INET)
        sock = socket.create_server(place, family=family, backlog=_BACKLOG)
    except OSError as error:
        raise UnreachableError(f"cannot listen on {address}: {_why(error)}") from None
    sock.setblocking(False)
    return sock


def _why(error: OSError) -> str:
    if isinstance(error, socket.gaierror | TimeoutError):
        return "the host name is unknown; give one of this machine's IP addresses"
    return {
        errno.EADDRINUSE: (
            "the port is in use; stop the program that has it, which may be a running dergate, "
            "or choose another port"
        ),
        errno.EADDRNOTAVAIL: (
            "that is no address of this machine; the url says where the gateway listens, "
            "not where the station is"
        ),
        errno.EACCES: "this user may not use that port; choose one above 1023",
    }.get(error.errno or 0, os.strerror(error.errno or 0).lower())
