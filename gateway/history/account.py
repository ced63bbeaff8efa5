"""A span's energy and bill, beside the estimates for no control and for the simple rule."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ems.duration import show_length
from ems.horizon import Array
from gateway.history.columns import COSTS, ISLANDED, PUT_OFF_COST, RULE
from gateway.history.comparison import Comparison
from gateway.history.demand import billing_months, is_charged, peak
from gateway.history.devices import device_figures
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.history.totals import Totals
from gateway.state.situation import Situation
from gateway.state.steps import Key

_LONGEST_BY_STEP_S, _LONGEST_BY_DAY_S = (days * 86400 + 3600 for days in (2, 92))
_NOTICEABLE_S, _NOTICEABLE_SHARE, _NOTICEABLE_KWH = 120.0, 0.001, 0.5
_LEAST_MONEY = 0.005
_UNFINISHED = (
    "The day is not over. The plan may be keeping energy for later, or waiting for a cheaper hour, "
    "so its saving or loss so far says little."
)


class Account(NamedTuple):
    """A span's figures, and its parts for a chart."""

    figures: dict[str, Any]
    by: str
    """"step", "day" or "month"."""
    parts: Totals
    comparison: Comparison


def account(history: HistoryRecorder, span: Span) -> Account:
    """It reads a day at a time, so that a year takes little memory and holds up no tick."""
    by, parts = _parts(history, span)
    whole, has_charges = parts.whole(), is_charged(span, parts)
    months = billing_months(history, span) if has_charges else None
    comparison = Comparison(parts, has_charges)
    costs = {name: whole["costs", name] for name in COSTS}
    off_grid = _is_off_grid(span, parts, whole)
    figures: dict[str, Any] = {
        "recorded_s": float(parts.seconds.sum()),
        "metered_s": whole["grid", "metered_s"],
        "off_grid": off_grid,
        "energy": energy_figures(
            whole["grid", "bought_kwh"],
            whole["grid", "sold_kwh"],
            *(whole["site", f"{name}_kwh"] for name in ("generated", "curtailed", "consumed")),
        ),
        "renewable_kwh": float(np.nansum(renewable_kwh(parts))),
        "devices": device_figures(parts),
        "costs": costs,
        "bill": sum(costs.values()),
        "demand_charges": months.charges if months else [],
        "comparison": comparison.figures(
            Comparison(months.totals, has_charges) if months else None,
            is_whole_months=span == span.whole_months(),
        ),
        "peak": peak(history, span, parts),
    }
    notes = [
        *_coverage_notes(whole, span, history, off_grid),
        *_older_notes(parts, has_charges, history.last),
        *_site_notes(history.last, off_grid),
    ]
    gap_kwh = abs(whole["site", "stored_gain_kwh"] - whole[RULE, "stored_gain_kwh"])
    is_open = max(gap_kwh, whole["site", "put_off_kwh"]) > _NOTICEABLE_KWH
    if by == "step" and history.now < span.end and is_open:
        notes.append(_UNFINISHED)
    return Account(figures | {"notes": notes}, by, parts, comparison)


def renewable_kwh(parts: Totals) -> Array:
    """What sun and wind generated in each part."""
    key = "site", "renewable_kw"
    return parts.column(key) * parts.known_s(key) / 3600


def energy_figures(
    bought: float, sold: float, generated: float, curtailed: float, consumed: float
) -> dict[str, float]:
    """What was generated and not sold counts as self-consumed."""
    return {
        "bought_kwh": bought,
        "sold_kwh": sold,
        "generated_kwh": generated,
        "self_consumed_kwh": max(generated - sold, 0.0),
        "curtailed_kwh": curtailed,
        "consumed_kwh": consumed,
    }


def _parts(history: HistoryRecorder, span: Span) -> tuple[str, Totals]:
    length_s = span.end - span.start
    if length_s <= _LONGEST_BY_STEP_S:
        return "step", Totals.by_step(history.steps(span.start, span.end))
    by = "day" if length_s <= _LONGEST_BY_DAY_S else "month"
    parts = Totals(span.edges(lambda day: True) if by == "day" else span.month_edges())
    for day in span.days():
        parts.add(history.steps(*day))
    return by, parts


def _is_off_grid(span: Span, parts: Totals, whole: Mapping[Key, float]) -> bool:
    """An island all through, with no bill. Rows that do not say go by the site file."""
    known_s = parts.known_s(ISLANDED).sum()
    was_island = whole[ISLANDED] >= known_s - 1 if known_s else span.site.grid.islanded
    return bool(was_island) and all(abs(whole["costs", name]) < _LEAST_MONEY for name in COSTS)


def _coverage_notes(
    whole: Mapping[Key, float], span: Span, history: HistoryRecorder, off_grid: bool
) -> Iterator[str]:
    past_s, metered_s = min(span.end, history.now) - span.start, whole["grid", "metered_s"]
    if metered_s and past_s - metered_s > max(_NOTICEABLE_S, _NOTICEABLE_SHARE * past_s):
        subject, effect = (
            ("site", "") if off_grid else ("exchange", ", so the real bill will differ")
        )
        yield (
            f"The {subject} was measured for {show_length(metered_s)} of {show_length(past_s)}. "
            f"The rest is in no figure{effect}."
        )
    if not off_grid and (seconds := whole[ISLANDED]) > _NOTICEABLE_S:
        yield f"For {show_length(seconds)} the site was an island, which counts as no saving."
    if (seconds := whole["grid", "price_estimated_s"]) > _NOTICEABLE_S:
        yield (
            f"For {show_length(seconds)} the price was not known, and an estimate of it is billed."
        )
    if (seconds := whole["site", "read_only_s"]) > 0:
        yield (
            f"For {show_length(seconds)} dergate only read the devices, "
            "so that part of the bill is of their own control."
        )


def _older_notes(parts: Totals, has_charges: bool, tick: Situation | None) -> Iterator[str]:
    if (seconds := float((parts.seconds - parts.known_s(PUT_OFF_COST)).sum())) < 1:
        return
    lacks = ["no device's energy"]
    if tick and any(one and one.details and one.details.can_shift for one in tick.devices.values()):
        lacks.append("no energy that was put off")
    if has_charges:
        lacks.append("no demand charge on its own, so only a whole month has a saving")
    yield (
        f"For {show_length(seconds)} an earlier release kept the history. "
        f"It recorded {', and '.join(lacks)}."
    )


def _site_notes(tick: Situation | None, off_grid: bool) -> Iterator[str]:
    if tick is None:
        return
    if tick.site.state_dir is None:
        yield "Nothing is stored, so the history ends when dergate stops."
    if off_grid:
        yield "An island pays the grid nothing, and the cost of its fuel is not known here."
    elif not tick.site.meter:
        yield "The grid has no meter, so the exchange is taken as the sum of the devices."
    if hidden := [name for name, one in tick.site.unmetered.items() if one.sign > 0]:
        yield f"Generation leaves out what has no meter of its own: {_some(hidden)}."
    private = [n for n, one in tick.devices.items() if one and one.has_field and not one.details]
    if private:
        yield f"The estimates count as measured whatever shares no details: {_some(private)}."


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
