"""What binds a running site beside its site file, and how fresh its feeds are."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from gateway.dashboard.table import Document
from gateway.dashboard.wording import clock, power, price
from gateway.series import Series
from gateway.series.feeds.feed import NOTHING
from gateway.series.feeds.series import FeedSeries
from gateway.state.caps import is_limit
from gateway.state.schedules import Family, active_node
from gateway.state.situation import Situation


def _limit(way: str, kw: float) -> str:
    return f"{way.title()} limit of {power(kw)}" if is_limit(kw) else f"No {way} limit"


_PROFILES: dict[str, Callable[[float], str]] = {
    "import_limit_kw": partial(_limit, "import"),
    "export_limit_kw": partial(_limit, "export"),
    "committed_kw": lambda kw: f"Committed {'export' if kw < 0 else 'import'} of {power(abs(kw))}",
    "buy_price": lambda per_kwh: f"Buying price of {price(per_kwh)}",
    "sell_price": lambda per_kwh: f"Selling price of {price(per_kwh)}",
}


def operator_settings(tick: Situation) -> list[Document]:
    """Those that apply now, and then those that are yet to."""
    found = [*_caps(tick), *_schedules(tick), *_written(tick)]
    listed = [{"text": text, "who": who or None, "active": active} for text, who, active in found]
    return sorted(listed, key=lambda one: not one["active"])


def feed_ages(series: Mapping[str, Series], now: float) -> list[Document]:
    return [
        {
            "key": key,
            "feed": feed.provider.feed,
            "age_s": None if feed.answered_at is None else max(now - feed.answered_at, 0.0),
            "until": None if feed.curve is NOTHING else float(feed.curve.edges[-1]),
            "failure": feed.failure,
        }
        for key, one in series.items()
        if isinstance(one, FeedSeries) and (feed := one.feed)
    ]


def _caps(tick: Situation) -> Iterator[tuple[str, str, bool]]:
    settings, limit_kw = tick.settings, tick.site.grid.export_limit_kw
    # One at or above the site's own limit is lifted.
    if (cap := settings.cap) and (kw := cap.kw_under(limit_kw)) < tick.site.grid.limits_kw[1]:
        share = "" if cap.percent is None else f" ({cap.percent:g} % of the limit)"
        yield f"Export capped at {power(kw)}{share}", cap.who, True
    cap, after_s = settings.safe_mode(tick.site.operator)
    if after_s:
        kw, since = cap.kw_under(limit_kw), settings.safe_since
        capped = f"export capped at {power(kw)}" if is_limit(kw) else "no cap"
        if since is None:
            yield f"Safe mode after {after_s} s without an operator: {capped}", cap.who, False
        else:
            yield f"Safe mode since {_at(tick, since)}: {capped}", cap.who, True


def _schedules(tick: Situation) -> Iterator[tuple[str, str, bool]]:
    now, schedules = tick.now, tick.settings.schedules
    for node, schedule in sorted(schedules.items()):
        family = Family.LIMIT if node.startswith(Family.LIMIT) else Family.SETPOINT
        if (start := schedule.run_start(now)) is not None:
            text = f"{_asked(family, schedule.kw_at(now))} now; {node} runs until "
            text += _at(tick, start + schedule.duration_s)
            if (active := active_node(schedules, family, now)) != node:
                text += f", and {active} overrides it"
            yield text, schedule.who, active == node
        elif (start := schedule.next_start(now)) is not None:
            text = f"{_asked(family, schedule.values_kw[0])} when {node} starts at "
            yield text + _at(tick, start), schedule.who, False


def _asked(family: Family, kw: float) -> str:
    if family is Family.LIMIT:
        return f"Export limited to {power(kw)}" if is_limit(kw) else "Export not limited"
    return f"{'Export' if kw >= 0 else 'Import'} set to {power(abs(kw))}"


def _written(tick: Situation) -> Iterator[tuple[str, str, bool]]:
    settings, now = tick.settings, tick.now
    if settings.islanded is not None:
        text = "Ordered to run as an island" if settings.islanded else "Ordered to run on the grid"
        yield text, settings.written_by.get("islanded", ""), True
    for key, show in _PROFILES.items():
        if (profile := getattr(settings, key)) is None:
            continue
        who = settings.written_by.get(key, "")
        ahead = (at for at in profile.times if at > now and not math.isnan(profile.at(at)))
        if not math.isnan(value := profile.at(now)):
            is_lasting = profile.end - now > 365 * 86400
            until = "" if is_lasting else f"; its schedule ends at {_at(tick, profile.end)}"
            yield f"{show(value)} now{until}", who, True
        elif (start := next(ahead, None)) is not None:
            yield f"{show(profile.at(start))} from {_at(tick, start)}", who, False


def _at(tick: Situation, when: float) -> str:
    return clock(when, tick.now, tick.site.zone)
