"""The recent past of a running site, in bounded memory."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from gateway.dashboard.table import Row
from gateway.state.situation import Situation
from gateway.state.status import Status
from gateway.state.steps import Key

_ROWS = 288
_LONGEST_ROW_S = 300.0
_QUANTITIES = ("p_kw", "q_kvar", "soc")


class Measurements:
    """Means of valid readings over short rows that divide a step: a day of five minutes each."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self.row_s = step_s / math.ceil(step_s / _LONGEST_ROW_S)
        self.span_s = _ROWS * self.row_s
        self._rows: deque[Row] = deque(maxlen=_ROWS)
        self._open: int | None = None
        self._sums: dict[Key, list[float]] = {}

    def add(self, tick: Situation) -> bool:
        """Count one tick. True if it began a new row."""
        slot = int(tick.now // self.row_s)
        began = slot != self._open
        if began:
            self._begin(slot)
        self._count(("grid",), tick.grid)
        for name, status in tick.devices.items():
            if status is None or status.has_field or name in tick.p_kw:
                self._count(("devices", name), status, tick.p_kw.get(name))
        return began

    def rows(self, now: float) -> list[Row]:
        rows = [row for row in self._rows if row.end > now - self.span_s]
        if self._open is not None and now > self._open * self.row_s:
            rows.append(self._mean(self._open * self.row_s, now))
        return rows

    def _count(self, path: Key, status: Status | None, known_kw: float | None = None) -> None:
        """`known_kw` stands in for a reading, as for a device that sleeps or has no meter."""
        values = status.values if status is not None and status.valid else {"p_kw": known_kw}
        # Power has a column even when it is never read, so that the device shows as a gap.
        self._sums.setdefault((*path, "p_kw"), [0.0, 0])
        for quantity in _QUANTITIES:
            value = values.get(quantity)
            if value is not None and math.isfinite(value):
                total = self._sums.setdefault((*path, quantity), [0.0, 0])
                total[0] += value
                total[1] += 1

    def _begin(self, slot: int) -> None:
        start = slot * self.row_s
        if self._open is not None and slot > self._open:
            opened = self._open * self.row_s
            # On a fast clock ticks can be further apart than rows, which is not an outage.
            end = start if start - opened <= self._step_s else opened + self.row_s
            self._rows.append(self._mean(opened, end))
        self._rows = deque(_before(self._rows, start), _ROWS)  # the clock may have been set back
        self._open, self._sums = slot, {}

    def _mean(self, start: float, end: float) -> Row:
        means = [total / count if count else math.nan for total, count in self._sums.values()]
        return Row(start, end, _shared(tuple(self._sums), self._rows), np.array(means))


def splice(old: list[Row], new: list[Row], cut: float) -> list[Row]:
    """The plans that were in force: `old` up to `cut`, and `new` from there on."""
    past = _before(old, cut)[-_ROWS:]
    begin = past[-1].end if past else -math.inf
    keys = _shared(new[0].keys, past)
    return past + [
        Row(max(row.start, begin), row.end, keys, row.values) for row in new if row.end > begin
    ]


def _before(rows: Iterable[Row], cut: float) -> list[Row]:
    return [row if row.end <= cut else row._replace(end=cut) for row in rows if row.start < cut]


def _shared(keys: tuple[Key, ...], earlier: "deque[Row] | list[Row]") -> tuple[Key, ...]:
    """Keys outweigh values tenfold, so rows with equal keys hold one copy."""
    return earlier[-1].keys if earlier and earlier[-1].keys == keys else keys
