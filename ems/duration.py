"""Durations as people write them."""

import re
from typing import Annotated

from pydantic import BeforeValidator

_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86400}
_LONGEST_S = 3660 * 86400


def parse_duration(text: object) -> float:
    """The seconds in a text such as "15min"."""
    found = isinstance(text, str) and re.fullmatch(
        r"(\d+(?:\.\d+)?)\s*(ms|s|min|h|d)", text.strip().lower()
    )
    if not found:
        raise ValueError(f'{text!r} is not a duration; write it as "30s", "15min", "24h" or "2d"')
    seconds = float(found[1]) * _SECONDS[found[2]]
    if not 0 < seconds <= _LONGEST_S:
        raise ValueError(f"{text!r} must be longer than zero and at most ten years")
    return seconds


Duration = Annotated[float, BeforeValidator(parse_duration)]
"""A pydantic field that is written as text and held in seconds."""


def parse_delay(text: object) -> float:
    """As `parse_duration`, and it may be zero."""
    is_zero = isinstance(text, str) and re.fullmatch(r"0+(\.0+)?\s*(ms|s|min|h|d)", text.strip())
    return 0.0 if is_zero else parse_duration(text)


Delay = Annotated[float, BeforeValidator(parse_delay)]
"""As `Duration`, and it may be zero."""


def show_length(seconds: float) -> str:
    """For a sentence, to three digits, as in "1.5 h"."""
    for unit, size, from_s in (("days", 86400, 172800), ("h", 3600, 3600), ("min", 60, 60)):
        if seconds >= from_s:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
