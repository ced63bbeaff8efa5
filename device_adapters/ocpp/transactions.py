"""A car's transaction, and ids that are never given twice."""

import secrets
import time
from dataclasses import dataclass

_EPOCH = 1_767_225_600
"""The start of 2026."""
_IDS_PER_S = 2
_LARGEST = 2**31 - 1
_PLAUSIBLE_LEAD = 100_000


@dataclass(eq=False)
class Transaction:
    """What is known of one. Each may be unknown if it began while no gateway listened."""

    id: int | None = None
    start_kwh: float | None = None
    began: float | None = None
    """Seconds since 1970, by the station's clock."""
    is_allowed: bool = True


class TransactionIds:
    """They follow the time of day, so they rise even where nothing was stored, until 2060."""

    def __init__(self) -> None:
        self._last = 0

    def note_stored(self, id_: int) -> None:
        self._last = max(self._last, id_)

    def note_seen(self, id_: int) -> None:
        """A burst of starts runs ahead of the time. An id far ahead is another backend's."""
        if id_ < _by_time() + _PLAUSIBLE_LEAD:
            self.note_stored(id_)

    def take(self) -> int:
        least = max(self._last, _by_time())
        if least <= 0:  # Neither a store nor a clock: ids that are long past are the least risk.
            least = secrets.randbelow(10_000_000)
        self._last = least % _LARGEST + 1
        return self._last


def _by_time() -> int:
    return int((time.time() - _EPOCH) * _IDS_PER_S)


IDS = TransactionIds()
"""One series for all stations of the process."""
