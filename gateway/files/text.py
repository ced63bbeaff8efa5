"""The one place where users' files are opened and decoded."""

import re
import stat
from pathlib import Path

from bs4 import UnicodeDammit

from gateway.errors import InputError

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
"""What XML cannot carry, and what would break or reorder a line on a terminal."""


def find_unprintable(text: str) -> str | None:
    found = _UNPRINTABLE.search(text)
    return found[0] if found else None


def file_version(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file does."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of a regular file of at most `limit` bytes."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is a folder, pipe or device; name a regular file")
        with path.open("rb") as file:
            data = file.read(min(path.stat().st_size, limit) + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path; check it") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB; shorten it")
    return data


def read_text(path: Path, limit: int) -> str:
    """A text file of at most `limit` bytes, with no byte-order mark and with \\n line ends."""
    try:
        return decode(read_bytes(path, limit))
    except UnicodeError as error:
        raise InputError(f"{path}: {error}; save it as UTF-8") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text in a file's bytes. A UnicodeError says where they are not text."""
    text = _decode_named(data, encoding) if encoding else _decode_unnamed(data)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UnicodeError(f"it is damaged or not a text file, as line {line} holds a zero byte")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_named(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise UnicodeError(f"line {line} is not {encoding} text") from None


def _decode_unnamed(data: bytes) -> str:
    """By its byte-order mark, or as UTF-8 or Western text. A short header tells no other apart."""
    return UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
