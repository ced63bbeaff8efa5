"""Numbers in 16-bit registers."""

import math
import struct
from collections.abc import Sequence
from functools import cache
from typing import Literal

Words = tuple[int, ...]
Table = Literal["holding", "input", "coil", "discrete"]
NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
MOST_PER_READ = 125

_FORMATS: dict[NumberType, str] = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
_FLOAT32_MAX = 3.4028234e38


@cache
def size(kind: NumberType) -> int:
    return struct.calcsize(_FORMATS[kind]) // 2


@cache
def bounds(kind: NumberType) -> tuple[float, float]:
    if kind.startswith("float"):
        return -_FLOAT32_MAX, _FLOAT32_MAX
    count = 1 << 16 * size(kind)
    return (0, count - 1) if kind.startswith("u") else (-count // 2, count // 2 - 1)


def decode(words: Sequence[int], kind: NumberType) -> float:
    """The high word comes first."""
    value: float = struct.unpack(_FORMATS[kind], struct.pack(f">{len(words)}H", *words))[0]
    return value


def encode(value: float, kind: NumberType) -> Words:
    """The nearest number that the type holds: it saturates, and never wraps to the other sign."""
    if not math.isnan(value):
        low, high = bounds(kind)
        value = min(max(value, low), high)
    packed = struct.pack(_FORMATS[kind], value if kind.startswith("float") else round(value))
    return struct.unpack(f">{size(kind)}H", packed)
