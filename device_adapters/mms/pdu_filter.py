"""Checks what a client sends before libiec61850 parses it.

Only well-formed messages pass. The library also crashes on a read past the end of an array, and
stores a write to a range of elements without asking any handler. Such a selection is turned into
that of a component which does not exist, so that the library refuses it in the usual way.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TypeAlias

from device_adapters.mms import ber
from device_adapters.mms.framing import DATA, LAST, SESSION_DATA, packets
from device_adapters.mms.small_pdus import AMPLE, SmallPdus

Arrays: TypeAlias = Mapping[bytes, int]

_CONNECT_REQUEST = 0xE0
_LONGEST_MESSAGE = 65_000
_DEEPEST = 24

_SESSION_CONNECT, _SESSION_FINISH = 0x0D, 0x09
_SESSION_USER_DATA = (0xC1, 0xC2)
_PATH_TO_MMS = (0x61, 0x30, 0xA0)
_PATH_TO_INITIATE = (0x31, 0xA2, *_PATH_TO_MMS, 0x60, 0xBE, 0x28, 0xA0, 0xA8)
_REQUEST, _CANCEL, _CONCLUDE = 0xA0, 0x85, 0x8B
_PDU_SIZE = 0x80
_READ, _WRITE = 0xA4, 0xA5
_VARIABLES, _READ_TARGET = 0xA0, 0xA1
_COMPONENT, _INDEX, _RANGE = 0x81, 0x82, 0xA3
_DATA_SET_OF_BLOCK = re.compile(rb"(\w+/LLN0\$)(?:RP\$u|BR\$b)rcb([A-Za-z]+)\d\d\$DatSet")
_CONTROL = re.compile(rb"(\w+/\w+)\$CO\$(\w+)\$(Oper|SBOw|Cancel)")

_Span = tuple[int, int, int]


class PduFilter:
    """The check on one connection's incoming messages."""

    def __init__(self) -> None:
        self.associated = False
        self.restates_data_sets = False
        """Whether the last request writes `DatSet`, and only with the value that it has."""
        self.request = b""
        """The last whole request."""
        self.controls: set[tuple[str, str]] = set()
        """What the last request operates, selects or cancels, as `BESSDER/X.Y` and `Oper`."""
        self._connected = False
        self._small_pdus: SmallPdus | None = None
        self._message = b""

    def check(self, packet: bytes, arrays: Arrays) -> list[bytes]:
        """The packets to pass on. Raises ValueError if the connection is to be closed."""
        if not self._connected:
            if packet[5] != _CONNECT_REQUEST or packet[4] != len(packet) - 5:
                raise ValueError("no connection request")
            self._connected = True
            return [packet]
        if packet[4:6] != bytes((2, DATA)):
            raise ValueError("disconnected")
        self._message += packet[7:]
        if len(self._message) > _LONGEST_MESSAGE:
            raise ValueError("a message is too long")
        if not packet[6] & LAST:
            return []
        message, self._message, self.controls = self._message, b"", set()
        if not self.associated:
            initiate = _check_session(message, _SESSION_CONNECT, _PATH_TO_INITIATE)
            message = self._widened(message, *initiate)
            self.associated = True
        elif message.startswith(SESSION_DATA):
            self.request = message = _check_request(message, arrays)
            self.restates_data_sets = b"DatSet" in message and _restates_data_sets(message)
            self.controls = _controls(message) if b"$CO$" in message else set()
        else:
            _check_session(message, _SESSION_FINISH, _PATH_TO_MMS)
        return packets(message)

    def outgoing(self, data: bytes) -> bytes:
        """What the library has sent, as this client can take it."""
        return self._small_pdus.fit(data) if self._small_pdus else data

    def _widened(self, message: bytes, start: int, end: int) -> bytes:
        for tag, low, high in ber.elements(message, start, end):
            if (
                tag == _PDU_SIZE
                and 128 <= (size := int.from_bytes(message[low:high], signed=True)) < AMPLE
            ):
                self._small_pdus = SmallPdus(size)
                return message[:low] + AMPLE.to_bytes(high - low) + message[high:]
        return message


def _check_session(message: bytes, kind: int, path: tuple[int, ...]) -> tuple[int, int]:
    units = _parameters(message, 0, len(message))
    if [code for code, _, _ in units] != [kind]:
        raise ValueError("the association is aborted or out of order")
    data = [each for each in _parameters(message, *units[0][1:]) if each[0] in _SESSION_USER_DATA]
    if len(data) != 1:
        raise ValueError("no user data")
    _check_nesting(message, *data[0][1:], 0)
    return _descend(message, *data[0][1:], path)


