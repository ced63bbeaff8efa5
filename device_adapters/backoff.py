"""Leaving a failed peer alone for longer and longer."""

import math
import time
from collections.abc import Callable

from device_adapters.interface import FieldError

_SHORTEST_S = 0.1
_LONGEST_S = 10.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 600.0


class Backoff:
    """The growing wait before a failed peer is tried again."""

    def __init__(self) -> None:
        self._error: FieldError | None = None
        self._delay_s = 0.0
        self._until = 0.0

    @property
    def remaining_s(self) -> float:
        return max(self._until - time.monotonic(), 0.0) if self._error else 0.0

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


class Schedule:
    """When to make a request that the device can do without. It gets rarer while it fails."""

    def __init__(self, every_s: float, clock: Callable[[], float] | None = None) -> None:
        self._every_s, self._clock = every_s, clock or time.monotonic
        self._wait_s = 0.0
        self._due_at = -math.inf

    @property
    def is_due(self) -> bool:
        return self._clock() >= self._due_at

    def succeeded(self) -> None:
        self._wait_s, self._due_at = 0.0, self._clock() + self._every_s

    def failed(self) -> None:
        self._wait_s = min(4 * self._wait_s or _FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        self._due_at = self._clock() + self._wait_s
