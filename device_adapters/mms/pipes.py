"""Pipes inside this process.

They never block, so their calls keep the interpreter's lock. A call that gave it up would queue
for it again, behind the thread of every other IED.
"""

import ctypes
import errno
import os
import socket
import threading

_CHUNK = 65_536

_libc = ctypes.PyDLL(None, use_errno=True)
for _call in (_libc.read, _libc.write):
    _call.argtypes = (ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t)
    _call.restype = ctypes.c_ssize_t


class Pipe:
    """Our end of a socket pair, whose other end is libiec61850's. It fails with an OSError."""

    _local = threading.local()

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._end = end

    def send(self, data: bytes) -> None:
        if _libc.write(self._end.fileno(), data, len(data)) != len(data):
            raise ConnectionAbortedError("the association has ended")

    def receive(self) -> bytes:
        """All that the library has written."""
        if not hasattr(self._local, "buffer"):
            self._local.buffer = ctypes.create_string_buffer(_CHUNK)
        buffer, data = self._local.buffer, b""
        while (size := _libc.read(self._end.fileno(), buffer, _CHUNK)) > 0:
            data += ctypes.string_at(buffer, size)
            if size < _CHUNK:
                break
        if not data and (size == 0 or ctypes.get_errno() != errno.EAGAIN):
            raise ConnectionAbortedError("the association has ended")
        return data

    def close(self) -> None:
        self._end.close()


class Wakeup:
    """Wakes a thread that waits in `poll`. It may be set from any thread, even once closed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_set = False
        self._closed = False
        self.descriptor, self._write_end = os.pipe()

    def set(self) -> None:
        with self._lock:
            if not (self._is_set or self._closed):
                self._is_set = True
                _libc.write(self._write_end, b"!", 1)

    def clear(self) -> None:
        with self._lock:
            if self._is_set:
                self._is_set = False
                _libc.read(self.descriptor, ctypes.create_string_buffer(1), 1)

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed, self._is_set = True, False
                os.close(self.descriptor)
                os.close(self._write_end)
