"""Time in the tick: a clock that does not jump, timers on it, and the recent past of a power."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ems.horizon import Array


class RunningClock:
    """Seconds since the start. A jump of the site's clock counts as one more tick."""

    def __init__(self, now: float, tick_s: float, longest_s: float) -> None:
        self._now, self._longest_s = now, longest_s
        self.at, self.tick_s = 0.0, tick_s

    def advance(self, now: float) -> None:
        seconds, self._now = now - self._now, now
        self.tick_s = seconds if 0 < seconds <= self._longest_s else self.tick_s
        self.at += self.tick_s if seconds else 0.0


class Timer:
    """Counts up to `limit_s` while a condition holds, and down at the rate `leak` while not."""

    def __init__(self, limit_s: float, leak: float = math.inf) -> None:
        self._limit_s, self._leak, self.seconds = limit_s, leak, 0.0

    def count(self, holds: bool, seconds: float) -> bool:
        """Take in one tick, and say whether the limit is reached."""
        change_s = seconds if holds else -self._leak * max(seconds, 1e-9)
        self.seconds = min(max(self.seconds + change_s, 0.0), self._limit_s)
        return self.seconds >= self._limit_s


class Backoff:
    """A wait that doubles each time, up to `longest_s`."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s, self._wait_s = first_s, longest_s, 0.0

    def next_s(self) -> float:
        self._wait_s = min(2 * self._wait_s or self._first_s, self._longest_s)
        return self._wait_s

    def reset(self) -> None:
        self._wait_s = 0.0


class Trace:
    """A power over the last `span_s`. A value stands for the tick that ends with it."""

    def __init__(self, span_s: float) -> None:
        self._span_s, self._steps = span_s, deque([(-math.inf, 0.0)])
        self.at, self.kw = -math.inf, 0.0
        """The latest time and value. The first value stands for all time before it."""

    def add(self, at: float, kw: float) -> None:
        steps = self._steps
        if kw != self.kw:
            steps.append((self.at, kw))
        self.at, self.kw = at, kw
        while len(steps) > 1 and steps[1][0] < at - self._span_s:
            steps.popleft()

    @property
    def is_flat(self) -> bool:
        return len(self._steps) == 1

    def hull(self, back_s: float) -> tuple[float, float]:
        """The least and the most value of so many seconds."""
        values = [kw for _, kw in self._since(self.at - back_s)]
        return min(values), max(values)

    def mean(self, start: float, end: float) -> float:
        """The mean between two times. The latest value stands for the future too."""
        offset, until = 0.0, end
        for since, kw in self._since(start):
            if since < until:
                offset += (kw - self.kw) * (until - max(since, start))
                until = since
        return self.kw + offset / (end - start)

    def means(self, starts: Array, ends: Array) -> Array:
        """`mean` for many spans at once."""
        times, values = np.array(self._steps).T
        times = np.append(np.maximum(times, self.at - self._span_s), self.at + self._span_s)
        areas = np.append(0.0, np.cumsum(values * np.diff(times)))
        spanned = np.interp(ends, times, areas) - np.interp(starts, times, areas)
        return np.asarray(spanned / (ends - starts))

    def _since(self, start: float) -> Iterator[tuple[float, float]]:
        """Each value since then with the time that it began, latest first."""
        for since, kw in reversed(self._steps):
            yield since, kw
            if since <= start + 1e-6:
                return
