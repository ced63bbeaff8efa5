"""The transport's packets (TPKT and COTP), which carry a message in fragments."""

DATA, LAST = 0xF0, 0x80
SESSION_DATA = b"\x01\x00\x01\x00"
"""What each message begins with, once the association stands."""


def packets(message: bytes, longest: int = 8000) -> list[bytes]:
    """With at most `longest` bytes of the message in each."""
    found = []
    for start in range(0, len(message), longest):
        part = message[start : start + longest]
        last = LAST if start + longest >= len(message) else 0
        found.append(b"\x03\x00" + (len(part) + 7).to_bytes(2) + bytes((2, DATA, last)) + part)
    return found
