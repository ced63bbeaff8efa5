"""A TOML file that can say where each of its keys is."""

import re
import tomllib
from pathlib import Path
from typing import Any

from device_adapters.toml_places import (
    DOTTED,
    Key,
    key_lines,
    place,
    show_key,
    split_key,
    syntax_problem,
)
from gateway.errors import InputError
from gateway.files.text import read_text

_LARGEST_BYTES = 4 * 2**20
_LARGEST_NUMBER = 1e9
_DEEPEST = 8


def _split(assignment: str) -> tuple[Key, str]:
    found = re.fullmatch(rf"\s*({DOTTED})\s*=(.*)", assignment, re.DOTALL)
    if not found:
        raise InputError(f"--set {assignment}: write KEY=VALUE, as in grid.islanded=true")
    return split_key(found[1]), found[2].strip()


def assigned_key(assignment: str) -> Key:
    """The key of one `--set KEY=VALUE`."""
    return _split(assignment)[0]


def _holds(table: object, key: Key) -> bool:
    """Whether the table gives this key, or a list or plain value in place of what is above it."""
    if not key or not isinstance(table, dict):
        return True
    return key[0] in table and _holds(table[key[0]], key[1:])


class Document:
    """A parsed TOML file with its `--set` overrides, and the line of each key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, _LARGEST_BYTES)
        self._overridden: list[Key] = []
        self._heirs: dict[Key, tuple[Key, dict[str, Any]]] = {}
        try:
            self.table: dict[str, Any] = tomllib.loads(self._text)
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be a site file") from None
        except ValueError as error:
            raise InputError(syntax_problem(path, self._text, str(error))) from None
        self._check_sizes(self.table, ())

    def override(self, assignment: str) -> None:
        """Apply one `--set KEY=VALUE`. An empty value removes the key."""
        key, text = _split(assignment)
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

    def inherit(self, device: Key, common: Key, own: dict[str, Any]) -> None:
        """Note that a device's keys, but for its `own`, are written in another table."""
        self._heirs[device] = common, own

    @property
    def ends_line(self) -> bool:
        return self._text.endswith("\n")

    def lacks_end_of(self, earlier: "Document") -> bool:
        """Whether it may be only the first part of a file like that one."""
        own, last = (one._text.rstrip().rpartition("\n")[2] for one in (self, earlier))
        if last.startswith("#") and own == last:
            return False
        keys = [key for key, _ in key_lines(earlier._text)]
        has_last_key = not keys or any(key == keys[-1] for key, _ in key_lines(self._text))
        return not has_last_key or self.stops_within_line_of(earlier)

    def stops_within_line_of(self, earlier: "Document") -> bool:
        last, lines = self._text.rpartition("\n")[2], earlier._text.splitlines()
        return bool(last.strip()) and last not in lines and any(x.startswith(last) for x in lines)

    def is_overridden(self, key: Key) -> bool:
        return self._is_set(self._as_written(key))

    def place(self, key: Key) -> str:
        written = self._as_written(key)
        heir = f" (for {key[1]})" if written != key else ""
        if self._is_set(written):
            return f"--set {show_key(written)}{heir}"
        return place(self.path, self._text, written) + heir

    def error(self, key: Key, problem: str) -> InputError:
        return InputError(f"{self.place(key)}: {problem}")

    def _is_set(self, key: Key) -> bool:
        return any(key[: len(changed)] == changed for changed in self._overridden)

    def _as_written(self, key: Key) -> Key:
        if key[:2] not in self._heirs or self._is_set(key):
            return key
        common, own = self._heirs[key[:2]]
        return key if own and _holds(own, key[2:]) else (*common, *key[2:])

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
