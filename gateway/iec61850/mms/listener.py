"""Who gets a connection to an IED, and with which roles."""

import errno
import socket
import ssl
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import structlog

from device_adapters.mms.channel import Address, Channel
from device_adapters.mms.pdu_filter import PduFilter
from device_adapters.mms.pipes import Pipe
from device_adapters.mms.tls import Credentials, Identity, identify
from gateway.errors import InputError
from gateway.iec61850.security.access import (
    CONNECTIONS_PER_ROLE,
    MOST_CONNECTIONS,
    Access,
    AccessRole,
)

log = structlog.get_logger()

_MOST_HANDSHAKES = 32
_GREETING_S = 10.0
_LOGS_PER_MINUTE = 60
_CURES = {
    errno.EADDRINUSE: "the port is in use; stop the program that has it, or choose another",
    errno.EADDRNOTAVAIL: "this machine has no such address; use one of its own, or run only "
    "this machine's part of the site with --only",
    errno.EACCES: "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or choose another",
}


class _LogRateLimit:
    """Keeps one client from flooding the log and the audit trail."""

    def __init__(self) -> None:
        self._minute = self._used = 0

    def __call__(self) -> bool:
        minute = int(time.monotonic() // 60)
        self._used = self._used + 1 if minute == self._minute else 1
        self._minute = minute
        return self._used <= _LOGS_PER_MINUTE


@dataclass(eq=False)
class Session:
    """One client's connection, with its identity and its roles."""

    channel: Channel
    host: str
    who: str = ""
    roles: frozenset[AccessRole] = frozenset()
    """Empty until its TLS handshake is done."""
    identity: Identity | None = None
    pdu_filter: PduFilter = field(default_factory=PduFilter)
    pipe: Pipe | None = None
    opened_at: float = field(default_factory=time.monotonic)
    heard_at: float = field(default_factory=time.monotonic)
    subscribes: bool = False
    timed: bool = False
    """Whether it may have reports that come with time, and not only with a change."""
    written: dict[str, Any] = field(default_factory=dict)
    may_log: _LogRateLimit = field(default_factory=_LogRateLimit)


class Listener:
    """An IED's listening sockets and the sessions accepted on them.

    `credentials` secure `address`; `plain_address` is a second one without them.
    """

    def __init__(
        self,
        place: str,
        access: Access,
        credentials: Credentials | None,
        address: Address,
        plain_address: Address | None = None,
    ) -> None:
        access.check_listening(address, place)
        self.addresses = [address, *([plain_address] if plain_address else [])]
        self.sockets: list[socket.socket] = []
        self.sessions: list[Session] = []
        self.closed_one = False
        self._place = place
        self._access = access
        self._credentials = credentials
        self._may_log = _LogRateLimit()

    def open(self) -> None:
        for place, (host, port) in zip(
            (self._place, "access.plain_ied"), self.addresses, strict=False
        ):
            listening = socket.socket()
            self.sockets.append(listening)
            try:
                listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listening.bind((host, port))
                listening.listen(64)
            except (OSError, OverflowError, UnicodeError, TypeError) as error:
                self.close()
                cure = _CURES.get(getattr(error, "errno", 0), f"{error}; use an IPv4 address")
                raise InputError(f"{place}: cannot listen on {host}:{port}: {cure}") from None
            listening.setblocking(False)
        self.addresses = [listening.getsockname() for listening in self.sockets]

    def close(self) -> None:
        for session in list(self.sessions):
            self.drop(session, "the IED is stopping")
        while self.sockets:
            self.sockets.pop().close()

    def accept(self, listening: socket.socket) -> None:
        try:
            connection, (host, _) = listening.accept()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                raise
            return
        try:
            session = Session(Channel(connection), host, who=host)
        except OSError:
            connection.close()
            return
        self.sessions.append(session)
        try:
            if self._credentials and listening is self.sockets[0]:
                self._make_room_for_handshake()
                self._credentials.refresh()
                session.channel.start_tls(self._credentials.server_context, server_side=True)
            else:
                self._admit(session, self._access.plain_roles(host))
        except OSError as error:
            self.drop(session, str(error))

    def identify(self, session: Session) -> bool:
        """Go on with a session's handshake, if it has one, and say whether it has its roles."""
        if not session.roles and session.channel.shake_hands():
            assert isinstance(session.channel.socket, ssl.SSLSocket)
            session.identity = identity = identify(session.channel.socket)
            session.who = identity.name
            if identity.role not in set(AccessRole):
                raise ConnectionRefusedError("its certificate has no client's role")
            ranks = list(AccessRole)
            self._admit(session, frozenset(ranks[: ranks.index(AccessRole(identity.role)) + 1]))
        return bool(session.roles)

    def sweep(self) -> None:
        """Close the sessions that never got going, and those whose certificate is void."""
        if self._credentials:
            self._credentials.refresh()
        for session in list(self.sessions):
            if (
                not session.pdu_filter.associated
                and time.monotonic() - session.opened_at > _GREETING_S
            ):
                self.drop(session, "it did not associate in time")
            elif (
                session.identity and self._credentials and self._credentials.voids(session.identity)
            ):
                session.roles = frozenset()
                self.drop(session, "its certificate is revoked or has expired")

    def drop(self, session: Session, reason: str) -> None:
        if session not in self.sessions:
            return
        self.sessions.remove(session)
        session.channel.close()
        if session.pipe:
            session.pipe.close()
            self.closed_one = True
        if session.roles:
            log.debug("an MMS client left", ied=self._place, who=session.who, reason=reason)
        elif self._may_log():
            log.warning(
                "an MMS client was refused", ied=self._place, who=session.who, reason=reason
            )

    def _admit(self, session: Session, roles: frozenset[AccessRole]) -> None:
        """Each role has its own connections, so viewers cannot use up the coordinator's."""
        leaders = [each for each in self.sessions if AccessRole.COORDINATOR in each.roles]
        peers = [each for each in self.sessions if each.roles == roles]
        spare = []
        if AccessRole.COORDINATOR not in roles and len(peers) >= CONNECTIONS_PER_ROLE:
            if not (spare := [each for each in peers if not each.pdu_filter.associated]):
                raise ConnectionRefusedError(f"its role has {len(peers)} connections already")
        elif sum(bool(each.roles) for each in self.sessions) >= MOST_CONNECTIONS:
            spare = leaders
        if spare:
            least = min(spare, key=lambda e: (e.subscribes, e.pdu_filter.associated, e.heard_at))
            self.drop(least, "its connection was wanted")
        session.roles = roles

    def _make_room_for_handshake(self) -> None:
        waiting = [each for each in self.sessions if not each.roles]
        if len(waiting) > _MOST_HANDSHAKES:
            [(busiest, _)] = Counter(each.host for each in waiting).most_common(1)
            oldest = next(each for each in waiting if each.host == busiest)
            self.drop(oldest, "too many handshakes are unfinished")
