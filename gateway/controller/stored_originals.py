"""A device's original settings in its controller's store, so that they outlive a crash."""

import asyncio
import math
from collections.abc import Mapping

from device_adapters.originals import Originals
from gateway.state.store import Store

_KEY = "originals"


class StoredOriginals(Originals):
    """They are on the disk before the device is changed."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def values(self) -> Mapping[str, float]:
        stored = self._store.get(_KEY)
        pairs = stored.items() if isinstance(stored, dict) else ()
        return {k: v for k, v in pairs if isinstance(v, int | float) and math.isfinite(v)}

    async def keep(self, values: Mapping[str, float]) -> None:
        if values != self.values:
            self._store.put(_KEY, values)
            if values:  # A release does not wait for the disk.
                await asyncio.to_thread(self._store.flush)
