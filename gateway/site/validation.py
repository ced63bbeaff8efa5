"""Checking one table against its model, with pydantic's findings put in an installer's words."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from device_adapters.toml_places import Key
from gateway.errors import InputError

_Model = TypeVar("_Model", bound=BaseModel)
_NEEDS = {
    "float_type": "a number, without quotes or a unit",
    "int_type": "a whole number, without quotes",
    "bool_type": "true or false, without quotes",
    "string_type": "text in quotes",
    "model_type": "a table",
    "dict_type": "a table",
    "tuple_type": "a list in [ ]",
    "list_type": "a list in [ ]",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "less than {lt:g}",
    "less_than_equal": "at most {le:g}",
    "literal_error": "{expected}",
}


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for a word that is not among the choices."""
    options = sorted(choices)
    close = get_close_matches(word.lower(), options, n=1, cutoff=0.6)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(options[:40])}{', …' if len(options) > 40 else ''}"


def keys_of(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def validate(
    model: type[_Model],
    table: object,
    place: Callable[[Key], str],
    other_keys: Iterable[str] = (),
    context: Mapping[str, object] | None = None,
) -> _Model:
    """`place` names a key within the table. `other_keys` belong there too, and were taken out."""
    try:
        return model.model_validate(table, context=context)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(f"{place(first['loc'])}: {_explain(first, model, other_keys)}") from None


def _explain(found: ErrorDetails, model: type[BaseModel], other_keys: Iterable[str]) -> str:
    kind, key, given = found["type"], found["loc"], found["input"]
    if kind == "extra_forbidden":
        known = [*keys_of(_model_at(model, key[:-1])), *(other_keys if len(key) == 1 else ())]
        return f"unknown key; {suggest(str(key[-1]), known)}"
    if kind == "missing":
        return "is missing; add it"
    if kind not in _NEEDS:
        return found["msg"].removeprefix("Value error, ")
    need = _NEEDS[kind].format(**found.get("ctx", {}))
    problem = f"is {repr(given)[:60]}, and must be {need}"
    if kind.startswith("greater") and given < 0:
        return f"{problem}; parameters are magnitudes, with no sign"
    if need == "at most 1" and given <= 100:
        return f"{problem}; write {given:g}% as {given / 100:g}"
    return problem


def _model_at(model: type[BaseModel], key: Key) -> type[BaseModel]:
    for part in key:
        if field := model.model_fields.get(str(part)):
            model = _model_in(field.annotation) or model
    return model


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
