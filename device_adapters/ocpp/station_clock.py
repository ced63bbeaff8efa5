"""A station's clock, as its timestamps show it."""

import time
from collections import deque

_APART_S, _ALIKE_S = 1.8, 1.3
"""Timestamps are in whole seconds, so two of a live clock may differ in lag by one."""
_KEPT = 4


class StationClock:
    """Tells a clock that is wrong from messages that are old.

    Two messages that arrive apart, and lag alike, are live. A backlog is sent faster than it was
    sampled, so its lags differ. Until a lag is shown in this way, the clock is taken to be right.
    """

    def __init__(self) -> None:
        self._lag_s: float | None = None
        """Our monotonic clock less the station's."""
        self._seen: deque[tuple[float, float]] = deque(maxlen=_KEPT)

    def forget(self) -> None:
        """The station has been told the time."""
        self._lag_s = None
        self._seen.clear()

    def at(self, monotonic: float) -> float:
        """What it shows at this time of ours, in seconds since 1970."""
        return monotonic - (time.monotonic() - time.time() if self._lag_s is None else self._lag_s)

    def place(self, stamp: float | None) -> float:
        """When, by our monotonic clock, something happened that is reported just now."""
        now = time.monotonic()
        if stamp is None:
            return now
        lag_s = now - stamp
        for then, earlier_s in self._seen:
            if now - then >= _APART_S and abs(lag_s - earlier_s) <= _ALIKE_S:
                least_s = min(lag_s, earlier_s)
                if self._lag_s is None or not 0 <= least_s - self._lag_s <= _ALIKE_S:
                    self._lag_s = least_s
        if not self._seen or now - self._seen[-1][0] >= _APART_S / 2:
            self._seen.append((now, lag_s))
        return now - max(self.at(now) - stamp, 0.0)
