"""Reading a register map from its file."""

import codecs
import difflib
import tomllib
from pathlib import Path
from typing import get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from device_adapters.errors import SetupError
from device_adapters.registers.map import RegisterMap

_LARGEST_BYTES = 1 << 20
_MOST_PROBLEMS = 5


def load_map(path: Path) -> RegisterMap:
    """Raises `SetupError`, which names the file, the key and the cure."""
    try:
        tables = tomllib.loads(_read_text(path))
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{path} is not valid TOML: {error}") from None
    if not tables:
        raise SetupError(f"{path} is empty; a map needs at least one reading, such as [read.p_kw]")
    try:
        return RegisterMap.model_validate(tables)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = (f"{path}: {_explain(problem)}" for problem in problems[:_MOST_PROBLEMS])
        raise SetupError("\n".join(lines)) from None


def _read_text(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise SetupError(f"the register map {path} is not a file; check `map`")
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise SetupError(
            f"cannot read the register map {path}: {error.strerror}; check `map`"
        ) from None
    if len(data) > _LARGEST_BYTES:
        raise SetupError(f"{path} is over 1 MB, too large for a register map; check `map`")
    text = data.decode(_encoding(data), errors="replace")
    # No-break spaces come along when a table is pasted from a maker's manual.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in line.partition("#")[0]:  # a comment may be in any code page
            raise SetupError(f"{path}: line {number} is not UTF-8; save the file as UTF-8")
    return text


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def _explain(problem: ErrorDetails) -> str:
    place = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        known = _keys_at(problem["loc"][:-1])
        close = difflib.get_close_matches(str(problem["loc"][-1]).lower(), known, n=1)
        cure = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        return f"{place} is not a known key; {cure}"
    if problem["type"] == "missing":
        return f"{place} is missing; add it"
    if problem["type"] == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
        return f"{place}: {message}" if place else message
    if problem["type"] in ("model_type", "dict_type"):
        return f"{place} must be a table, written as [{place}] with its keys below"
    return f"{place} {problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.40}"


def _keys_at(place: tuple[int | str, ...]) -> list[str]:
    model: type[BaseModel] = RegisterMap
    for key in place[:1] if place[:1] == ("read",) else place:
        annotation = model.model_fields[str(key)].annotation
        model = next(
            option
            for option in (*get_args(annotation), annotation)
            if isinstance(option, type) and issubclass(option, BaseModel)
        )
    return list(model.model_fields)
