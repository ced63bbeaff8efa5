"""The words in an emulated device's registers, and how a reading is put into them."""

import math
from collections.abc import Iterable, Sequence
from itertools import count

from device_adapters.modbus import codec
from device_adapters.modbus.codec import Table, Words
from device_adapters.modbus.config import ModbusConfig
from device_adapters.registers.measured import Measured
from device_adapters.registers.register import Register

Place = tuple[int, Table, int]
"""A unit id, a table and an address."""
_FACTOR_COUNTS = 5000
"""What the register of a `times` holds, such as 50 V in hundredths."""
_EXPONENTS = range(-2, 11)


class Cells:
    """One device's registers, as its map lays them out."""

    def __init__(self, config: ModbusConfig, readings: Iterable[Measured]) -> None:
        self._config, self._readings = config, tuple(readings)
        self.words: dict[Place, int] = {}

    def places(self, *registers: Register) -> list[Place]:
        """Where these registers lie, without the further parts that they name."""
        own, named = self._config.unit_id, self._config.named_units
        return [
            (own if one.unit is None else named[one.unit], one.table, at)
            for one in registers
            for at in one.addresses
        ]

    def words_of(self, register: Register) -> Words:
        return tuple(self.words[place] for place in self.places(register))

    def get(self, register: Register) -> float:
        return register.unpack(self.words_of(register))

    def total(self, register: Register) -> float:
        """The sum of the raw values of a register's parts."""
        return sum(map(self.get, register.parts))

    def put(self, register: Register, words: Words) -> None:
        self.words |= zip(self.places(register), words, strict=True)

    def set(self, register: Register, raw: float) -> None:
        self.put(register, register.pack(raw))

    def share(self, parts: Sequence[Register], raw: float) -> None:
        """Spread a raw value evenly, with nothing lost to rounding."""
        for done, part in enumerate(parts):
            self.set(part, raw / (len(parts) - done))
            raw -= self.get(part)

    def show(self, register: Measured, value: float) -> None:
        """Make a register read as this value, given what its `plus` terms hold. NaN is none."""
        for term in register.mean_with:
            self.show(term, value)
        for term in register.plus:
            value -= self._value(term) or 0.0
        if factor := register.times:
            self.share(factor.summands[:1], _FACTOR_COUNTS)
            value /= self._value(factor) or math.nan
        if not math.isfinite(value) and (register.invalid_words or register.is_float):
            words = next(iter(register.invalid_words), None) or register.pack(math.nan)
            for part in register.summands:
                self.put(part, words)
        else:
            self._show_raw(register, self._raw(register, value if math.isfinite(value) else 0.0))

    def _value(self, register: Measured) -> float | None:
        return register.value([self.words_of(part) for part in register.parts])

    def _show_raw(self, register: Measured, raw: float) -> None:
        if register.scale_factor:
            most = codec.bounds(register.type)[1]
            exponent = next((n for n in _EXPONENTS if abs(raw) <= most * 10.0**n), _EXPONENTS[-1])
            self.set(register.scale_factor, exponent)
            raw /= 10.0**exponent
        for flag, status in zip(register.negative_when, register.flags, strict=True):
            self.set(status, int(self.get(status)) & ~(1 << flag.bit) | (raw < 0) << flag.bit)
        raw, added = abs(raw) if register.flags else raw, 1 + len(register.add)
        self.share(register.summands[:added], max(raw, 0) if register.subtract else raw)
        self.share(register.summands[added:], max(-raw, 0))

    def _raw(self, register: Measured, value: float) -> float:
        if register.bit is not None:
            others = int(self.get(register)) & ~(1 << register.bit)
            return others | bool(value) << register.bit
        if register.true_when is not None:
            if value:
                return register.true_when[0]
            sharing = (r for r in self._readings if r.address == register.address)
            taken = {code for r in sharing for code in (*(r.true_when or ()), *r.invalid)}
            return next(code for code in count() if code not in taken)
        return (value - register.offset) / (register.scale * register.sign)
