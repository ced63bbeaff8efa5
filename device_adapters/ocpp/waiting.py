"""Two aids to timing: waking the tasks that wait for a change, and rationing."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress


class Change:
    """Wakes all who wait, each time that it is told."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def tell(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, seconds: float = math.inf) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds if math.isfinite(seconds) else None):
                await self._event.wait()

    async def until(self, holds: Callable[[], object], seconds: float = math.inf) -> bool:
        """Whether it came to hold in time."""
        deadline = time.monotonic() + seconds
        while not holds() and (left_s := deadline - time.monotonic()) > 0:
            await self.wait(left_s)
        return bool(holds())


class Ration:
    """A token bucket: so many at once, and then so many a second."""

    def __init__(self, at_once: float, per_s: float) -> None:
        self._most, self._per_s = at_once, per_s
        self._left, self._at = at_once, time.monotonic()

    def take(self, amount: float = 1.0) -> bool:
        """Takes nothing if there is not enough."""
        self.give(0.0)
        is_enough = self._left >= amount
        self._left -= amount * is_enough
        return is_enough

    def borrow(self, amount: float = 1.0) -> float:
        """Takes it anyway, and gives the seconds until the debt is paid."""
        self.give(0.0)
        self._left -= amount
        return max(-self._left / self._per_s, 0.0)

    def give(self, amount: float) -> None:
        now = time.monotonic()
        self._left = min(self._left + amount + (now - self._at) * self._per_s, self._most)
        self._at = now
