"""A study's comparison in words. The terminal and the report both show these."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ems.duration import show_length

_Result = Mapping[str, Any]
_RUNS = {
    "uncontrolled": "no control",
    "self_consumption": "self-consumption rule",
    "peak_shaving": "peak-shaving rule",
    "dergate": "dergate",
}
_COLUMNS = {
    "cost": "cost",
    "demand": "of that, monthly",
    "stored_gain_kwh": "stored kWh gained",
    "put_off_kwh": "kWh put off",
    "unserved_kwh": "kWh unserved",
    "bill": "bill",
    "limit_excess_kw": "kW over a limit",
    "island_imbalance_kwh": "kWh unbalanced",
}
_SHORTFALLS = {
    "unserved_kwh": "{:,.1f} kWh unserved",
    "ev_shortfall_kwh": "vehicles {:,.1f} kWh short",
    "put_off_kwh": "{:,.1f} kWh for later",
}
_LEAST_KWH = 0.05
_LEAST_MONEY = 0.005


class Saving(NamedTuple):
    """What dergate saves against one other run. A loss is negative."""

    against: str
    amount: float
    """In the time that was run."""
    monthly: float | None
    """In demand charges, for the whole of each billing month that the run touches."""


def money(result: _Result, amount: float) -> str:
    return f"{round(amount, 2) + 0:,.2f} {result['currency']}".strip()


def comparison_table(result: _Result) -> tuple[list[str], list[list[str]]]:
    """The headings and a row for each run. A column with nothing to tell is left out."""
    runs = _runs(result)
    keys = [key for key in _COLUMNS if key in ("cost", "bill") or _is_noticeable(result, key)]
    rows = [
        [_RUNS[name], *(f"{round(run[key] or 0.0, 2) + 0:,.2f}" for key in keys)]
        for name, run in runs.items()
    ]
    return ["control", *(_COLUMNS[key] for key in keys)], rows


def remarks(result: _Result) -> Iterator[str]:
    """How each bill comes from its cost."""
    comparison = result["comparison"]
    if months := billed_periods(result):
        yield (
            f"Demand charges are for {months}, as if no other peak were higher. "
            f"A bill is for {run_length(result)}, and leaves them out."
        )
    if _is_noticeable(result, "stored_gain_kwh"):
        worth = f"{comparison['stored_worth_per_kwh']:.3g} {result['currency']}".strip()
        yield f"A bill counts each kWh left in a battery at {worth}."
    if _is_noticeable(result, "put_off_kwh") or _is_noticeable(result, "unserved_kwh"):
        yield "A bill counts energy that was put off or not served as if it had been bought."
    if charge := result["costs"].get("imbalance"):
        yield f"Only dergate commits, and it also pays {money(result, charge)} for imbalance."


def savings(result: _Result) -> Iterator[Saving]:
    others = _runs(result)
    ours = others.pop("dergate")
    for name, run in others.items():
        against = "the " * (name != "uncontrolled") + _RUNS[name]
        monthly = run["demand"] - ours["demand"]
        yield Saving(
            against, run["bill"] - ours["bill"], monthly if billed_periods(result) else None
        )


def verdicts(result: _Result) -> Iterator[str]:
    """Each saving in a sentence, with dergate's shortfall beside it."""
    for against, amount, monthly in savings(result):
        text = f"Against {against}, dergate {_saves(result, amount)} in {run_length(result)}"
        if monthly is not None:
            text += (
                f", and {_saves(result, monthly)} in demand charges for {billed_periods(result)}"
            )
        yield f"{text}. {shortfall(result)}".strip()


def shortfall(result: _Result) -> str:
    """What dergate's run leaves undone, in a sentence, or nothing."""
    run = result["comparison"]["dergate"]
    parts = [
        words.format(run[key])
        for key, words in _SHORTFALLS.items()
        if (run[key] or 0.0) >= _LEAST_KWH
    ]
    return f"It leaves {' and '.join(parts)}." if parts else ""


def run_length(result: _Result) -> str:
    return show_length(len(result["times"]) * result["step_s"])


def billed_periods(result: _Result) -> str | None:
    """The billing periods that the run touches, in words, or None with no demand charges."""
    counts = {unit: result["comparison"].get(f"billing_{unit}s") for unit in ("month", "year")}
    spans = (
        f"a whole {unit}" if n == 1 else f"{n} whole {unit}s" for unit, n in counts.items() if n
    )
    return " and ".join(spans) or None


def _saves(result: _Result, amount: float) -> str:
    is_loss = amount <= -_LEAST_MONEY
    return f"costs {money(result, -amount)} more" if is_loss else f"saves {money(result, amount)}"


def _runs(result: _Result) -> dict[str, _Result]:
    return {name: result["comparison"][name] for name in _RUNS if name in result["comparison"]}


def _is_noticeable(result: _Result, key: str) -> bool:
    return any(round(run[key] or 0.0, 2) for run in _runs(result).values())
