"""Fits what libiec61850 sends to a client that negotiated small MMS messages.

The library silently drops a report if one member is larger than a message, as a schedule often is.
So it is told that the client takes large ones, and they are cut to size here.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from device_adapters.mms import ber
from device_adapters.mms.framing import LAST, SESSION_DATA, packets

AMPLE = 0x7FFF
"""Larger than any member. It takes two bytes, as the sizes that it stands in for do."""

_RESPONSE, _ERROR, _UNCONFIRMED, _NAME_LIST = 0xA1, 0xA2, 0xA3, 0xA1
_TOO_LARGE = b"\xa2\x05\xa0\x03\x83\x01\x00"  # the error class `resource`
_UNSUPPORTED = b"\x80\x01\x09"  # in place of a value: object-access-unsupported
_REPORT = b"\xa1\x05\x80\x03RPT"
_SEGMENTED = 0x40  # in the last byte of OptFlds
_LEAST_FRAGMENT = 125
_HEADER_BYTES, _ENTRY_BYTES, _FRAME_BYTES = 300, 17, 24


class SmallPdus:
    """One connection's outgoing messages, each made at most `size` bytes."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._unread = b""
        self._fragments: list[bytes] = []
        self._is_associated = False
        self._segment = 0

    def fit(self, data: bytes) -> bytes:
        """From the library's packets to the client's."""
        data, fitted = self._unread + data, list[bytes]()
        while len(data) >= 4 and len(data) >= (end := int.from_bytes(data[2:4])):
            packet, data = data[:end], data[end:]
            self._fragments.append(packet[7:])
            if packet[6] & LAST:
                fragments, self._fragments = self._fragments, []
                longest = (
                    len(fragments[0])
                    if len(fragments) > 1
                    else max(len(fragments[0]), _LEAST_FRAGMENT)
                )
                for message in self._messages(b"".join(fragments)):
                    fitted += packets(message, longest)
        self._unread = data
        return b"".join(fitted)

    def _messages(self, message: bytes) -> list[bytes]:
        if not self._is_associated:
            self._is_associated = True
            told, agreed = (b"\x80\x02" + size.to_bytes(2) for size in (AMPLE, self._size))
            return [message.replace(told, agreed)]
        if not message.startswith(SESSION_DATA):
            return [message]
        [values] = _members(message[len(SESSION_DATA) :])
        context, value = _members(values)
        return [
            SESSION_DATA + _nested(context + ber.element(0xA0, pdu), 0x61, 0x30)
            for pdu in self._pdus(*_members(value))
        ]

    def _pdus(self, pdu: bytes) -> list[bytes]:
        if pdu[0] == _UNCONFIRMED:
            name, results = _members(*_members(pdu))
            return list(self._segments(_members(results))) if name == _REPORT else [pdu]
        if len(pdu) <= self._size or pdu[0] != _RESPONSE:
            return [pdu]
        number, service = _members(pdu)
        if service[0] != _NAME_LIST:
            return [ber.element(_ERROR, b"\x80" + number[1:] + _TOO_LARGE)]
        names = _members(_members(service)[0])
        count = np.searchsorted(np.cumsum([*map(len, names)]), self._size - _FRAME_BYTES, "right")
        page = ber.element(0xA0, b"".join(names[:count])) + b"\x81\x01\xff"  # more follow
        return [ber.element(_RESPONSE, number + ber.element(_NAME_LIST, page))]

    def _segments(self, items: list[bytes]) -> Iterator[bytes]:
        """A report, or one of the library's own segments of it, as segments that fit."""
        name, options = items[:2]
        at = next(place for place in range(2, len(items)) if items[place][0] == ber.BITS)
        fields, inclusion, rest = items[2:at], items[at], items[at + 1 :]
        if (
            not (was_segmented := options[-1] & _SEGMENTED)
            and len(whole := _report(items)) <= self._size
        ):
            yield whole
            return
        number, goes_on = map(ber.decode, fields[-2:]) if was_segmented else (0, False)
        self._segment = self._segment if number else 0
        head = [name, options[:-1] + bytes([options[-1] | _SEGMENTED])]
        head += fields[:-2] if was_segmented else fields
        flags = ber.decode(inclusion)
        places = ber.set_bits(flags)
        room = self._size - _FRAME_BYTES - sum(map(len, head)) - len(inclusion) - 8
        # A member has its value, and before and after that perhaps a reference and a reason.
        rows = [self._shortened(rest[n :: len(places)], room) for n in range(len(places))]
        while rows:
            sizes = np.cumsum([sum(map(len, row)) for row in rows])
            count = max(int(np.searchsorted(sizes, room, "right")), 1)
            bits = np.packbits(np.isin(np.arange(8 * len(flags)), places[:count])).tobytes()
            marks = ber.unsigned(self._segment), ber.boolean(goes_on or count < len(rows))
            columns = (item for column in zip(*rows[:count], strict=True) for item in column)
            yield _report([*head, *marks, inclusion[: -len(bits)] + bits, *columns])
            self._segment, rows, places = self._segment + 1, rows[count:], places[count:]

    def _shortened(self, row: list[bytes], room: int) -> list[bytes]:
        """A schedule that does not fit keeps its first entries, and anything else is an error."""
        if (excess := sum(map(len, row)) - room) <= 0:
            return row
        value, short = max(row, key=len), _UNSUPPORTED
        parts = _members(value) if value[0] == ber.STRUCTURE else []
        entries = (self._size - _HEADER_BYTES) // _ENTRY_BYTES
        if entries > 0 and [part[0] for part in parts] == [ber.UNSIGNED, ber.ARRAY, ber.ARRAY]:
            count = ber.unsigned(min(ber.decode(parts[0]), entries))
            arrays = (ber.element(ber.ARRAY, b"".join(_members(a)[:entries])) for a in parts[1:])
            cut = ber.element(ber.STRUCTURE, count + b"".join(arrays))
            short = cut if len(value) - len(cut) >= excess else short
        return [short if item is value else item for item in row]


def _members(element: bytes) -> list[bytes]:
    """Each with its tag and length."""
    [(_, start, end)] = ber.elements(element, 0, len(element))
    ends = [start, *(stop for _, _, stop in ber.elements(element, start, end))]
    return [element[low:high] for low, high in pairwise(ends)]


def _nested(content: bytes, *tags: int) -> bytes:
    for tag in reversed(tags):
        content = ber.element(tag, content)
    return content


def _report(items: list[bytes]) -> bytes:
    return _nested(_REPORT + ber.element(0xA0, b"".join(items)), _UNCONFIRMED, 0xA0)
