"""Keeping registers at their values with as few writes as is safe."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from device_adapters.errors import RefusedError
from device_adapters.interface import FieldError
from device_adapters.modbus.codec import Table, Words
from device_adapters.modbus.unit import ModbusUnit

_MOST_MISSES = 3
_NOT_WRITABLE = (2, 4)  # exception codes; Fronius uses the second for a locked setting
_SPARE_FLASH_S = 600.0

_Place = tuple[ModbusUnit | None, Table, int]


@dataclass(frozen=True)
class RegisterWrite:
    """A register with the value that it should hold."""

    name: str
    address: int
    words: Words
    found: Words | None
    """What the register holds now; None if the device does not tell."""
    persistent: bool = False
    """May be kept in flash, which wears out: written only when it differs."""
    is_setpoint: bool = False
    """Devices round these, so a difference after writing is no failure."""
    applies: bool = False
    """Makes the earlier writes take effect, and so follows each of them."""
    dispensable: bool = False
    """If the device does not let it be written, the rest goes ahead, with a warning."""
    table: Table = "holding"
    unit: ModbusUnit | None = None
    """Unless it is the device's own."""
    word_order: tuple[int, ...] = ()
    """In which its words may be written one by one, if the device takes no more."""

    @property
    def place(self) -> _Place:
        return self.unit, self.table, self.address


@dataclass
class _Written:
    words: Words
    at: float
    misses: int
    shown: Words | None = None
    """What a setpoint read as, right after it was written."""

    def is_kept(self, found: Words | None) -> bool:
        return found in (None, self.words, self.shown)


class WriteCache:
    """What was last written to each register, so that only changes and refreshes go out."""

    def __init__(
        self,
        unit: ModbusUnit,
        refresh_s: float,
        clock: Callable[[], float],
        *,
        single_writes: bool = False,
    ) -> None:
        self._unit, self._clock = unit, clock
        self._refresh_s = refresh_s
        self._single_writes = single_writes
        self._written: dict[_Place, _Written] = {}
        self._doubtful: set[_Place] = set()
        """Setpoints that have read back as something else, as when a device rounds or hides one."""
        self._overruled: set[str] = set()
        self.locked: set[str] = set()
        """The dispensable registers that the device does not let be written."""
        self.setpoint_at = -math.inf
        """When a setpoint, or the command that applies it, was last written."""

    @property
    def warnings(self) -> tuple[str, ...]:
        overruled = (
            f"does not keep what is written to {name}; another controller may be writing to it"
            for name in sorted(self._overruled)
        )
        locked = (
            f"does not let {name} be written; set it on the device itself"
            for name in sorted(self.locked)
        )
        return (*overruled, *locked)

    def believed(self, register: RegisterWrite) -> Words | None:
        """What it holds, as far as can be told."""
        last = self._written.get(register.place)
        return last.words if last and last.is_kept(register.found) else register.found

    async def hold(self, wanted: Sequence[RegisterWrite]) -> None:
        """Write, in order, what differs or is due for a refresh."""
        wrote = False
        ignored = []
        for register in wanted:
            last = self._written.get(register.place)
            if last is not None:
                self._note_read_back(register, last)
            if self._is_due(register, last) or (wrote and register.applies):
                try:
                    last = await self._write(register, last)
                except RefusedError as error:
                    if not (register.dispensable and error.code in _NOT_WRITABLE):
                        raise
                    self.locked.add(register.name)
                    continue
                wrote = True
            self.locked.discard(register.name)
            if last is not None and last.misses >= _MOST_MISSES and not register.is_setpoint:
                ignored.append(register)
        if ignored:
            raise FieldError(
                f"{ignored[0].unit or self._unit} accepts a write to {ignored[0].name} but does "
                "not keep it; check that remote control is switched on in it"
            )

    async def let_go(self, wanted: Sequence[RegisterWrite]) -> None:
        """Write what differs. One refusal does not stop the rest."""
        refusals = []
        for register in wanted:
            last = self._written.pop(register.place, None)
            # A setpoint's read-back is not to be trusted against what was written.
            was_set = register.is_setpoint and last is not None and last.words != register.words
            if register.found != register.words or was_set:
                try:
                    await self._send(register)
                except RefusedError as error:
                    refusals.append(error)
        if refusals:
            raise refusals[0]

    def _note_read_back(self, register: RegisterWrite, last: _Written) -> None:
        if register.found == last.words:
            last.shown = None  # It was only slow to show it.
        if last.is_kept(register.found):
            last.misses = 0
            self._overruled.discard(register.name)
        elif register.is_setpoint:
            last.misses += 1
            self._doubtful.add(register.place)
            if last.misses >= _MOST_MISSES:
                self._overruled.add(register.name)

    def _is_due(self, register: RegisterWrite, last: _Written | None) -> bool:
        if last is None:
            is_trusted = register.persistent and register.place not in self._doubtful
            return not is_trusted or register.found != register.words
        age_s = self._clock() - last.at
        differs = register.words != self.believed(register)
        differs |= register.is_setpoint and register.words != last.words
        if not register.persistent:
            return differs or age_s >= self._refresh_s
        in_vain = last.words == register.words and last.misses >= _MOST_MISSES
        return differs and (not in_vain or age_s >= _SPARE_FLASH_S)

    async def _write(self, register: RegisterWrite, last: _Written | None) -> _Written:
        written = _Written(register.words, self._clock(), last.misses if last else 0)
        # If no reply comes, the write may still have landed: what the register holds is unknown.
        self._written.pop(register.place, None)
        await self._send(register)
        self._written[register.place] = written
        if register.is_setpoint or register.applies:
            self.setpoint_at = written.at
        if register.place in self._doubtful:
            # A rival controller would need time to change it, so this is the device's own doing.
            written.shown = await self._read(register)
        elif not register.is_setpoint and register.found not in (None, register.words):
            # Checked at once, since by the next cycle a timer may rightly have cleared it.
            written.misses = (
                0 if await self._read(register) == register.words else written.misses + 1
            )
        return written

    async def _read(self, register: RegisterWrite) -> Words:
        unit = register.unit or self._unit
        return await unit.read(register.address, len(register.words), register.table)

    async def _send(self, register: RegisterWrite) -> None:
        try:
            await (register.unit or self._unit).write(
                register.address,
                register.words,
                register.table,
                single=self._single_writes,
                word_order=register.word_order,
            )
        except RefusedError as error:
            raise RefusedError(
                f"{error}, which is {register.name}; check that remote control is switched on in "
                "the device, and that it takes this value",
                error.code,
            ) from None
