"""Prices, powers and times as the page's sentences give them."""

from datetime import datetime
from zoneinfo import ZoneInfo


def price(per_kwh: float) -> str:
    text = f"{round(per_kwh, 3) + 0.0:.3f}" if abs(per_kwh) < 1 else f"{per_kwh:,.2f}0"
    return text.removesuffix("0").replace("-", "−")


def power(kw: float) -> str:
    return f"{kw:,.0f} kW" if abs(kw) >= 100 else f"{round(kw, 1) + 0.0:g} kW"


def clock(when: float, now: float, zone: ZoneInfo) -> str:
    """With its day, unless that is today."""
    then = datetime.fromtimestamp(when, zone)
    days = (then.date() - datetime.fromtimestamp(now, zone).date()).days
    day = {0: "", 1: " tomorrow", -1: " yesterday"}.get(days, f" on {then.day} {then:%b}")
    return f"{then:%H:%M}{day}"
