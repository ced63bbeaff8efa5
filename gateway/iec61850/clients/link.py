"""The coordinator's link to its controllers over MMS."""

import atexit
import threading
import time
from collections.abc import Mapping
from functools import partial

from ems.negotiation.messages import Answer, Question
from gateway.iec61850.clients.association import Errand, Peer
from gateway.iec61850.model.spec import ControllerSpec
from gateway.iec61850.security.access import Access, Address
from gateway.iec61850.security.tls import COORDINATOR_STEM, Credentials
from gateway.state.status import Status

_CLOSE_WAIT_S = 5.0


class MmsLink:
    """An `ems` Link. It connects and reconnects by itself, in any order of starting.

    `deadline_s` bounds a round. A connection is given up, and made anew, when a request or the
    probe of an idle one has no reply in `timeout_s`.
    """

    def __init__(self, access: Access, deadline_s: float, timeout_s: float = 5.0) -> None:
        folder = access.certificates
        self._credentials = Credentials.in_folder(folder, COORDINATOR_STEM) if folder else None
        self._deadline_s = deadline_s
        self._timeout_s = timeout_s
        self._changed = threading.Condition()
        self._peers: dict[str, Peer] = {}
        self._leaving: list[Peer] = []
        atexit.register(self.close)

    def add(self, spec: ControllerSpec, address: Address) -> None:
        """It replaces a controller of the same name."""
        host, port = address
        if host == "0.0.0.0":  # it listens on every address of this machine
            host = "127.0.0.1"
        with self._changed:
            self.remove(spec.name)
            peer = Peer(spec, (host, port), self._credentials, self._timeout_s, self._notify)
            self._peers = self._peers | {spec.name: peer}

    def remove(self, name: str) -> None:
        with self._changed:
            if peer := self._peers.get(name):
                self._peers = {key: each for key, each in self._peers.items() if key != name}
                self._leaving = [each for each in self._leaving if each.running] + [peer]
                peer.stop()
                self._changed.notify_all()

    @property
    def connected(self) -> set[str]:
        return {name for name, peer in self._peers.items() if peer.status}

    def wait_connected(self, timeout_s: float) -> set[str]:
        """Wait until all are connected or the time is up, and name those that are."""
        with self._changed:
            self._changed.wait_for(lambda: len(self.connected) == len(self._peers), timeout_s)
        return self.connected

    def status(self, name: str) -> Status | None:
        """What a controller last reported, or None while it is out of reach."""
        peer = self._peers.get(name)
        return peer.status if peer else None

    def ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        errands = self._send(questions, wait=True)
        return {name: errand.answer for name, errand in errands.items() if errand.answer}

    def broadcast(self, sequence: int, value: int, wait: bool = False) -> None:
        """Send the fast layer's signal to all. A slow controller gets only the latest.

        With `wait`, return once each has confirmed it or the deadline has passed.
        """
        self._send(dict.fromkeys(self._peers, (sequence, value)), wait)

    def close(self) -> None:
        atexit.unregister(self.close)
        for name in self._peers:
            self.remove(name)
        deadline = time.monotonic() + _CLOSE_WAIT_S
        for peer in self._leaving:
            peer.join(max(deadline - time.monotonic(), 0))

    def _send(
        self, contents: Mapping[str, Question | tuple[int, int]], wait: bool
    ) -> dict[str, Errand]:
        if self._credentials:
            self._credentials.refresh()
        peers = self._peers
        pending = {name for name in contents if name in peers}
        all_ended = threading.Event()

        def end(name: str) -> None:
            pending.discard(name)
            if not pending:
                all_ended.set()

        errands = {name: Errand(contents[name], partial(end, name)) for name in pending}
        for name, errand in errands.items():
            peers[name].send(errand)
        if wait and errands:
            all_ended.wait(self._deadline_s)
            for errand in errands.values():
                errand.expired = True
        return errands

    def _notify(self) -> None:
        with self._changed:
            self._changed.notify_all()
