"""How a site file names a series. Most keys are needed only where a file is ambiguous."""

from dataclasses import dataclass
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, field_validator

from ems.duration import Duration
from ems.quantity import Quantity
from ems.strict import STRICT


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'{name!r} is not a time zone; write one such as "Europe/Berlin" or "UTC"'
        ) from None
    return name


ZoneName = Annotated[str, AfterValidator(known_zone)]


def _one_or_several(wanted: object) -> object:
    listed = wanted if isinstance(wanted, list) else [wanted]
    if 0 < len(listed) <= 50 and {*map(type, listed)} <= {str, int}:
        return wanted
    raise ValueError('write a text in quotes, a whole number, or up to 50 to sum: ["T1", "T2"]')


_Wanted = Annotated[str | int | list[str | int], BeforeValidator(_one_or_several)]


class SeriesSpec(BaseModel):
    """The `{ file = … }` table that names a series."""

    model_config = STRICT

    file: str = Field(min_length=1)
    column: _Wanted | None = None
    """A header, the start of only one, or a position counted from 1. Those of a list are summed."""
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    """Added after `unit` and `scale`."""
    where: dict[str, _Wanted] = Field(default_factory=dict)
    """For each column, the value or the values of the rows to keep. Those of a list are summed."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks: the start, unless the header says the end."""
    timezone: ZoneName | None = None
    time_column: str | int | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    encoding: str | None = None
    """That of a text file which is neither Unicode nor in the Western Windows code page."""
    cumulative: bool | None = None
    """Whether the values are the readings of an energy counter."""
    max_gap: Duration = 7200.0
    valid_range: list[float] | None = None
    """The least and the most that a true value can be, in the file's own unit."""

    @property
    def filters(self) -> dict[str, list[str | int]]:
        """`where`, with a list for each column."""
        return {name: one if isinstance(one, list) else [one] for name, one in self.where.items()}

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode("utf-8" if name is None else name, "replace")
        except (LookupError, ValueError):
            raise ValueError(
                f'{name!r} is not an encoding; write one such as "cp1250", "cp1251" or "shift_jis"'
            ) from None
        return name

    @field_validator("valid_range")
    @classmethod
    def _is_range(cls, limits: list[float] | None) -> list[float] | None:
        if limits is not None and (len(limits) != 2 or limits[0] >= limits[1]):
            raise ValueError("write the least and then the most, as in [0, 500]")
        return limits


@dataclass(frozen=True)
class Purpose:
    """What a file is read for."""

    quantity: Quantity | None
    """With none, the values stay in the file's own unit."""
    zone: ZoneInfo
    currency: str = ""
    is_replacement: bool = False
    """An earlier file under these keys was read, which settles what a time marks."""
