"""Lets only a few of the IEDs' and the link's threads work at once.

A round wakes two threads for each controller. Each that waits for the interpreter's lock wakes
every 5 ms to ask for it, so a round's cost would grow with the square of their number. Those that
wait here sleep.
"""

from queue import Empty, SimpleQueue

_LONGEST_WAIT_S = 0.5
_PLACES = 4

_free: SimpleQueue[bool] = SimpleQueue()  # A semaphore is written in Python, and ten times as slow.
for _ in range(_PLACES):
    _free.put(True)


class ThreadSlot:
    """One of the few places to work in. A thread that has waited too long goes ahead without."""

    def __enter__(self) -> None:
        try:
            self._is_taken = _free.get(timeout=_LONGEST_WAIT_S)
        except Empty:
            self._is_taken = False

    def __exit__(self, *_: object) -> None:
        if self._is_taken:
            _free.put(True)
