"""The one place where users' files are opened and decoded."""

import codecs
import re
import stat
from pathlib import Path

from gateway.errors import InputError

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 65536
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
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: Path) -> str:
    """The text in a file's bytes. `path` is for messages."""
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path} starts as {encoding.upper()} but is damaged or cut short at byte "
                f"{error.start}; save it again as UTF-8"
            ) from None
        text = _decode_legacy(data)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is damaged or not a text file: line {line} holds a zero byte; remove it, or "
            "save the file as UTF-8 text"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero half of each ASCII character.
    even, odd = data[0:1024:2].count(0), data[1:1024:2].count(0)
    if max(even, odd) > len(data[:1024]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(data: bytes) -> str:
    """Digits and separators are the same in every code page, so only names depend on this."""
    sample = data[:_SAMPLE_BYTES]
    # A UTF-8 file with a stray byte from another editor is still UTF-8.
    lenient = sample.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", errors="replace"),
            data.decode("utf-8", errors="surrogateescape"),
        )
    # Accented Latin letters stand among plain ones. Other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{4}", sample):
        from chardet import detect

        lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        if encoding := detect(lines, include_encodings=_CODE_PAGES)["encoding"]:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")
