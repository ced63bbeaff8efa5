"""What every emulated device has, whatever it speaks."""

import asyncio
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection

from pymodbus.constants import ExcCodes

from device_adapters.interface import Setpoint
from device_adapters.modbus.codec import Table, Words
from sim_ieds.field.cells import Place
from sim_ieds.field.faults import Faults
from sim_ieds.field.unit import Unit


class Countdown:
    """A timer on the real clock. Given a simulation's `clock`, it runs out only in `poll`."""

    def __init__(self, on_expiry: Callable[[], None]) -> None:
        self.clock: Callable[[], float] | None = None
        self._on_expiry = on_expiry
        self._due_at: float | None = None
        self._handle: asyncio.TimerHandle | None = None

    @property
    def remaining_s(self) -> float:
        return 0.0 if self._due_at is None else max(self._due_at - self._now(), 0.0)

    def start(self, seconds: float) -> None:
        """Zero seconds stop it."""
        if self._handle is not None:
            self._handle.cancel()
        self._due_at = self._now() + seconds if seconds > 0 else None
        if seconds > 0 and self.clock is None:
            self._handle = asyncio.get_running_loop().call_later(seconds, self._on_expiry)

    def poll(self) -> None:
        if self.clock and self._due_at is not None and not self.remaining_s:
            self._due_at = None
            self._on_expiry()

    def _now(self) -> float:
        return (self.clock or time.monotonic)()


class Device(ABC):
    """A unit's protocol server: its setpoint, its timers and its faults."""

    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.faults = Faults()
        self.setpoint: Setpoint | None = None
        self._dice = random.Random(unit.nameplate.name)
        self.countdowns: list[Countdown] = []
        """Its revert timers and its watchdog."""
        self._forgetting = Countdown(self._forget_again)

    @abstractmethod
    def forget(self) -> None:
        """Lose the setpoint and every setting, as in a power cut."""

    def follow(self, setpoint: Setpoint | None) -> None:
        """The unit hears only of changes."""
        if setpoint != self.setpoint:
            self.setpoint = setpoint
            self.unit.command(setpoint)

    def settle(self, grid_kw: float) -> None:  # noqa: B027 (most devices have no such limit)
        """Heed the limits that depend on other devices. `grid_kw` is the site's import."""

    def set_faults(self, faults: Faults) -> None:
        self.faults = faults
        self._forgetting.start(faults.forget_every_s)

    def happens(self, chance: float) -> bool:
        return chance > 0 and self._dice.random() < chance

    def countdown(self, on_expiry: Callable[[], None]) -> Countdown:
        self.countdowns.append(Countdown(on_expiry))
        return self.countdowns[-1]

    def stop(self) -> None:
        for countdown in self._forgetting, *self.countdowns:
            countdown.start(0)

    def _forget_again(self) -> None:
        self.forget()
        self._forgetting.start(self.faults.forget_every_s)


class ModbusDevice(Device):
    """An emulated device with registers."""

    @property
    @abstractmethod
    def places(self) -> Collection[Place]:
        """The registers that are its own."""

    def serves(self, unit_id: int, table: Table, address: int) -> bool:
        """Whether a request is for this device, and not for another at the same unit id."""
        return (unit_id, table, address) in self.places

    def stands_in(self, unit_id: int, table: Table, address: int) -> bool:
        """Whether it answers a request that no device at its unit id `serves`."""
        return False

    @abstractmethod
    def read(self, unit_id: int, table: Table, address: int, count: int) -> Words | ExcCodes: ...

    @abstractmethod
    def write(self, unit_id: int, table: Table, address: int, words: Words) -> ExcCodes | None: ...
