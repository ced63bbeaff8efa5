"""A study's energy and bill, in the shape of a running site's account."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from gateway.dashboard.table import Document
from gateway.studies import verdict


def study_account(result: Mapping[str, Any]) -> Document | None:
    """None for a plan. Its yardsticks were simulated, and count the devices' own costs too."""
    grid, metrics = result["grid"], result.get("metrics") or {}
    if "generated_kwh" not in metrics:
        return None
    import_kw = np.array(grid["import_kw"]) * (not grid["islanded"])
    purchases = float(import_kw @ grid["buy_price"]) * result["step_s"] / 3600
    costs = dict(result["costs"])
    peak = {
        "kw": float(import_kw.max()),
        "at": datetime.fromisoformat(result["times"][import_kw.argmax()]).timestamp(),
        "month": None,
        "mean_of_s": result["step_s"],
    }
    return {
        "energy": metrics,
        "costs": {"purchases": purchases, "sales": costs.pop("energy") - purchases, **costs},
        "bill": result["cost"],
        "simulated": True,
        "comparison": _comparison(result) if result.get("comparison") else None,
        "peak": peak if peak["kw"] else None,
        "notes": [],
    }


def _comparison(result: Mapping[str, Any]) -> Document:
    """The terminal's table and words, and the figures for the tiles."""
    heads, rows = verdict.comparison_table(result)
    return {
        "heads": [result["currency"], *heads[1:]],
        "rows": [[name, *(cell.replace("-", "\u2212") for cell in rest)] for name, *rest in rows],
        "remarks": list(verdict.remarks(result)),
        "savings": [saving._asdict() for saving in verdict.savings(result)],
        "length": verdict.run_length(result),
        "months": verdict.billed_periods(result),
        "shortfall": verdict.shortfall(result),
    }
