"""A run's bill beside those of the simple rule and of no control, with stored energy valued."""

from collections.abc import Mapping

from gateway.cli.display import console, money, print_table
from gateway.history.account import compared_run
from gateway.results import Result

_LABELS = {
    "uncontrolled": "no control",
    "self_consumption": "self-consumption rule",
    "dergate": "dergate",
}
_NOTICEABLE = 0.05


def compare(runs: Mapping[str, Result]) -> Result:
    """The runs cover the same time. Stored energy has one worth in all: that of dergate's."""
    worth = runs["dergate"]["metrics"]["stored_worth_per_kwh"]
    comparison: Result = {"stored_worth_per_kwh": worth}
    for name, run in runs.items():
        metrics = run["metrics"]
        gain_kwh = (metrics["stored_at_end_kwh"] or 0.0) - (metrics["stored_at_start_kwh"] or 0.0)
        # Only dergate commits to an exchange, so the others have no imbalance to pay for.
        cost = run["cost"] - run["costs"].get("imbalance", 0.0)
        comparison[name] = {
            **compared_run(cost, gain_kwh, worth or 0.0),
            **{key: metrics[key] for key in ("limit_excess_kw", "island_imbalance_kwh")},
        }
    return comparison


def print_comparison(result: Result) -> None:
    comparison, out = result["comparison"], console()
    columns = {"cost": "cost", "stored_gain_kwh": "stored kWh gained", "bill": "bill"}
    troubles = {"limit_excess_kw": "kW over a limit", "island_imbalance_kwh": "kWh unbalanced"}
    for key, header in troubles.items():
        if any((comparison[name][key] or 0.0) >= _NOTICEABLE for name in _LABELS):
            columns[key] = header
    rows = [
        [label, *(f"{round(comparison[name][key] or 0.0, 2) + 0:,.2f}" for key in columns)]
        for name, label in _LABELS.items()
    ]
    out.print()
    print_table(["control", *columns.values()], rows)
    if (worth := comparison["stored_worth_per_kwh"]) is not None:
        out.print(f"A bill counts each kWh left in a battery at {worth:.3g}.")
    if charge := result["costs"].get("imbalance"):
        out.print(f"Only dergate commits, and it also pays {money(result, charge)} for imbalance.")
    saved = comparison["self_consumption"]["bill"] - comparison["dergate"]["bill"]
    verdict = f"saves {money(result, saved)}" if saved >= 0 else f"costs {money(result, -saved)}"
    out.print(f"Against the self-consumption rule, dergate {verdict}.")
