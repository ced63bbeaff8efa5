"""The coordinator's part in on/off choices: it says whose turn it is, and never what to choose."""

import random
from collections.abc import Collection

from ems.horizon import Array

_MOST_TURNS_IN_A_PASS = 3
_MOST_RETRY_PASSES = 4


class Turns:
    """The order in which controllers settle their on/off choices.

    Between turns the others adapt. So like machines do not all start at once, and each makes up for
    the rounding of those before it.
    """

    def __init__(self, sizes_kw: Array) -> None:
        self._sizes = sizes_kw
        self._dice = random.Random(0)
        self._waiting: list[list[int]] = []
        self._switching: set[int] = set()
        self._retry_passes = 0
        self.taken = 0

    @property
    def may_retry(self) -> bool:
        return bool(self._switching) and self._retry_passes < _MOST_RETRY_PASSES

    def next(self, undecided: Collection[int]) -> list[int]:
        """Those to ask now. With none undecided, the choices do not balance and are made again."""
        self._switching.update(undecided)
        self.taken += 1
        among = set(undecided) or self._switching
        self._waiting = [
            kept for turn in self._waiting if (kept := [n for n in turn if n in among])
        ]
        if not self._waiting:
            order, count = (
                sorted(among, key=lambda n: (-self._sizes[n], n)),
                min(len(among), _MOST_TURNS_IN_A_PASS),
            )
            if len(order) > count:
                self._dice.shuffle(order)
            self._waiting = [order[first::count] for first in range(count)]
            self._retry_passes += not undecided
        return self._waiting[0] if undecided else self._waiting.pop(0)
