"""Fetching a map's registers in as few requests as the device allows."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from device_adapters.backoff import Schedule
from device_adapters.errors import NoAnswerError, RefusedError
from device_adapters.interface import FieldError
from device_adapters.modbus.codec import Table, Words
from device_adapters.modbus.unit import ModbusUnit
from device_adapters.registers.map import RegisterMap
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
    parts: list[tuple[str, int, Register]]

    def fill(self, found: Found, words: Words) -> None:
        for name, place, part in self.parts:
            start = part.address - self.start
            found[name][place] = words[start : start + len(part.addresses)]


class Reader:
    """Reads one set of registers."""

    def __init__(
        self, units: Units, registers: Mapping[str, Register], layout: RegisterMap, path: Path
    ) -> None:
        self._units, self._registers, self._path = units, registers, path
        self._spans: list[_Span] = []
        parts = [(name, *part) for name, r in registers.items() for part in enumerate(r.parts)]
        for entry in sorted(parts, key=lambda e: (e[2].unit or "", e[2].table, e[2].address)):
            part, last = entry[2], self._spans[-1] if self._spans else None
            start, stop = part.address, part.addresses.stop
            if not (
                last
                and (last.unit, last.table) == (part.unit, part.table)
                and start <= last.stop + layout.max_gap
                and stop <= last.start + layout.max_read
            ):
                self._spans.append(last := _Span(part.unit, part.table, start, stop, []))
            last.stop = max(last.stop, stop)
            last.parts.append(entry)

    async def fetch(self) -> Found:
        found = self._blank()
        for span in self._spans:
            try:
                words = await self._read(span)
            except RefusedError as error:
                if not error.no_such_register:
                    raise
                names = ", ".join(dict.fromkeys(name for name, _, _ in span.parts))
                raise RefusedError(
                    f"{error}; check the unit id, that the map is this device's, and the address "
                    f"and table of {names} in {self._path}, where addresses count from 0",
                    error.code,
                ) from None
            span.fill(found, words)
        return found

    def _blank(self) -> Found:
        return {name: [()] * len(r.parts) for name, r in self._registers.items()}

    async def _read(self, span: _Span) -> Words:
        return await self._units[span.unit].read(span.start, span.stop - span.start, span.table)


class OccasionalReader(Reader):
    """Reads registers that a device can do without, every few seconds. It never fails."""

    def __init__(
        self, units: Units, registers: Mapping[str, Register], layout: RegisterMap, path: Path
    ) -> None:
        super().__init__(units, registers, layout, path)
        self._schedules = [Schedule(_OCCASIONALLY_S) for _ in self._spans]
        self._found = self._blank()

    async def fetch(self) -> Found:
        """Only the registers whose last request succeeded."""
        is_silent = False
        for span, schedule in zip(self._spans, self._schedules, strict=True):
            if not schedule.is_due:
                continue
            span.fill(self._found, ())
            if is_silent:  # one timeout is enough for one reading
                continue
            try:
                span.fill(self._found, await self._read(span))
            except FieldError as error:
                schedule.failed()
                if is_silent := isinstance(error, NoAnswerError):
                    await self._units[span.unit].wait_out_silence()
            else:
                schedule.succeeded()
        return {name: parts for name, parts in self._found.items() if all(parts)}
