"""A TCP or TLS connection that carries whole TPKT packets and never blocks."""

import select
import socket
import ssl
from typing import TypeAlias

Address: TypeAlias = tuple[str, int]
"""A host and a port."""

_CHUNK = 65_536
_LONGEST_PACKET = 8196
_MOST_UNSENT = 1 << 20
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 20_000}


class Channel:
    """A non-blocking connection that sends and receives whole packets.

    Every failure is an OSError, after which the channel is of no more use.
    """

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self._received = b""
        self._unsent = b""
        self._wants_write = False
        self._certificate: bytes | None = None
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    @property
    def events(self) -> int:
        return select.POLLIN | (select.POLLOUT if self._wants_write else 0)

    def start_tls(self, context: ssl.SSLContext, server_side: bool) -> None:
        self.socket = context.wrap_socket(self.socket, server_side, do_handshake_on_connect=False)

    def shake_hands(self) -> bool:
        """Go on with the TLS handshake, and say whether it is done."""
        assert isinstance(self.socket, ssl.SSLSocket)
        self._wants_write = False
        try:
            self.socket.do_handshake()
        except _WOULD_BLOCK as error:
            self._wants_write = isinstance(error, ssl.SSLWantWriteError)
            return False
        self._certificate = self.socket.getpeercert(binary_form=True)
        return True

    def exchange(self) -> list[bytes]:
        """Return the whole packets that have arrived, and send what has been waiting."""
        packets = self._receive()
        self.send()  # After the read, which may have ended a renegotiation.
        return packets

    def _receive(self) -> list[bytes]:
        try:
            data = self.socket.recv(_CHUNK)  # more than a TLS record, so none is left half read
        except _WOULD_BLOCK:
            return []
        if not data:
            raise ConnectionResetError("the other side closed the connection")
        if self._certificate and self._certificate != self._present_certificate():
            raise ConnectionError("it changed its certificate in a renegotiation")
        data = self._received + data
        packets, start = [], 0
        while len(data) - start >= 4:
            size = int.from_bytes(data[start + 2 : start + 4])
            if data[start : start + 2] != b"\x03\x00" or not 7 <= size <= _LONGEST_PACKET:
                raise ConnectionError("the other side does not speak MMS, or expects TLS")
            if start + size > len(data):
                break
            packets.append(data[start : start + size])
            start += size
        self._received = data[start:]
        return packets

    def send(self, data: bytes = b"") -> None:
        """Send what can be sent now. `exchange` sends the rest."""
        self._unsent += data
        self._wants_write = False
        try:
            while self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent) :]
        except _WOULD_BLOCK as error:  # In a renegotiation, a write can wait for a read.
            self._wants_write = not isinstance(error, ssl.SSLWantReadError)
        if len(self._unsent) > _MOST_UNSENT:
            raise ConnectionError("the other side has stopped reading")

    def _present_certificate(self) -> bytes | None:
        assert isinstance(self.socket, ssl.SSLSocket)
        try:
            return self.socket.getpeercert(binary_form=True)
        except ValueError:  # A renegotiation is under way, so the data came under the old keys.
            return self._certificate

    def close(self) -> None:
        self.socket.close()
