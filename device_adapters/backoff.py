"""Leaving a failed peer alone for longer and longer."""

import time

from device_adapters.interface import FieldError

_SHORTEST_S = 0.1
_LONGEST_S = 10.0


class Backoff:
    """The growing wait before a failed peer is tried again."""

    def __init__(self) -> None:
        self._error: FieldError | None = None
        self._delay_s = 0.0
        self._until = 0.0

    def check(self) -> None:
        """Raise the last error again while it is too early for another try."""
        if self._error is not None and time.monotonic() < self._until:
            raise type(self._error)(*self._error.args)

    def failed(self, error: FieldError, least_s: float = 0.0) -> None:
        self._error = error
        self._delay_s = max(least_s, _SHORTEST_S, min(2 * self._delay_s, _LONGEST_S))
        self._until = time.monotonic() + self._delay_s

    def reset(self) -> None:
        self._error = None
        self._delay_s = 0.0
