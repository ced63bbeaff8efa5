"""The charging profiles that we send, in each of the shapes that stations take."""

import math
from dataclasses import dataclass
from itertools import product

from device_adapters.charging import kw_of
from device_adapters.ocpp.config import OcppConfig
from device_adapters.ocpp.transactions import Transaction
from device_adapters.ocpp.values import Payload, stamp

_CLOCK_SLACK_S = 60
_LASTING_SLACK_S = 24 * 3600
_FIRST_ID = 100


@dataclass(frozen=True)
class Shape:
    """How a profile is put."""

    unit: str = "A"
    kind: str = "Absolute"
    has_second_period: bool = True
    """A limit is followed by a period at the fallback, in case the station ignores its end."""

    def __str__(self) -> str:
        return f"{self.kind.lower()} profiles in {self.unit}"


def shapes(config: OcppConfig, known: Shape | None, settings: dict[str, str]) -> list[Shape]:
    """Those that the site file allows, the likeliest first. `settings` has keys in lower case."""
    told = settings.get("chargingscheduleallowedchargingrateunit", "").lower()
    takes_only_watts = told.strip() in ("power", "w")
    units = [config.rate_unit] if config.rate_unit else ["W", "A"] if takes_only_watts else "AW"
    kinds = [config.profile_kind] if config.profile_kind else ["Absolute", "Relative"]
    seconds = [False] if settings.get("chargingschedulemaxperiods") == "1" else [True, False]
    found = [Shape(unit, kind, second) for second, unit, kind in product(seconds, units, kinds)]
    if known:
        found.sort(key=lambda one: ((one.unit, one.kind) != (known.unit, known.kind), one != known))
    return found


def default_profile(config: OcppConfig, shape: Shape, now: float) -> Payload:
    """The fallback, for every transaction and for good. `now` is by the station's clock."""
    schedule = _schedule(config, shape, config.fallback_a, now - _LASTING_SLACK_S)
    return _request(config, shape, "TxDefaultProfile", 0, {"chargingSchedule": schedule})


def limit_profile(
    config: OcppConfig,
    shape: Shape,
    transaction: Transaction,
    amps: float,
    now: float,
    until: float,
    has_default: bool,
) -> Payload:
    """A transaction's limit. Both times are by the station's clock, and `until` may be infinite."""
    start = math.floor(now) - (_CLOCK_SLACK_S if math.isfinite(until) else _LASTING_SLACK_S)
    schedule = _schedule(config, shape, amps, start)
    keys: Payload = {"chargingSchedule": schedule}
    if transaction.id is not None:
        keys["transactionId"] = transaction.id
    if math.isfinite(until):
        origin = start if shape.kind == "Absolute" else transaction.began
        span_s = None if origin is None else min(max(round(until - origin), 1), 2**31 - 2)
        falls_back = False
        if span_s is not None and shape.has_second_period:
            schedule["chargingSchedulePeriod"] += [_period(config, shape, span_s, None)]
            falls_back = True
        # With no default beneath it, a profile that ended would leave the full current.
        if has_default or not falls_back:
            keys["validTo"] = stamp(round(until) + falls_back)
            if span_s is not None:
                schedule["duration"] = span_s + falls_back
    return _request(config, shape, "TxProfile", 1, keys)


def _period(config: OcppConfig, shape: Shape, start_s: int, amps: float | None) -> Payload:
    amps = math.floor(10 * (config.fallback_a if amps is None else amps) + 1e-6) / 10
    if shape.unit == "A":  # A number of phases may make a station switch its contactors.
        return {"startPeriod": start_s, "limit": amps}
    phases = len(config.phases)
    watts = round(1000 * kw_of(amps, phases))
    return {"startPeriod": start_s, "limit": watts, "numberPhases": phases}


def _schedule(config: OcppConfig, shape: Shape, amps: float, start: float) -> Payload:
    periods = [_period(config, shape, 0, amps)]
    schedule: Payload = {"chargingRateUnit": shape.unit, "chargingSchedulePeriod": periods}
    if shape.kind == "Absolute":
        schedule["startSchedule"] = stamp(start)
    return schedule


def _request(config: OcppConfig, shape: Shape, purpose: str, place: int, keys: Payload) -> Payload:
    profile = {
        "chargingProfileId": _FIRST_ID + 2 * config.connector + place,
        "stackLevel": 0,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": shape.kind,
    }
    return {"connectorId": config.connector, "csChargingProfiles": profile | keys}
