"""A station's charging profiles, and the current that they allow."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self, TypeAlias

from device_adapters.charging import VOLTS

Payload: TypeAlias = dict[str, Any]

STATION_MAX, TX_DEFAULT, TX = "ChargePointMaxProfile", "TxDefaultProfile", "TxProfile"
MOST_STACK_LEVEL = 8


@dataclass(frozen=True)
class Profile:
    """One profile on one connector, or on all with connector 0. Times are since the epoch."""

    id: int
    connector: int
    purpose: str
    level: int
    valid: tuple[float, float]
    start: float | None
    """None counts from the start of the transaction."""
    duration_s: float
    periods: tuple[tuple[float, float], ...]
    """The second at which each begins, and its amps."""

    @classmethod
    def parse(cls, connector: int, told: Payload, phases: int) -> Self:
        """Watts are spread over `phases`, unless a period names its own."""
        schedule = told["chargingSchedule"]
        in_watts = {"A": False, "W": True}[schedule["chargingRateUnit"]]
        periods = tuple(
            (
                float(one["startPeriod"]),
                float(one["limit"]) / (VOLTS * one.get("numberPhases", phases) if in_watts else 1),
            )
            for one in schedule["chargingSchedulePeriod"]
        )
        start = schedule.get("startSchedule") if told["chargingProfileKind"] == "Absolute" else None
        return cls(
            int(told["chargingProfileId"]),
            connector,
            told["chargingProfilePurpose"],
            int(told["stackLevel"]),
            (_when(told.get("validFrom")) or -math.inf, _when(told.get("validTo")) or math.inf),
            _when(start),
            float(schedule.get("duration", math.inf)),
            periods,
        )

    def amps(self, now: float, began: float) -> float | None:
        """None while it does not apply. `began` is the start of the transaction."""
        gone_s = now - (began if self.start is None else self.start)
        if gone_s >= self.duration_s or not self.valid[0] <= now < self.valid[1]:
            return None
        return next((amps for at_s, amps in reversed(self.periods) if at_s <= gone_s), None)


class Profiles:
    """All that one station holds."""

    def __init__(self) -> None:
        self._held: list[Profile] = []

    def install(self, new: Profile) -> None:
        self.clear(id=new.id)
        self.clear(connector=new.connector, purpose=new.purpose, level=new.level)
        self._held.append(new)
        self._held.sort(key=lambda one: (one.level, one.connector), reverse=True)

    def clear(self, **wanted: object) -> bool:
        """Drop each that has these values, where None matches any. True if there was one."""
        before = self._held
        self._held = [
            one
            for one in before
            if any(value not in (None, getattr(one, key)) for key, value in wanted.items())
        ]
        return len(self._held) < len(before)

    def allowed_a(self, connector: int, now: float, began: float, sharers: int) -> float:
        """Infinite if none applies. The station's maximum is split among `sharers`."""

        def ruling(*purposes: str) -> float:
            found = (
                one.amps(now, began)
                for purpose in purposes
                for one in self._held
                if one.purpose == purpose and one.connector in (0, connector)
            )
            return next((amps for amps in found if amps is not None), math.inf)

        return min(ruling(TX, TX_DEFAULT), ruling(STATION_MAX) / sharers)


def _when(text: str | None) -> float | None:
    return None if text is None else datetime.fromisoformat(text).timestamp()
