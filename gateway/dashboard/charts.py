"""What the charts draw, cut down from a result. Live pages and reports use the same shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gateway.dashboard.study_account import study_account
from gateway.dashboard.table import Document, Table, number, numbers
from gateway.state.steps import Key

_NOT_DRAWN = ("q_kvar",)


def drawn(table: Table) -> Table:
    """Keep the columns that are drawn. Of the buses, that is the lowest and highest each step."""
    columns: dict[Key, Any] = {
        key: values
        for key, values in table.columns.items()
        if key[0] in ("grid", "devices") and key[-1] not in _NOT_DRAWN
    }
    for quantity in ("voltage_pu", "price"):
        buses = [v for key, v in table.columns.items() if key[-1] == quantity]
        if buses:
            columns["feeder", f"lowest_{quantity}"] = np.fmin.reduce(buses)
            columns["feeder", f"highest_{quantity}"] = np.fmax.reduce(buses)
    return Table(table.edges, columns)


def chart_series(table: Table) -> Document:
    """Devices form a list, because a browser reorders an object's keys if they are numbers."""
    groups: dict[str, Document] = {"grid": {}, "feeder": {}}
    devices: dict[str, Document] = {}
    for key, values in table.columns.items():
        if key[-1] in _NOT_DRAWN:
            continue
        if key[0] == "devices":
            group = devices.setdefault(key[1], {"name": key[1]})
        else:
            group = groups.setdefault(key[0], {})
        group[key[-1]] = numbers(values, 3 if key[-1].endswith("_kw") else 5)
    return {"edges": table.edges, **groups, "devices": list(devices.values())}


def summary(result: Mapping[str, Any], table: Table) -> Document:
    """What a result says apart from its series over time."""
    residuals = result.get("residuals") or {}
    return {
        "start": table.edges[0] if table.edges else None,
        "rounds": number(result.get("rounds")),
        "converged": bool(result.get("converged", True)),
        "cost": number(result.get("cost")),
        "islanded": bool(np.all(result["grid"].get("islanded", False))),
        "residuals": {
            name: [number(value) for value in residuals.get(name, ())]
            for name in ("primal", "dual")
        },
        "voltage_limits_pu": numbers(result.get("voltage_limits_pu") or ()),
        "buses": [
            {
                "name": key[1],
                "lowest": number(np.fmin.reduce(values, initial=np.nan)),
                "highest": number(np.fmax.reduce(values, initial=np.nan)),
            }
            for key, values in table.columns.items()
            if key[0] == "buses" and key[2] == "voltage_pu"
        ],
        "warnings": [str(warning) for warning in result.get("warnings", ())],
    }


def report_document(result: Mapping[str, Any]) -> Document:
    table = Table.of_result(result)
    series = chart_series(drawn(table))
    for device in series["devices"]:
        given = result["devices"][device["name"]]
        device.update(kind=given.get("kind"), cost=number(given.get("cost")))
    losses = result.get("losses_kw")
    losses_kwh = None if losses is None else np.nansum(np.array(losses, dtype=float))
    return {
        **{key: result[key] for key in ("site", "timezone", "currency", "step_s")},
        "series": series,
        "summary": summary(result, table),
        "account": study_account(result),
        "losses_kwh": None if losses_kwh is None else number(losses_kwh * result["step_s"] / 3600),
        "metrics": [[name, number(v)] for name, v in (result.get("metrics") or {}).items()],
    }
