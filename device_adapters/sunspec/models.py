"""SunSpec's points, laid out from pysunspec2's model definitions."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.resources import files
from typing import Any

from device_adapters.modbus import codec
from device_adapters.modbus.codec import NumberType, Words

MARKER = (0x5375, 0x6E53)  # "SunS"
END = 0xFFFF
COMMON = 1
INVERTERS = (701, 103, 102, 101, 113, 112, 111)
METERS = (203, 204, 202, 201, 213, 214, 212, 211)

_MPPT = 160
_MOST_MPPT_MODULES = 16
_LARGEST_EXPONENT = 10
_NUMBER_TYPES: dict[str, NumberType] = {
    "int16": "int16",
    "sunssf": "int16",
    "pad": "int16",
    "uint16": "uint16",
    "count": "uint16",
    "enum16": "uint16",
    "bitfield16": "uint16",
    "acc16": "uint16",
    "int32": "int32",
    "uint32": "uint32",
    "enum32": "uint32",
    "bitfield32": "uint32",
    "acc32": "uint32",
    "int64": "int64",
    "uint64": "uint64",
    "acc64": "uint64",
    "float32": "float32",
    "float64": "float64",
}


@dataclass(frozen=True)
class Point:
    """One named value in a model."""

    name: str
    offset: int
    """From the model's id register."""
    size: int
    type: str
    scale_factor: str | None
    writable: bool
    symbols: Mapping[str, int]

    @property
    def end(self) -> int:
        return self.offset + self.size

    @cached_property
    def not_implemented(self) -> Words:
        if self.type == "string" or self.type.startswith("acc"):
            return (0,) * self.size
        kind = _NUMBER_TYPES[self.type]
        if kind.startswith("float"):
            return codec.encode(math.nan, kind)
        low, high = codec.bounds(kind)
        return codec.encode(low or high, kind)

    def decode(self, words: Words) -> float | None:
        if words == self.not_implemented:
            return None
        number = codec.decode(words, _NUMBER_TYPES[self.type])
        if not math.isfinite(number) or (self.type == "sunssf" and abs(number) > _LARGEST_EXPONENT):
            return None
        return number

    def encode(self, number: float) -> Words:
        """Saturates one short of the value that means "not implemented"."""
        kind = _NUMBER_TYPES[self.type]
        low, high = codec.bounds(kind)
        return codec.encode(max(number, low + 1) if low else min(number, high - 1), kind)


def _definition(model_id: int) -> Any:
    # Not pysunspec2's own loader, which looks in the working directory first.
    file = files("sunspec2") / "models" / "json" / f"model_{model_id}.json"
    return json.loads(file.read_bytes())["group"] if file.is_file() else None


def label(model_id: int) -> str:
    definition = _definition(model_id)
    return str(definition.get("label", definition["name"])) if definition else "vendor's own"


@cache
def layout(model_id: int) -> Mapping[str, Point]:
    """A model's points by name. A group's are named `group.point`, or `module0.point` in 160."""
    definition = _definition(model_id)
    groups = [("", definition)]
    for group in definition.get("groups", ()):
        if model_id == _MPPT:
            groups += [(f"module{n}.", group) for n in range(_MOST_MPPT_MODULES)]
        else:
            groups.append((f"{group['name']}.", group))
    points: dict[str, Point] = {}
    offset = 0
    for prefix, group in groups:
        for entry in group["points"]:
            name = prefix + entry["name"]
            symbols = {symbol["name"]: symbol["value"] for symbol in entry.get("symbols", ())}
            writable = entry.get("access") == "RW"
            points[name] = Point(
                name, offset, entry["size"], entry["type"], entry.get("sf"), writable, symbols
            )
            offset += entry["size"]
    return points


@dataclass(frozen=True)
class Snapshot:
    """Some points of one model, as they were read."""

    model_id: int
    address: int
    words: Mapping[str, Words] = field(default_factory=dict)

    def point(self, name: str) -> Point:
        return layout(self.model_id)[name]

    def raw(self, name: str) -> float | None:
        """None if the point was not read, or is not implemented."""
        return self.point(name).decode(self.words[name]) if name in self.words else None

    def scale(self, name: str) -> float | None:
        factor = self.point(name).scale_factor
        exponent = 0 if factor is None else self.raw(factor)
        return None if exponent is None else float(10.0**exponent)

    def value(self, name: str) -> float | None:
        raw = self.raw(name)
        if raw is None or (scale := self.scale(name)) is None:
            return None
        return raw * scale

    def symbol(self, name: str) -> str | None:
        if (raw := self.raw(name)) is None:
            return None
        return next((key for key, code in self.point(name).symbols.items() if code == raw), None)

    def text(self, name: str) -> str:
        data = b"".join(word.to_bytes(2) for word in self.words.get(name, ()))
        text = data.split(b"\0")[0].decode(errors="ignore")
        return "".join(filter(str.isprintable, text)).strip()
