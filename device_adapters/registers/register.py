"""A register of a map: its place, its type, and the reading that it gives."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from device_adapters.modbus import codec
from device_adapters.modbus.codec import NumberType, Table, Words

Address = Annotated[int, Field(ge=0, le=0xFFFF)]
Addresses = Annotated[list[Address], Field(max_length=32)]


class MapTable(BaseModel):
    """A table of a map file."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


class KeyProblem(ValueError):
    """A fault that a table finds in one of its keys, which gives the message its line."""

    def __init__(self, key: tuple[str | int, ...], text: str) -> None:
        super().__init__(text)
        self.key = key


class Register(MapTable):
    """A number's place and type."""

    address: Address
    table: Table = "holding"
    type: NumberType = "uint16"
    word_order: Literal["big", "little"] = "big"
    unit: str | None = None
    """One of the device's `unit_ids`, by name. None is its own."""

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + codec.size(self.type))

    @property
    def parts(self) -> tuple["Register", ...]:
        """Every register that it stands for, from itself on."""
        return self, *self.other_parts

    @cached_property
    def other_parts(self) -> tuple["Register", ...]:
        return ()

    def pack(self, raw: float) -> Words:
        words = (int(bool(raw)),) if self.is_bit else codec.encode(raw, self.type)
        return self.in_order(words)

    def unpack(self, words: Words) -> float:
        return codec.decode(self.in_order(words), self.type)

    def in_order(self, words: Words) -> Words:
        """From high word first to the device's order, or back."""
        return words if self.word_order == "big" else words[::-1]

    def _like(self, addresses: Sequence[int]) -> tuple["Register", ...]:
        keys = {key: getattr(self, key) for key in Register.model_fields if key != "address"}
        return tuple(Register.model_construct(**keys, address=at) for at in addresses)

    def _raw_values(self) -> Iterator[float | None]:
        """The numbers in the map that this register must be able to hold."""
        yield from ()

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.is_bit and self.type != "uint16":
            raise ValueError(f'table = "{self.table}" holds single bits; remove type')
        for part in self.parts:
            if part.addresses[-1] > 0xFFFF:
                raise ValueError(
                    f"a {self.type} at {part.address} runs past address 65535; correct the address"
                )
        low, high = (0, 1) if self.is_bit else codec.bounds(self.type)
        for raw in self._raw_values():
            if raw is not None and not low <= raw <= high:
                raise ValueError(
                    f"{raw!s:.24} does not fit the register, which holds {low:.10g} to "
                    f"{high:.10g}; correct it or the type"
                )
        return self


class Scaled(Register):
    """A register that holds a quantity."""

    scale: float = Field(default=1.0, ge=1e-12, le=1e12)
    sign: Literal[1, -1] = 1


class StatusBit(MapTable):
    """One bit of a register in the same table and unit."""

    address: Address
    bit: int = Field(ge=0, le=15)


class Measured(Scaled):
    """A register that is read."""

    offset: float = 0.0
    invalid: list[float] = Field(default=[], max_length=32)
    invalid_bits: list[Annotated[int, Field(ge=0)]] = Field(default=[], max_length=32)
    bit: int | None = Field(default=None, ge=0, le=63)
    true_when: list[int] | None = Field(default=None, min_length=1)
    add: Addresses = []
    subtract: Addresses = []
    skip_invalid: bool = False
    negative_when: StatusBit | None = None

    @cached_property
    def other_parts(self) -> tuple[Register, ...]:
        terms = self._like([*self.add, *self.subtract])
        if (flag := self.negative_when) is None:
            return terms
        return *terms, Register(address=flag.address, table=self.table, unit=self.unit)

    @cached_property
    def invalid_words(self) -> list[Words]:
        size = len(self.addresses)
        patterns = (codec.encode(bits, "uint64")[-size:] for bits in self.invalid_bits)
        return [*map(self.pack, self.invalid), *map(self.in_order, patterns)]

    def value(self, parts: Sequence[Words]) -> float | None:
        """From the words of each of its `parts`."""
        signs = [1] * (1 + len(self.add)) + [-1] * len(self.subtract)
        terms = [
            sign * raw
            for sign, words in zip(signs, parts, strict=False)
            if words not in self.invalid_words and math.isfinite(raw := self.unpack(words))
        ]
        if len(terms) < (1 if self.skip_invalid else len(signs)):
            return None
        raw = sum(terms)
        if self.bit is not None:
            return float(int(raw) >> self.bit & 1)
        if self.true_when is not None:
            return float(raw in self.true_when)
        if self.negative_when:
            raw = -abs(raw) if parts[-1][0] >> self.negative_when.bit & 1 else abs(raw)
        value = raw * self.scale * self.sign + self.offset
        return value if math.isfinite(value) else None

    def _raw_values(self) -> Iterator[float | None]:
        # A float rounds the largest 64-bit numbers up, past the end of their type.
        top = float(most := codec.bounds(self.type)[1])
        yield from (most if raw == top else raw for raw in self.invalid)
        yield from self.true_when or ()

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        quantity = {"scale", "sign", "offset", "add", "subtract", "negative_when"}
        scaled = bool(quantity & self.model_fields_set)
        if scaled + (self.bit is not None) + (self.true_when is not None) > 1:
            raise ValueError("it has two meanings; keep bit, or true_when, or a quantity's keys")
        bits = 1 if self.is_bit else 16 * len(self.addresses)
        if self.bit is not None and (self.bit >= bits or self.is_float):
            raise ValueError(
                f"this register has no bit {self.bit}; bits of an integer count from 0"
            )
        if any(pattern >> bits for pattern in self.invalid_bits):
            raise ValueError(f"invalid_bits has more than its {bits} bits; correct it or the type")
        if self.is_bit and len(self.parts) > 1:
            raise ValueError("single bits have no sum and no sign; correct the table")
        addresses = [at for part in self.parts for at in part.addresses]
        if len(set(addresses)) < len(addresses):
            raise ValueError("its registers overlap; give the first address of each, once")
        return self
