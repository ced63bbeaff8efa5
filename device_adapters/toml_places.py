"""Where each key of a TOML text is, and why a text is not TOML. Maps and site files share it."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

Key: TypeAlias = tuple[str | int, ...]

_PART = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
DOTTED = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HEADER = re.compile(rf"\s*(\[\[?)\s*({DOTTED})\s*\]")
_ASSIGNMENT = re.compile(rf"\s*({DOTTED})\s*=")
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


def split_key(dotted: str) -> Key:
    return tuple(part.strip("\"'") for part in re.findall(_PART, dotted))


def key_lines(text: str) -> Iterator[tuple[Key, int]]:
    """The keys that start a line, and the entries of arrays of tables."""
    table: Key = ()
    last: Key = ()
    counts: dict[Key, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            table = split_key(header[2])
            if header[1] == "[[":
                counts[table] = counts.get(table, -1) + 1
                table = (*table, counts[table])
            yield table, number
        elif assignment := _ASSIGNMENT.match(line):
            last = (*table, *split_key(assignment[1]))
            yield last, number
        if not header:
            for _ in range(line.partition("#")[0].count("{")):
                counts[last] = counts.get(last, -1) + 1
                yield (*last, counts[last]), number


@lru_cache(maxsize=4)
def _first_lines(text: str) -> tuple[dict[Key, int], dict[Key, int]]:
    """The first line of each key, and of all that lies under each top-level name."""
    lines = list(key_lines(text))[::-1]
    return dict(lines), {key[:1]: line for key, line in lines}


def place(path: Path, text: str, key: Key) -> str:
    """The file, the line and the key. For a key that is not there, the line is its table's."""
    lines, tops = _first_lines(text)
    around = (lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in lines)
    line = next(around, tops.get(key[:1], 0))
    where = f"{path}, line {line}" if line else str(path)
    return f"{where}: {show_key(key)}" if key else where


def syntax_problem(path: Path, text: str, message: str) -> str:
    """The parser's message, with the line that it is about and a cure."""
    last = text.rstrip().count("\n") + 1
    message = message.replace("(at end of document)", f"(at line {last}, column 1)")
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
    if not found:
        return f"{path}: not valid TOML: {message[:200]}; correct the file"
    line = text.split("\n")[int(found[2]) - 1][:200]
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
    twice = "twice" in found[1] or "overwrite" in found[1]
    cure = "it is given twice; remove one" if twice else next(hints, "correct that line")
    return f"{path}, line {found[2]}: not valid TOML ({found[1]}) in {line.strip()!r}; {cure}"
