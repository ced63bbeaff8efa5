"""Single values from a station's messages, which may hold anything."""

import math
from datetime import UTC, datetime
from typing import Any

Payload = dict[str, Any]
_LONGEST_SHOWN = 60


def shown(text: object) -> str:
    """A station's own words, made short and printable for a message."""
    if not isinstance(text, str):
        return ""
    kept = "".join(c if c.isprintable() else "?" for c in text[:_LONGEST_SHOWN])
    return kept + "…" * (len(text) > _LONGEST_SHOWN)


def number(value: object) -> float | None:
    """A finite number, from one or from its text."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        found = float(value)
    except (ValueError, OverflowError):
        return None
    return found if math.isfinite(found) else None


def whole(value: object) -> int | None:
    """A whole number that fits OCPP's 32 bits."""
    found = number(value)
    return int(found) if found is not None and found.is_integer() and abs(found) < 2**31 else None


def tables(value: object) -> list[Payload]:
    """The objects in what should be a list of them."""
    return [one for one in value if isinstance(one, dict)] if isinstance(value, list) else []


def moment(text: object) -> float | None:
    """A timestamp in seconds since 1970. With no zone, it is in UTC."""
    if not isinstance(text, str):
        return None
    try:
        found = datetime.fromisoformat(text)
    except ValueError:
        return None
    return found.replace(tzinfo=found.tzinfo or UTC).timestamp() if 1 < found.year < 9000 else None


def stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")
