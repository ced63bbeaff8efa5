"""Lets only a few of the IEDs' and the link's threads work at once.

A round wakes two threads for each controller. Each that waits for the interpreter's lock wakes
every 5 ms to ask for it, so a round's cost would grow with the square of their number. Those that
wait here sleep.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_WAIT_S = 0.5

_places = threading.Semaphore(4)


@contextmanager
def thread_slot() -> Iterator[None]:
    """One of the few places to work in. A thread that has waited too long goes ahead without."""
    taken = _places.acquire(timeout=_LONGEST_WAIT_S)
    try:
        yield
    finally:
        if taken:
            _places.release()
