"""The coordinator's link to its controllers over MMS."""

import atexit
import threading
import time
from collections.abc import Mapping
from functools import partial

from device_adapters.mms.channel import Address
from ems.balancing.offer import Message
from ems.balancing.safe_range import SafeRange
from ems.negotiation.messages import Answer, Question
from gateway.errors import WorkError
from gateway.iec61850.clients.association import Association, PendingRequest
from gateway.iec61850.model.spec import ControllerSpec
from gateway.iec61850.security.access import Access
from gateway.iec61850.security.tls import COORDINATOR_STEM, credentials_in
from gateway.state.status import Status

_CLOSE_WAIT_S = 5.0


class MmsLink:
    """The coordinator's associations with all its controllers, as an `ems` Link.

    It connects and reconnects by itself, in any order of starting. `deadline_s` bounds a round. A
    connection is given up, and made anew, when a request or the probe of an idle one has no reply
    in `timeout_s`.
    """

    def __init__(self, access: Access, deadline_s: float, timeout_s: float = 5.0) -> None:
        folder = access.certificates
        self._credentials = credentials_in(folder, COORDINATOR_STEM) if folder else None
        self._deadline_s = deadline_s
        self._timeout_s = timeout_s
        self._changed = threading.Condition()
        self._associations: dict[str, Association] = {}
        self._leaving: list[Association] = []
        atexit.register(self.close)

    def add(self, spec: ControllerSpec, address: Address) -> None:
        """It replaces a controller of the same name."""
        host, port = address
        if host == "0.0.0.0":  # it listens on every address of this machine
            host = "127.0.0.1"
        with self._changed:
            self.remove(spec.name)
            association = Association(
                spec, (host, port), self._credentials, self._timeout_s, self._notify
            )
            self._associations = self._associations | {spec.name: association}

    def remove(self, name: str) -> None:
        with self._changed:
            if association := self._associations.get(name):
                self._associations = {
                    key: each for key, each in self._associations.items() if key != name
                }
                self._leaving = [each for each in self._leaving if each.running] + [association]
                association.stop()
                self._changed.notify_all()

    @property
    def connected(self) -> set[str]:
        return {name for name, association in self._associations.items() if association.status}

    @property
    def complaints(self) -> dict[str, str]:
        """Why each controller that is out of reach is so."""
        return {name: one.complaint for name, one in self._associations.items() if not one.status}

    def wait_connected(self, timeout_s: float) -> set[str]:
        """Wait until all are connected or the time is up, and name those that are."""
        with self._changed:
            self._changed.wait_for(
                lambda: len(self.connected) == len(self._associations), timeout_s
            )
        return self.connected

    def require_connected(self, timeout_s: float) -> None:
        """Wait until all are connected. Raises `WorkError`, with those that are not."""
        if missing := self._associations.keys() - self.wait_connected(timeout_s):
            raise WorkError(f"no MMS association with {', '.join(sorted(missing))}")

    def status(self, name: str) -> Status | None:
        """What a controller last reported, or None while it is out of reach."""
        association = self._associations.get(name)
        return association.status if association else None

    def ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        requests = self._send(questions, wait=True)
        return {name: request.answer for name, request in requests.items() if request.answer}

    def await_offers(self, now: float, wait: bool = True) -> bool:
        """Whether each controller in reach has reported at this time, by the deadline."""

        def are_in() -> bool:
            return all(each.has_offered(now) for each in self._associations.values())

        with self._changed:
            return self._changed.wait_for(are_in, self._deadline_s * wait)

    def share(self, ranges: Mapping[str, SafeRange]) -> None:
        """Have each controller hold its safe range, also after it has reconnected."""
        associations = self._associations
        for name in ranges.keys() & associations.keys():
            associations[name].share(ranges[name])

    def signal(
        self,
        sequence: int,
        messages: Mapping[str, Message],
        now: float | None = None,
        wait: bool = False,
    ) -> None:
        """Send each its price or signal, with the time. A slow controller gets only the latest.

        With `wait`, return once each has confirmed it or the deadline has passed.
        """
        self._send({name: (sequence, message, now) for name, message in messages.items()}, wait)

    def close(self) -> None:
        atexit.unregister(self.close)
        for name in self._associations:
            self.remove(name)
        deadline = time.monotonic() + _CLOSE_WAIT_S
        for association in self._leaving:
            association.join(max(deadline - time.monotonic(), 0))

    def _send(
        self, contents: Mapping[str, Question | tuple[int, Message, float | None]], wait: bool
    ) -> dict[str, PendingRequest]:
        if self._credentials:
            self._credentials.refresh()
        associations = self._associations
        pending = {name for name in contents if name in associations}
        all_ended = threading.Event()

        def end(name: str) -> None:
            pending.discard(name)
            if not pending:
                all_ended.set()

        requests = {name: PendingRequest(contents[name], partial(end, name)) for name in pending}
        for name, request in requests.items():
            associations[name].send(request)
        if wait and requests:
            all_ended.wait(self._deadline_s)
            for request in requests.values():
                request.expired = True
        return requests

    def _notify(self) -> None:
        with self._changed:
            self._changed.notify_all()
