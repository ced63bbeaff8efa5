"""A learnt delay in a party's store, so that a restart need not learn it again."""

import math

from ems.balancing.monitors.delay import Delay
from ems.balancing.settings import Balancing
from ems.horizon import Array
from gateway.state.store import Store


class StoredDelay(Delay):
    """A delay that starts from what is stored under `key`, and keeps that up to date."""

    def __init__(self, settings: Balancing, is_meter: bool, store: Store, key: str) -> None:
        self._store, self._key = store, key
        match store.get(key):
            case [float(dead_s), float(mean_s)] if math.isfinite(dead_s + mean_s):
                self._stored: tuple[float, float] | None = dead_s, mean_s
            case _:
                self._stored = None
        super().__init__(settings, is_meter, self._stored)

    def _choose(self, scores: Array) -> None:
        super()._choose(scores)
        if self.learnt != self._stored:
            self._stored = self.learnt
            self._store.put(self._key, self.learnt)
