"""Steps of the history, combined into longer parts of time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from gateway.history.columns import SITE_COLUMNS, Combined
from gateway.state.steps import Key, Step, keys_of, values_of


class Totals:
    """Each column's sum, mean or highest value between each two of the `edges`.

    A step counts whole in the part in which it begins.
    """

    def __init__(self, edges: Sequence[float]) -> None:
        self.edges = list(edges)
        self.seconds = np.zeros(max(len(edges) - 1, 0))
        """For how long each part was recorded."""
        self._places = {key: place for place, key in enumerate(SITE_COLUMNS)}
        self._sums, self._known_s = np.zeros((2, len(self.seconds), len(self._places)))

    @classmethod
    def by_step(cls, steps: Sequence[Step]) -> "Totals":
        """A part for each step, and one for each gap between two."""
        edges: list[float] = []
        for start, length_s in sorted({step.start: step.length_s for step in steps}.items()):
            if edges and edges[-1] >= start:
                edges.pop()
            edges += start, start + length_s
        return cls(edges).add(steps)

    def add(self, steps: Iterable[Step]) -> "Totals":
        by_layout = defaultdict(list)
        for step in steps:
            by_layout[step.layout].append(step)
        for layout, alike in by_layout.items():
            alike.sort()
            starts, seconds = np.array([(step.start, step.seconds) for step in alike]).T
            parts, firsts = np.unique(
                np.searchsorted(self.edges, starts, "right") - 1, return_index=True
            )
            values, (is_mean, is_highest) = values_of(alike), _kinds(layout)
            is_known = np.isfinite(values)
            amounts = np.where(is_known, values, 0.0) * np.where(is_mean, seconds[:, None], 1.0)
            cells = np.ix_(parts, self._places_of(keys_of(layout)))
            self._sums[cells] = np.where(
                is_highest,
                np.maximum(self._sums[cells], np.maximum.reduceat(amounts, firsts)),
                self._sums[cells] + np.add.reduceat(amounts, firsts),
            )
            self._known_s[cells] += np.add.reduceat(seconds[:, None] * is_known, firsts)
            self.seconds[parts] += np.add.reduceat(seconds, firsts)
        return self

    def column(self, key: Key) -> Array:
        """Its value in each part, or NaN where it was never known."""
        return _combined(Combined.of(key), self._sums[:, self._places[key]], self.known_s(key))

    def columns(self) -> dict[Key, Array]:
        return {key: self.column(key) for key in self._places}

    def known_s(self, key: Key) -> Array:
        """For each part, the recorded seconds of the steps that have a value in this column."""
        return self._known_s[:, self._places[key]]

    def total(self, key: Key) -> float:
        """A column over all the parts, or NaN if it was never known."""
        kind, sums = Combined.of(key), self._sums[:, self._places[key]]
        total = sums.max(initial=0.0) if kind is Combined.HIGHEST else sums.sum()
        return float(_combined(kind, total, self.known_s(key).sum()))

    def totals(self) -> dict[Key, float]:
        return {key: self.total(key) for key in self._places}

    def whole(self) -> dict[Key, float]:
        """The site's own columns over all the parts, with zero for what was never known."""
        return {key: float(np.nan_to_num(self.total(key))) for key in SITE_COLUMNS}

    def _places_of(self, keys: Sequence[Key]) -> NDArray[np.intp]:
        places = [self._places.setdefault(key, len(self._places)) for key in keys]
        if more := len(self._places) - self._sums.shape[1]:
            self._sums, self._known_s = (
                np.pad(one, ((0, 0), (0, more))) for one in (self._sums, self._known_s)
            )
        return np.array(places)


def _combined(kind: Combined, sums: Array, known_s: Array) -> Array:
    divisors = known_s if kind is Combined.MEAN else 1.0
    return np.asarray(sums / np.where(known_s > 0, divisors, np.nan))


@lru_cache(maxsize=4)
def _kinds(layout: str) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    kinds = [Combined.of(key) for key in keys_of(layout)]
    is_mean, is_highest = ([k is one for k in kinds] for one in (Combined.MEAN, Combined.HIGHEST))
    return np.array(is_mean), np.array(is_highest)
