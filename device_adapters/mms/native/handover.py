"""Takes over the library's sockets.

libiec61850 opens its own and takes no other. So it is given a loopback connection, whose
descriptor is then pointed at a socket pair. All that it reads has then passed through us.
"""

import ctypes
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from device_adapters.mms.channel import Address
from device_adapters.mms.pipes import Pipe

LOOPBACK = "127.0.0.1"

_libc = ctypes.PyDLL(None)
_NEVER_READY, _ = os.pipe()
opening = threading.Lock()
"""Held while the library opens sockets, so that one thread's are not taken for another's."""


def take_over(peer: Address, local: Address | None = None) -> Pipe:
    """Our end of the pair that replaces this process's connection to `peer`."""
    wanted = _packed(peer)
    for descriptor in _newest_first():
        if _address("getpeername", descriptor) == wanted and (
            local is None or _address("getsockname", descriptor) == _packed(local)
        ):
            ours, theirs = socket.socketpair()
            with theirs:
                theirs.setblocking(False)
                os.dup2(theirs.fileno(), descriptor, inheritable=False)
            return Pipe(ours)
    raise ConnectionError("libiec61850 lost its loopback connection")


def take_listeners(start: Callable[[], None]) -> list[int]:
    """The descriptors of the listeners that `start` opens, each now a dead end."""
    with opening:
        before = _foreign_listeners()
        start()
        descriptors = sorted(_foreign_listeners() - before)
        for descriptor in descriptors:
            make_dead_end(descriptor)
    return descriptors


@contextmanager
def listening(descriptor: int) -> Iterator[Address]:
    """Let one of those descriptors listen on a free loopback port for a moment.

    Afterwards it is never ready. The library waits 1 ms for a listener and its connections, but
    once one of them is ready, 10 ms for each connection that is not.
    """
    with socket.create_server((LOOPBACK, 0)) as listener:
        listener.setblocking(False)
        os.dup2(listener.fileno(), descriptor, inheritable=False)
        try:
            yield listener.getsockname()
        finally:
            os.dup2(_NEVER_READY, descriptor, inheritable=False)


def make_dead_end(descriptor: int) -> None:
    """For a listener without connections. It is always ready, so the library never waits for it."""
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, descriptor, inheritable=False)
    os.close(nothing)


def _foreign_listeners() -> set[int]:
    """Python's own sockets are never inheritable."""
    found = set()
    for descriptor in _descriptors():
        with suppress(OSError):
            if (
                os.get_inheritable(descriptor)
                and _address("getsockname", descriptor)[2:] == socket.inet_aton(LOOPBACK)
                and not _address("getpeername", descriptor)
            ):
                found.add(descriptor)
    return found


def _newest_first() -> Iterator[int]:
    """A new descriptor is the lowest that was free, so it is seldom necessary to list them all."""
    free = os.open(os.devnull, os.O_RDONLY)
    os.close(free)
    yield from reversed(range(free))
    yield from _descriptors()


def _descriptors() -> list[int]:
    return list(map(int, os.listdir("/dev/fd")))  # noqa: PTH208


def _packed(address: Address) -> bytes:
    return address[1].to_bytes(2) + socket.inet_aton(address[0])


def _address(lookup: str, descriptor: int) -> bytes:
    """The port and the host of a `sockaddr_in`. A socket object would own the descriptor."""
    address, size = ctypes.create_string_buffer(16), ctypes.c_uint32(16)
    found = getattr(_libc, lookup)(descriptor, address, ctypes.byref(size)) == 0
    return address.raw[2:8] if found and size.value == 16 else b""
