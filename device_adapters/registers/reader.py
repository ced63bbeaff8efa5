"""Fetching a map's registers in as few requests as the device allows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from device_adapters.backoff import Schedule
from device_adapters.errors import NoAnswerError, RefusedError
from device_adapters.interface import FieldError
from device_adapters.modbus.codec import Table, Words
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.registers.map import RegisterMap
from device_adapters.registers.measured import Measured
from device_adapters.registers.register import Register

Units = Mapping[str | None, ModbusUnit]
"""A device's units, by the names in its map. None is its own."""
Found = dict[str, list[Words]]
"""By a register's name, the words of each of its parts."""
_OCCASIONALLY_S = 5.0


@dataclass
class _Span:
    unit: str | None
    table: Table
    start: int
    stop: int
    may_lack: bool
    """The device may be without these registers. That ends once it has given them."""
    parts: list[tuple[str, int, Register]] = field(default_factory=list)
    schedule: Schedule = field(default_factory=lambda: Schedule(_OCCASIONALLY_S))

    def fill(self, found: Found, words: Words) -> None:
        for name, place, part in self.parts:
            start = part.address - self.start
            found[name][place] = words[start : start + len(part.addresses)]


class Reader:
    """Reads one set of registers."""

    def __init__(
        self,
        units: Units,
        registers: Mapping[str, Register],
        layout: RegisterMap,
        path: Path,
        *,
        optional: bool = False,
    ) -> None:
        """With `optional`, the device may lack any of them."""
        self._units, self._registers, self._path = units, registers, path
        self._spans: list[_Span] = []
        entries = [
            ((optional or r.may_lack[place], part.unit or "", part.table), name, place, part)
            for name, r in registers.items()
            for place, part in enumerate(r.parts)
        ]
        last_group = None
        for group, name, place, part in sorted(entries, key=lambda e: (e[0], e[3].address)):
            start, stop = part.address, part.addresses.stop
            if not (
                group == last_group
                and start <= self._spans[-1].stop + layout.max_gap
                and stop <= self._spans[-1].start + layout.max_read
            ):
                self._spans.append(_Span(part.unit, part.table, start, stop, may_lack=group[0]))
            last, last_group = self._spans[-1], group
            last.stop = max(last.stop, stop)
            last.parts.append((name, place, part))

    async def fetch(self, *, skip_refused: bool = False) -> Found:
        """The words of each register. One that the device lacks, or that is skipped, has none."""
        found = self._blank()
        for span in self._spans:
            if span.may_lack and not span.schedule.is_due:
                continue
            try:
                span.fill(found, await self._read(span))
            except NoAnswerError:
                if not span.may_lack:
                    raise
                span.schedule.failed()
                await self._units[span.unit].wait_out_silence()
            except RefusedError as error:
                if not error.no_such_register:
                    raise
                if not (span.may_lack or skip_refused):
                    raise self._explained(error, span) from None
                span.schedule.failed()
            else:
                # From now on a failure is an error, or half of a sum could pass for the whole.
                span.may_lack = False
        return found

    async def values(self) -> dict[str, float]:
        """The valid readings among its registers."""
        found = await self.fetch()
        values = {
            name: register.value(found[name])
            for name, register in self._registers.items()
            if isinstance(register, Measured)
        }
        return {name: value for name, value in values.items() if value is not None}

    def _explained(self, error: RefusedError, span: _Span) -> RefusedError:
        names = ", ".join(dict.fromkeys(name for name, _, _ in span.parts))
        return RefusedError(
            f"{error}; check the unit id, that the map is this device's, and the address "
            f"and table of {names} in {self._path}, where addresses count from 0",
            error.code,
        )

    def _blank(self) -> Found:
        return {name: [()] * len(r.parts) for name, r in self._registers.items()}

    async def _read(self, span: _Span) -> Words:
        return await self._units[span.unit].read(span.start, span.stop - span.start, span.table)


class OccasionalReader(Reader):
    """Reads registers that a device can do without, every few seconds. It never fails."""

    def __init__(
        self,
        units: Units,
        registers: Mapping[str, Register],
        layout: RegisterMap,
        path: Path,
        clock: Callable[[], float],
    ) -> None:
        super().__init__(units, registers, layout, path)
        for span in self._spans:
            span.schedule = Schedule(_OCCASIONALLY_S, clock)
        self._found = self._blank()

    async def fetch(self, *, skip_refused: bool = True) -> Found:
        """The words of each register. One whose last request failed has none."""
        is_silent = False
        for span in self._spans:
            if not span.schedule.is_due:
                continue
            span.fill(self._found, ())
            if is_silent:  # one timeout is enough for one reading
                continue
            try:
                span.fill(self._found, await self._read(span))
            except FieldError as error:
                span.schedule.failed()
                if is_silent := isinstance(error, NoAnswerError):
                    await self._units[span.unit].wait_out_silence()
            else:
                span.schedule.succeeded()
        return self._found
