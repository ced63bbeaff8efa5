"""Times of the local clock and the calendar, written as a bill prints them."""

import re
from collections.abc import Sequence
from datetime import datetime, time
from functools import partial
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from ems.strict import STRICT

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_SPANS = {"weekday": "mon-fri", "workday": "mon-fri", "weekend": "sat-sun"}


def _parse_clock(value: object) -> str:
    text = value.isoformat() if isinstance(value, time) else value
    found = isinstance(text, str) and re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", text.strip())
    if not found or (int(found[1]), int(found[2])) > (24, 0):
        raise ValueError(f'{value!r} is not a clock time; write it as "07:30" or "22:00"')
    return f"{int(found[1]):02}:{found[2]}"


ClockTime = Annotated[str, BeforeValidator(_parse_clock)]
"""From "00:00" to "24:00"."""


def _parse_choice(names: Sequence[str], value: object) -> frozenset[int]:
    """Numbers from 1, out of names, numbers and ranges of either. A range may wrap around."""
    first, last = names[0][:3], names[4][:3]
    cure = (
        f'write ["{first}", "{last}"], "{first}-{last}", or numbers from 1 for {names[0].title()}'
    )

    def number(word: str) -> int:
        for place, name in enumerate(names, 1):
            if word.lstrip("0") == str(place) or (len(word) >= 3 and name.startswith(word)):
                return place
        raise ValueError(f"{word[:20]!r} is not understood; {cure}")

    chosen = set()
    for item in value if isinstance(value, list | tuple | frozenset) else [value]:
        for part in str(item).lower().split(","):
            span = _SPANS.get(part.strip().removesuffix("s"), part) if names is DAYS else part
            ends = [number(word.strip()) for word in re.split(r"[-–]| to ", span, maxsplit=1)]
            length = (ends[-1] - ends[0]) % len(names) + 1
            chosen |= {(ends[0] - 1 + ahead) % len(names) + 1 for ahead in range(length)}
    if not chosen:
        raise ValueError(f"is empty; remove it, or {cure}")
    return frozenset(chosen)


class ClockWindow(BaseModel):
    """Some hours of some days of some months. What is not given does not narrow it.

    Hours may cross midnight. `days` and `months` go by the date of each instant.
    """

    model_config = STRICT

    opens: ClockTime | None = Field(None, alias="from")
    closes: ClockTime | None = Field(None, alias="to")
    days: Annotated[frozenset[int], BeforeValidator(partial(_parse_choice, DAYS))] | None = None
    months: Annotated[frozenset[int], BeforeValidator(partial(_parse_choice, MONTHS))] | None = None

    @model_validator(mode="after")
    def _has_both_ends(self) -> Self:
        if (self.opens is None) != (self.closes is None):
            raise ValueError('give both from and to, as in from = "16:00", to = "24:00"')
        return self

    @property
    def is_always(self) -> bool:
        return not (self.opens or self.days or self.months)

    @property
    def label(self) -> str:
        """The window in a few words. Equal windows have equal labels."""
        parts = [f"{self.opens}-{self.closes}"] if self.opens else []
        for names, chosen in (DAYS, self.days), (MONTHS, self.months):
            parts += [",".join(names[n - 1][:3] for n in sorted(chosen))] if chosen else []
        return " ".join(parts) or "always"

    def holds(self, local: datetime) -> bool:
        return self.holds_on(local.month, local.isoweekday(), f"{local.hour:02}:{local.minute:02}")

    def holds_on(self, month: int, day: int, clock: str) -> bool:
        if (self.days and day not in self.days) or (self.months and month not in self.months):
            return False
        if self.opens is None or self.closes is None:
            return True
        after, before = clock >= self.opens, clock < self.closes
        return after and before if self.opens < self.closes else after or before
