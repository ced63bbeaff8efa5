"""A TOML file that can say where each of its keys is."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from gateway.errors import InputError
from gateway.files.text import read_text

Key: TypeAlias = tuple[str | int, ...]

_LARGEST_BYTES = 4 * 2**20
_LARGEST_NUMBER = 1e9
_DEEPEST = 8
_PART = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HEADER = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})\s*\]")
_ASSIGNMENT = re.compile(rf"\s*({_DOTTED})\s*=")
_HINTS = (
    (r"[“”„‘’]", 'use straight quotes (")'),
    (r"[\u00a0\u2007\u202f\u200b]", "it holds an invisible special space; type it again"),
    (r"=\s*[−–]", "use a plain minus sign (-)"),
    (r"=\s*-?\d+,\d", "write decimals with a point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r'"[^"]*\\[^"]*"', "write a path with / or between single quotes"),
    (r"""=\s*[^\s"'\[{]*[A-Za-z%]""", 'put text and durations in quotes, as in "15min"'),
)


def show_key(key: Key) -> str:
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in key).lstrip(".")


def _split(dotted: str) -> Key:
    return tuple(part.strip("\"'") for part in re.findall(_PART, dotted))


class Document:
    """A parsed TOML file with its `--set` overrides, and the line of each key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, _LARGEST_BYTES)
        self._overridden: list[Key] = []
        try:
            self.table: dict[str, Any] = tomllib.loads(self._text)
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be a site file") from None
        except ValueError as error:
            raise self._syntax_error(str(error)) from None
        self._check_sizes(self.table, ())

    def override(self, assignment: str) -> None:
        """Apply one `--set KEY=VALUE`. An empty value removes the key."""
        found = re.fullmatch(rf"\s*({_DOTTED})\s*=(.*)", assignment, re.DOTALL)
        if not found:
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in grid.islanded=true")
        key, text = _split(found[1]), found[2].strip()
        table: Any = self.table
        for part in key[:-1]:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {assignment}: {part} is not a table; set it as a whole")
        self._overridden.append(key)
        if not text:
            if table.pop(key[-1], None) is None:
                raise InputError(f"--set {assignment}: {self.path} has no such key to remove")
            return
        try:
            table[key[-1]] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            table[key[-1]] = text
        self._check_sizes(table[key[-1]], key)

    @property
    def ends_line(self) -> bool:
        return self._text.endswith("\n")

    def lacks_end_of(self, earlier: "Document") -> bool:
        """Whether it may be only the first part of a file like that one."""
        own, last = (one._text.rstrip().rpartition("\n")[2] for one in (self, earlier))
        if last.startswith("#") and own == last:
            return False
        keys = [key for key, _ in earlier._keys()]
        has_last_key = not keys or any(key == keys[-1] for key, _ in self._keys())
        return not has_last_key or self.stops_within_line_of(earlier)

    def stops_within_line_of(self, earlier: "Document") -> bool:
        last, lines = self._text.rpartition("\n")[2], earlier._text.splitlines()
        return bool(last.strip()) and last not in lines and any(x.startswith(last) for x in lines)

    def is_overridden(self, key: Key) -> bool:
        return any(key[: len(changed)] == changed for changed in self._overridden)

    def place(self, key: Key) -> str:
        if self.is_overridden(key):
            return f"--set {show_key(key)}"
        matches = (found for found in self._keys() if key[: len(found[0])] == found[0])
        _, line = max(matches, key=lambda found: len(found[0]), default=((), 0))
        where = f"{self.path}, line {line}" if line else str(self.path)
        return f"{where}: {show_key(key)}" if key else where

    def error(self, key: Key, problem: str) -> InputError:
        return InputError(f"{self.place(key)}: {problem}")

    def _keys(self) -> Iterator[tuple[Key, int]]:
        """The keys that start a line, and the entries of arrays of tables."""
        table: Key = ()
        last: Key = ()
        counts: dict[Key, int] = {}
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := _HEADER.match(line):
                table = _split(header[2])
                if header[1] == "[[":
                    counts[table] = counts.get(table, -1) + 1
                    table = (*table, counts[table])
                yield table, number
            elif assignment := _ASSIGNMENT.match(line):
                last = (*table, *_split(assignment[1]))
                yield last, number
            if not header:
                for _ in range(line.partition("#")[0].count("{")):
                    counts[last] = counts.get(last, -1) + 1
                    yield (*last, counts[last]), number

    def _syntax_error(self, message: str) -> InputError:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
        if not found:
            return InputError(f"{self.path}: not valid TOML: {message[:200]}; correct the file")
        line = self._text.split("\n")[int(found[2]) - 1][:200]
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        twice = "twice" in found[1] or "overwrite" in found[1]
        cure = "it is given twice; remove one" if twice else next(hints, "correct that line")
        return InputError(
            f"{self.path}, line {found[2]}: not valid TOML ({found[1]}) in {line.strip()!r}; {cure}"
        )

    def _check_sizes(self, value: object, key: Key) -> None:
        if len(key) > _DEEPEST:
            raise self.error(key, "is nested too deeply; see docs/reference/site-file.md")
        if isinstance(value, dict | list):
            for part, item in value.items() if isinstance(value, dict) else enumerate(value):
                self._check_sizes(item, (*key, part))
        elif isinstance(value, int | float) and not abs(value) <= _LARGEST_NUMBER:
            raise self.error(
                key,
                f"must be a number within ±{_LARGEST_NUMBER:g}; for no limit, leave the key out",
            )
