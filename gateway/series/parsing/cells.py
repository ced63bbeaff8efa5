"""The cells of a text file or a workbook, before anything is known of their meaning."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice, zip_longest

import numpy as np

from gateway.errors import InputError
from gateway.files.text import decode
from gateway.series.parsing.shapes import Rows
from gateway.series.parsing.stamps import is_stamp

MOST_BYTES = 256 * 2**20
MOST_ROWS = 3_000_000
MOST_COLUMNS = 2000
MOST_CELLS = 40_000_000
HEAD_ROWS = 500
CELL_END = "\0"

_CHUNK_ROWS = 2000
_HEAD_CHARACTERS = 500_000
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_ZIP, _OLD_WORKBOOK, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, NotImplementedError)


class Unreadable(InputError):
    """What is wrong inside a file, and the cure. The loader adds the file's name."""


@dataclass(frozen=True)
class Cells:
    """The text of one file or sheet, by column."""

    head: list[list[str]]
    columns: list[str]
    """Each column as one text, with CELL_END between cells: a tenth of the memory of a list."""
    lines: Rows
    """The line or the sheet row on which each row starts."""
    form: str
    sheet: str | None = None
    ends_in_line_end: bool = True


def read_cells(data: bytes, sheet: str | None, encoding: str | None) -> list[Cells]:
    """The cells of a text file, or of each visible sheet of a workbook."""
    try:
        data = _unpack(data)
        if data.startswith((_ZIP, _OLD_WORKBOOK)):
            return _read_workbook(data, sheet)
        return [_read_text(decode(data, encoding))]
    except UnicodeError as error:
        raise Unreadable(f"{error}; set `encoding` (--encoding), or save it as UTF-8") from None
    except _DAMAGE as error:
        raise Unreadable(f"it is damaged or locked ({error}); download or save it again") from None


def _unpack(data: bytes) -> bytes:
    """The one file inside a download that is packed."""
    if data.startswith(_GZIP):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        _check_unpacked(len(data))
    elif data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            if len(names) != 1:
                raise Unreadable(f"it is an archive of {len(names)} files; unpack it and name one")
            with archive.open(names[0]) as member:
                data = member.read(MOST_BYTES)
    return data


def _check_unpacked(size: int) -> None:
    if size > MOST_BYTES:
        raise Unreadable(f"it unpacks to more than {MOST_BYTES // 2**20} MiB; shorten it")


def check_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise Unreadable(
            f"it is past the limit of {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns or "
            f"{MOST_CELLS:,} cells; export a shorter span or fewer columns"
        )


def _collect(rows: Iterable[Sequence[str]]) -> tuple[list[list[str]], list[str], int]:
    """The first rows, every column, and the count of rows."""
    rows, count = iter(rows), 0
    head: list[list[str]] = []
    columns: list[list[str]] = []
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        width = max(len(columns), *map(len, chunk))
        check_size(count + len(chunk), width)
        head = head or [[cell.strip() for cell in row] for row in chunk[:HEAD_ROWS]]
        while len(columns) < width:
            columns.append([CELL_END * (count - 1)] if count else [])
        found = zip_longest(*chunk, fillvalue="")
        for parts, cells in zip_longest(columns, found, fillvalue=[""] * len(chunk)):
            parts.append(CELL_END.join(map(str.strip, cells)))
        count += len(chunk)
    return head, [CELL_END.join(parts) for parts in columns], count


def _read_text(text: str) -> Cells:
    if not text.strip():
        raise Unreadable("it is empty; export it again")
    if re.match(
        r'\s*(<[?!a-zA-Z][^\n]*?(xml|html|xmlns)|\{\s*"|\[\s*[\[{]|%PDF)', text[:999], re.I
    ):
        raise Unreadable("it holds JSON, XML, a web page or a PDF; export it as CSV or xlsx")
    check_size(text.count("\n"), 1)
    separator = _find_separator(text)
    starts = array("q")
    head, columns, _ = _collect(_split(text, separator, starts))
    form = f"separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Cells(head, columns, np.array(starts), form, ends_in_line_end=text.endswith("\n"))


def _find_separator(text: str) -> str:
    """The one that sets a time apart in the most rows."""
    if hint := re.match(r'"?sep=([^\w"\n])', text, re.I):
        return hint[1]
    lines = [line for line in text[:_HEAD_CHARACTERS].split("\n")[:HEAD_ROWS] if len(line) < 10**5]

    def score(separator: str) -> int:
        rows = (next(csv.reader([n], delimiter=separator, skipinitialspace=True)) for n in lines)
        return sum(len(row) > 1 and any(map(is_stamp, row[:30])) for row in rows)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Spaces also part a date from its time, so they are the last resort.
    spaces = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    if spaces > 10 * scores[best] and sum(best in line for line in lines) < spaces / 2:
        return " "
    return best if scores[best] else max(scores, key=text[:_HEAD_CHARACTERS].count)


def _split(text: str, separator: str, starts: "array[int]") -> Iterator[list[str]]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and any(_holds_rows(cell, separator) for cell in row):
                raise Unreadable(f'line {start} opens a quote (") and does not close it; remove it')
            starts.append(start)
            start = reader.line_num + 1
            yield row
    except csv.Error:
        raise Unreadable(
            f'line {start} has a cell of more than 128 KiB, or a quote (") that is not closed; '
            "correct that line"
        ) from None


def _holds_rows(cell: str, separator: str) -> bool:
    later_lines = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(parts) > 1 and any(map(is_stamp, parts)) for parts in later_lines)


def _read_workbook(data: bytes, sheet: str | None) -> list[Cells]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    if data.startswith(_ZIP):
        _check_extent(zipfile.ZipFile(io.BytesIO(data)))
    sheets = []
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [n for n in book.sheet_names if n.strip().lower() == sheet.strip().lower()]
            if not names:
                raise Unreadable(
                    f"it has no sheet {sheet!r}; set `sheet` (--sheet) to one of "
                    + ", ".join(map(repr, book.sheet_names))
                )
        for name in names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            head, columns, count = _collect([_as_text(cell) for cell in row] for row in rows)
            sheets.append(Cells(head, columns, np.arange(count) + 1, f"sheet {name!r}", name))
    except (CalamineError, ValueError, OverflowError) as error:
        raise Unreadable(f"it is not a readable workbook ({error}); save it again") from None
    return sheets


def _check_extent(archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full rectangle, so one far-off cell could take all the memory."""
    _check_unpacked(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml"):
            with archive.open(name) as member:
                content = member.read(MOST_BYTES)
            rows, last = 0, b""
            for cell in re.finditer(rb' r="([A-Z]{1,3})(\d{1,9})"[^<>]{0,99}(?<!/)>', content):
                rows, last = max(rows, int(cell[2])), max(last, cell[1].rjust(3, b"@"))
            check_size(rows, sum((letter - 64) * 26**n for n, letter in enumerate(last[::-1])))


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        # A fourth decimal shows that the point in 1.234 is no thousands mark.
        return f"{cell!r}0" if repr(cell)[-4:-3] == "." else repr(cell)
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell).replace(CELL_END, "")
