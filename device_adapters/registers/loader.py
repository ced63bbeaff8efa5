"""Reading a register map from its file."""

import difflib
import json
import tomllib
from pathlib import Path
from typing import get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from device_adapters.errors import SetupError
from device_adapters.registers.map import RegisterMap
from device_adapters.registers.measured import Measured
from device_adapters.registers.register import KeyProblem
from device_adapters.toml_places import Key, place, syntax_problem

_LARGEST_BYTES = 1 << 20
_MOST_PROBLEMS, _LONGEST_KEY = 5, 80
_ADDRESS_CURE = "give it as on the wire, where a manual's 400101 is usually 100"


def load_map(path: Path) -> RegisterMap:
    """Raises `SetupError`, which names the file, the line, the key and the cure."""
    text = _read_text(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SetupError(syntax_problem(path, text, str(error))) from None
    if not tables:
        raise SetupError(f"{path} is empty; a map needs at least one reading, such as [read.p_kw]")
    try:
        return RegisterMap.model_validate(tables)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = (place(path, text, _key(one)) + _explain(one) for one in problems[:_MOST_PROBLEMS])
        raise SetupError("\n".join(lines)) from None


def map_error(path: Path, key: Key, problem: str) -> SetupError:
    return SetupError(f"{place(path, _read_text(path), key)}: {problem}")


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
    text = data.decode(json.detect_encoding(data), errors="replace")
    # No-break spaces come along when a table is pasted from a maker's manual.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in line.partition("#")[0]:  # a comment may be in any code page
            raise SetupError(f"{path}, line {number}: it is not UTF-8; save the file as UTF-8")
    return text


def _key(problem: ErrorDetails) -> Key:
    error = problem.get("ctx", {}).get("error")
    key = *problem["loc"], *(error.key if isinstance(error, KeyProblem) else ())
    return tuple(part[:_LONGEST_KEY] if isinstance(part, str) else part for part in key)


def _explain(problem: ErrorDetails) -> str:
    if problem["type"] == "extra_forbidden":
        known = _keys_at(problem["loc"][:-1])
        close = difflib.get_close_matches(str(problem["loc"][-1]).lower(), known, n=1)
        cure = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        return f" is not a known key; {cure}"
    if problem["type"] == "missing":
        return " is missing; add it"
    if problem["type"] == "value_error":
        return f": {problem['msg'].removeprefix('Value error, ')}"
    if problem["type"] in ("model_type", "dict_type"):
        return " must be a table; write its keys between { and }, or below a header of that name"
    cure = _ADDRESS_CURE if problem["loc"][-1] == "address" else "correct it"
    rule = problem["msg"].split(" ", 1)[1].partition(" after validation")[0]
    return f" {rule}, not {problem['input']!r:.40}; {cure}"


def _keys_at(key: Key) -> list[str]:
    model: type[BaseModel] = RegisterMap
    parts = (part for part in key if isinstance(part, str))
    for part in parts:
        # Only [pv] takes keys that it does not know, and those are readings.
        annotation = model.model_fields[part].annotation if part in model.model_fields else Measured
        if get_origin(annotation) is dict:
            next(parts)  # The name that the map gave it.
        model = next(
            option
            for option in (*get_args(annotation), annotation)
            if isinstance(option, type) and issubclass(option, BaseModel)
        )
    return list(model.model_fields)
