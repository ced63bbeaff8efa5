"""The coordinator's part in on/off choices: it says whose turn it is, and never what to choose."""

from collections.abc import Collection

import numpy as np

from ems.horizon import Array

_GROUPS = 3
_MOST_RETRIES = 4 * _GROUPS


class Turns:
    """The order in which controllers settle their on/off choices: the largest first.

    Between turns the others adapt. So like machines do not all start at once, and each makes up for
    the rounding of those before it. Many controllers take their turns in a few groups.
    """

    def __init__(self, sizes_kw: Array) -> None:
        self._order: list[int] = np.argsort(-sizes_kw, kind="stable").tolist()
        self.switching: list[int] = []
        self._retries = 0
        self.taken = 0

    @property
    def may_retry(self) -> bool:
        return bool(self.switching) and self._retries < _MOST_RETRIES

    def next(self, undecided: Collection[int]) -> list[int]:
        """Those to ask now. With none undecided, the choices do not balance and are made again."""
        self.switching = [n for n in self._order if n in undecided or n in self.switching]
        groups = [self.switching[first::_GROUPS] for first in range(_GROUPS)]
        self.taken += 1
        if undecided:
            return next(filter(None, ([n for n in group if n in undecided] for group in groups)))
        self._retries += 1
        if self._retries == 1:
            return self.switching
        return groups[(1 - self._retries) % min(len(self.switching), _GROUPS)]
