"""What can be wrong on a site. `docs/reference/alarms.md` has a row for each cause."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum

GRID = "Grid"
"""The source of the alarms of the grid's connection and its meters."""


class Health(IntEnum):
    """A party's health, numbered as in IEC 61850."""

    OK = 1
    WARNING = 2
    ALARM = 3


class Cause(StrEnum):
    """The kind of an alarm, by the code that programs and the manual know it by."""

    NO_READING = "no-reading"
    DEVICE_FAULT = "device-fault"
    BAD_READING = "bad-reading"
    GLITCHES = "glitches"
    FROZEN = "frozen"
    ASLEEP = "asleep"
    METER_REVERSED = "meter-reversed"
    METER_SCALE = "meter-scale"
    WRONG_WAY = "wrong-way"
    NOT_FOLLOWING = "not-following"
    FALLS_SHORT = "falls-short"
    WRITE_REFUSED = "write-refused"
    STANDING_LIMIT = "standing-limit"
    FAILED_START = "failed-start"
    CAR_SHORT = "car-short"
    GRID_OUTAGE = "grid-outage"
    SHARED_LIMIT = "shared-limit"
    IMPORT_LIMIT = "import-limit"
    EXPORT_LIMIT = "export-limit"
    SETPOINT_MISSED = "setpoint-missed"
    SAFE_MODE = "safe-mode"
    OUT_OF_REACH = "out-of-reach"
    NO_DEVICE = "no-device"
    FALLBACK = "fallback"
    CLOCK = "clock"
    NO_PLAN = "no-plan"
    PLAN_WARNING = "plan-warning"
    NO_COMMITMENT = "no-commitment"
    OLD_PRICES = "old-prices"
    SERIES_FILE = "series-file"
    FEED = "feed"
    IMPLAUSIBLE_SERIES = "implausible-series"
    SITE_FILE = "site-file"
    STORAGE = "storage"
    CERTIFICATE = "certificate"
    CERTIFICATE_ENDING = "certificate-ending"
    STALLED = "stalled"
    STARTING = "starting"


_WARNINGS = {
    Cause.GLITCHES,
    Cause.ASLEEP,
    Cause.FALLS_SHORT,
    Cause.CAR_SHORT,
    Cause.STANDING_LIMIT,
    Cause.PLAN_WARNING,
    Cause.NO_COMMITMENT,
    Cause.OLD_PRICES,
    Cause.SERIES_FILE,
    Cause.FEED,
    Cause.IMPLAUSIBLE_SERIES,
    Cause.CERTIFICATE_ENDING,
    Cause.STARTING,
}
_ENDING_CONTROL = {Cause.NO_DEVICE, Cause.NO_PLAN, Cause.CERTIFICATE, Cause.STALLED, Cause.STARTING}
_CODE = re.compile(rf"(?:^|; )\[({'|'.join(Cause)})\] ")


@dataclass(frozen=True)
class Alarm:
    """One thing that is wrong. Its text stays the same while it lasts, or reports would flood."""

    cause: Cause
    text: str
    source: str | None = None
    """A device's name, `GRID`, or None for the site."""
    blinds: bool = False
    """Whether the fault leaves the site with no meter to steer by."""

    @property
    def health(self) -> Health:
        return Health.WARNING if self.cause in _WARNINGS else Health.ALARM

    @property
    def level(self) -> str:
        return "notice" if self.cause is Cause.STARTING else self.health.name.lower()

    @property
    def fails_health_check(self) -> bool:
        return self.blinds or (self.source is None and self.cause in _ENDING_CONTROL)

    def to_json(self) -> dict[str, object]:
        return {"level": self.level, "source": self.source, "text": self.text, "code": self.cause}


def gravest_first(alarms: Iterable[Alarm]) -> list[Alarm]:
    """The alarms without repeats, the gravest first."""
    return sorted(dict.fromkeys(alarms), key=lambda a: (-a.health, a.cause is Cause.STARTING))


def as_message(alarms: Iterable[Alarm]) -> str:
    """The alarms as the one line of `HealthMsg`, which may be cut short, so the gravest lead."""
    return "; ".join(f"[{alarm.cause}] {alarm.text}" for alarm in gravest_first(alarms))


def from_message(message: str) -> tuple[Alarm, ...]:
    """The alarms in a line from `as_message`. Raises `ValueError` if it starts with no code."""
    uncoded, *parts = _CODE.split(message)
    if uncoded:
        raise ValueError("its HealthMsg starts with no known code")
    return tuple(
        Alarm(Cause(code), text) for code, text in zip(parts[::2], parts[1::2], strict=True)
    )