def _parameters(message: bytes, start: int, end: int) -> list[_Span]:
    """The session layer has its own form of length."""
    found = []
    while start + 2 <= end:
        code, size = message[start : start + 2]
        start += 2
        if size == 0xFF:
            size = int.from_bytes(message[start : start + 2])
            start += 2
        found.append((code, start, start + size))
        start += size
    if start != end:
        raise ValueError("a session parameter runs past its end")
    return found


def _check_nesting(message: bytes, start: int, end: int, depth: int) -> None:
    if depth > _DEEPEST:
        raise ValueError("a message is nested too deeply")
    for tag, inner, inner_end in ber.elements(message, start, end):
        if tag & 0x20 and not (tag == ber.ARRAY and ber.is_packed(message[inner:inner_end])):
            _check_nesting(message, inner, inner_end, depth + 1)


def _descend(message: bytes, start: int, end: int, path: tuple[int, ...]) -> tuple[int, int]:
    """Follow tags that each come once and last, so that no parser can find another way."""
    for wanted in path:
        found = list(ber.elements(message, start, end))
        tags = [tag for tag, _, _ in found]
        if tags[-1:] != [wanted] or tags.count(wanted) != 1:
            raise ValueError("a message has an unexpected form")
        _, start, end = found[-1]
    return start, end


def _check_request(message: bytes, arrays: Arrays) -> bytes:
    _check_nesting(message, len(SESSION_DATA), len(message), 0)
    span = _descend(message, len(SESSION_DATA), len(message), _PATH_TO_MMS)
    [(kind, start, end)] = ber.elements(message, *span)
    if kind in (_CANCEL, _CONCLUDE):
        return message
    if kind != _REQUEST:
        raise ValueError("not a request")
    (number, _, _), (service, start, end) = ber.elements(message, start, end)
    if number != 0x02:
        raise ValueError("a request has no number")
    if service not in (_READ, _WRITE):
        return message
    if service == _READ:
        start, end = _descend(message, start, end, (_READ_TARGET,))
    parts = list(ber.elements(message, start, end))
    if len(parts) != (1 if service == _READ else 2):
        raise ValueError("a request has an unexpected form")
    if parts[0][0] == _VARIABLES:  # and not a data set, which has no parts to select
        for _, start, end in ber.elements(message, *parts[0][1:]):
            message = _check_variable(message, start, end, arrays if service == _READ else {})
    return message


def _check_variable(message: bytes, start: int, end: int, arrays: Arrays) -> bytes:
    """Let through one element, one component, or a range that lies inside one of `arrays`."""
    name, *selections = ber.elements(message, start, end)
    if not selections:
        return message
    [(_, start, end)] = selections
    [(kind, *content)] = ber.elements(message, start, end)
    if kind & 0x1F == 0x1F:
        raise ValueError("an unknown selection")
    if kind in (_COMPONENT, _INDEX):
        return message
    if kind == _RANGE:
        first, count = (
            int.from_bytes(message[low:high], signed=True)
            for _, low, high in ber.elements(message, *content)
        )
        if first >= 0 and 0 < count <= arrays.get(_name(message, name), 0) - first:
            return message
    return message[:start] + bytes((_COMPONENT,)) + message[start + 1 :]


def _name(message: bytes, name: _Span) -> bytes:
    [(_, *scoped)] = ber.elements(message, *name[1:])
    return b"/".join(message[low:high] for _, low, high in ber.elements(message, *scoped))


def _writes(message: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """The name, tag and content of each value. Raises ValueError unless it writes whole ones."""
    span = _descend(message, len(SESSION_DATA), len(message), (*_PATH_TO_MMS, _REQUEST, _WRITE))
    variables, values = (ber.elements(message, *part[1:]) for part in ber.elements(message, *span))
    for variable, (tag, start, end) in zip(variables, values, strict=True):
        [name] = ber.elements(message, *variable[1:])
        yield _name(message, name), tag, message[start:end]


def _controls(message: bytes) -> set[tuple[str, str]]:
    found = set()
    with suppress(ValueError):
        for name, _, _ in _writes(message):
            if match := _CONTROL.fullmatch(name):
                found.add((b".".join(match.group(1, 2)).decode(), match[3].decode()))
    return found


def _restates_data_sets(message: bytes) -> bool:
    """Many clients write a block's `DatSet` as they enable it."""
    try:
        for name, tag, content in _writes(message):
            if b"DatSet" in name:
                own = _DATA_SET_OF_BLOCK.fullmatch(name)
                if not own or (tag, content) != (ber.VISIBLE, own[1] + own[2]):
                    return False
    except ValueError:
        return False
    return True
