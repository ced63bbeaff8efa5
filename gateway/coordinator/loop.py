"""The coordinator's part of the tick: it reads its meters, and signals to the controllers."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from device_adapters import FieldDevice, FieldError, Reading
from gateway.coordinator.core import Coordinator
from gateway.state.status import Status


class CoordinatorLoop(ABC):
    """Joins the coordinator to its meters, by their site-file keys. A subclass adds the link."""

    uses_network = False

    def __init__(
        self, core: Coordinator, meters: Mapping[str, FieldDevice], clock: Callable[[], float]
    ) -> None:
        self.core, self._meters, self._clock = core, meters, clock

    async def measure(self) -> None:
        readings: dict[str, Reading] = {}
        problems: dict[str, str] = {}

        async def read(key: str) -> None:
            try:
                readings[key] = await self._meters[key].read()
            except FieldError as error:
                problems[key] = str(error)

        await asyncio.gather(*map(read, self._meters))
        self.core.observe(self._clock(), readings, problems, self.statuses())

    async def balance(self, confirmed: bool) -> None:
        await self.broadcast(self.core.signal(self._clock()), confirmed)

    @abstractmethod
    def statuses(self) -> Mapping[str, Status | None]:
        """Each controller's latest status, or None while it is out of reach."""

    @abstractmethod
    async def broadcast(self, signal: int, confirmed: bool) -> None:
        """Send a signal to every controller. With `confirmed`, return once each has it."""

    @abstractmethod
    async def replan(self) -> None: ...

    @abstractmethod
    def publish(self) -> None: ...
