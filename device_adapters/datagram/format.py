"""The datagrams of a dump load, as docs/reference/datagrams.md describes them."""

import struct
import zlib
from dataclasses import astuple, dataclass
from enum import IntEnum, IntFlag

UNKNOWN_W = 0xFFFFFFFF
NUMBERS = 1 << 32

_PREFIX = b"DL\x01"  # the last byte is the format's version
_STATUS = 0x80
_REQUEST_BODY = struct.Struct(">BIIII")
_STATUS_BODY = struct.Struct(">BIIIIII")


class Kind(IntEnum):
    """What a request asks for."""

    QUERY = 1
    SET = 2
    RELEASE = 3


class Flag(IntFlag):
    """The state bits of a status."""

    DRIVEN = 1
    ASLEEP = 2
    FAULT = 4


@dataclass(frozen=True)
class Request:
    """A datagram from the gateway to the load."""

    kind: Kind
    request_id: int
    sequence: int = 0
    setpoint_w: int = 0
    revert_after_s: int = 0

    def encode(self) -> bytes:
        return _seal(_REQUEST_BODY.pack(*astuple(self)))

    @classmethod
    def decode(cls, datagram: bytes) -> "Request | None":
        fields = _unseal(datagram, _REQUEST_BODY)
        if fields is None or fields[0] not in tuple(Kind):
            return None
        return cls(Kind(fields[0]), *fields[1:])


@dataclass(frozen=True)
class Status:
    """A datagram from the load to the gateway."""

    request_id: int
    sequence: int
    """Of the last command that the load applied."""
    setpoint_w: int
    measured_w: int
    rated_w: int
    flags: int

    def encode(self) -> bytes:
        return _seal(_STATUS_BODY.pack(_STATUS, *astuple(self)))

    @classmethod
    def decode(cls, datagram: bytes) -> "Status | None":
        fields = _unseal(datagram, _STATUS_BODY)
        return cls(*fields[1:]) if fields is not None and fields[0] == _STATUS else None


def is_newer(sequence: int, than: int) -> bool:
    """Sequence numbers wrap, so the half of the circle that lies ahead counts as newer."""
    return 0 < (sequence - than) % NUMBERS < NUMBERS // 2


def to_watts(kw: float) -> int:
    return round(min(max(kw * 1000, 0), UNKNOWN_W - 1))


def _seal(body: bytes) -> bytes:
    return _PREFIX + body + zlib.crc32(_PREFIX + body).to_bytes(4)


def _unseal(datagram: bytes, layout: struct.Struct) -> tuple[int, ...] | None:
    body = datagram[len(_PREFIX) : -4]
    return layout.unpack(body) if len(body) == layout.size and _seal(body) == datagram else None
