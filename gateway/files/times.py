"""Times as users write them."""

from datetime import datetime
from zoneinfo import ZoneInfo

from gateway.errors import InputError


def parse_time(text: str, zone: ZoneInfo, option: str = "--start") -> float:
    """An ISO 8601 time in Unix seconds. Without an offset it is in `zone`."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{option}: {text!r} is not an ISO 8601 time; write it as 2025-06-21T08:00"
        ) from None
    if not 1971 <= moment.year <= 2100:
        raise InputError(f"{option}: {text} is outside the years 1971 to 2100")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"{option}: the clocks change at {text} in {zone.key}; add an offset, "
                f"as in {moment.isoformat()}"
            )
    return moment.timestamp()
