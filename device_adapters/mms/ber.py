"""MMS values in their wire form (BER), in which they cross into and out of libiec61850.

One call then moves a whole array, and two values are equal if their bytes are.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

ARRAY, STRUCTURE = 0xA1, 0xA2
BOOLEAN, BITS, INTEGER, UNSIGNED, FLOAT = 0x83, 0x84, 0x85, 0x86, 0x87
OCTETS, VISIBLE, UNICODE, TIME = 0x89, 0x8A, 0x90, 0x91

LARGEST_FLOAT = float(np.finfo(np.float32).max)
_FLOAT_HEAD, _TIME_HEAD = b"\x87\x05\x08", b"\x91\x08"
_FLOATS = np.dtype([("head", "S3"), ("value", ">f4")])
_TIMES = np.dtype([("head", "S2"), ("value", ">u8")])
_TICKS = 2**24
_LAST_SECOND = 2**32 - 1
_TIME_QUALITY = 10  # accurate to 2⁻¹⁰ s
_LONGEST_TEXT = 255


def element(tag: int, content: bytes) -> bytes:
    size = len(content)
    return (bytes((tag, size)) if size < 128 else struct.pack(">BBH", tag, 0x82, size)) + content


def elements(data: bytes, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The tag, start and end of the content of each element. Raises ValueError on bad framing."""
    while start < end:
        tag = data[start]
        start += 2 if tag & 0x1F == 0x1F else 1  # the file services have tags of two bytes
        if start >= end or (tag & 0x1F == 0x1F and not 0x1F <= data[start - 1] < 0x80):
            raise ValueError("an element has no length")
        size = data[start]
        start += 1
        if size > 0x7F:
            width = size & 0x7F
            if not 1 <= width <= 4:
                raise ValueError("an element has no definite length")
            size = int.from_bytes(data[start : start + width])
            start += width
        if start + size > end:
            raise ValueError("an element runs past its end")
        yield tag, start, start + size
        start += size


def boolean(value: bool) -> bytes:
    return bytes((BOOLEAN, 1, value))


def bits(value: bytes, count: int) -> bytes:
    return element(BITS, bytes((-count % 8,)) + value)


def integer(value: int, tag: int = INTEGER) -> bytes:
    value = int(value)
    size = (value if value >= 0 else ~value).bit_length() // 8 + 1
    return element(tag, value.to_bytes(size, signed=True))


def unsigned(value: int) -> bytes:
    return integer(value, UNSIGNED)


def real(value: float) -> bytes:
    return _FLOAT_HEAD + struct.pack(">f", min(max(value, -LARGEST_FLOAT), LARGEST_FLOAT))


def visible(text: str) -> bytes:
    """Printable ASCII. Other characters are escaped as in Python, and `unescape` undoes that."""
    text = text[:_LONGEST_TEXT]
    while len(escaped := text.encode("unicode_escape")) > _LONGEST_TEXT:
        text = text[:-1]
    return element(VISIBLE, escaped)


def unescape(text: str) -> str:
    return text.encode("ascii", "replace").decode("unicode_escape", "replace")


def unicode(text: str) -> bytes:
    cut = text.replace("\0", "").encode(errors="replace")[:_LONGEST_TEXT]
    return element(UNICODE, cut.decode(errors="ignore").encode())


def time(seconds: float) -> bytes:
    ticks = round(min(max(seconds, 0), _LAST_SECOND) * _TICKS)
    return _TIME_HEAD + (ticks << 8 | _TIME_QUALITY).to_bytes(8)


def reals(values: ArrayLike, length: int) -> bytes:
    """An array of this length, padded with zeros."""
    given = np.asarray(values)
    packed = np.zeros(length, _FLOATS)
    packed["head"] = _FLOAT_HEAD
    with np.errstate(over="ignore"):
        packed["value"][: len(given)] = given
    return element(ARRAY, packed.tobytes())


def times(seconds: ArrayLike, length: int) -> bytes:
    """An array of this length, padded with the start of 1970."""
    given = np.clip(np.asarray(seconds, dtype=float), 0, _LAST_SECOND)
    packed = np.zeros(length, _TIMES)
    packed["head"] = _TIME_HEAD
    packed["value"][: len(given)] = np.rint(given * _TICKS).astype(np.uint64) << 8 | _TIME_QUALITY
    return element(ARRAY, packed.tobytes())


def decode(data: bytes) -> Any:
    """A value as Python has it: times in Unix seconds, and arrays of floats or times as arrays.

    A structure is a list, a bit string is bytes, and any other type is None.
    """
    return _decode(data, *next(elements(data, 0, len(data))))


def _decode(data: bytes, tag: int, start: int, end: int) -> Any:
    content = data[start:end]
    if tag == FLOAT and len(content) in (5, 9):
        return struct.unpack(">f" if len(content) == 5 else ">d", content[1:])[0]
    if tag == ARRAY and (packed := _decode_packed(content)) is not None:
        return packed
    if tag in (ARRAY, STRUCTURE):
        return [_decode(data, *member) for member in elements(data, start, end)]
    if tag in (INTEGER, UNSIGNED):
        return int.from_bytes(content, signed=tag == INTEGER)
    if tag == TIME:
        return round(int.from_bytes(content[:7]) / _TICKS, 6)
    if tag == BOOLEAN:
        return any(content)
    if tag == BITS:
        return content[1:]
    if tag in (VISIBLE, UNICODE):
        return content.decode(errors="replace")
    return None


def set_bits(value: bytes) -> list[int]:
    """The places of the bits that are set in a bit string."""
    digits = f"{int.from_bytes(value):0{8 * len(value)}b}"
    return [place for place, digit in enumerate(digits) if digit == "1"]


def sole(value: Any) -> Any:
    """What a structure of one member holds, however deep."""
    while isinstance(value, list):
        [value] = value
    return value


def shortest(value: float) -> float:
    """0.1, and not the 0.10000000149 that a 32-bit float holds."""
    return float(f"{value:.7g}")


def is_packed(content: bytes) -> bool:
    """Whether this is nothing but 32-bit floats, or nothing but times."""
    return _repeats(content, _FLOAT_HEAD, _FLOATS) or _repeats(content, _TIME_HEAD, _TIMES)


def _repeats(content: bytes, head: bytes, layout: np.dtype[Any]) -> bool:
    count, rest = divmod(len(content), layout.itemsize)
    if rest or content[: len(head)] != head:
        return False
    for place, byte in enumerate(head):
        if content[place :: layout.itemsize].count(byte) != count:
            return False
    return True


def _decode_packed(content: bytes) -> NDArray[np.float64] | None:
    if _repeats(content, _FLOAT_HEAD, _FLOATS):
        with np.errstate(invalid="ignore"):
            return np.frombuffer(content, _FLOATS)["value"].astype(float)
    if _repeats(content, _TIME_HEAD, _TIMES):
        ticks = np.frombuffer(content, _TIMES)["value"] >> 8
        seconds: NDArray[np.float64] = ticks // _TICKS + np.round(ticks % _TICKS / _TICKS, 6)
        return seconds
    return None
