"""A settlement as CSV, and a running site's file for each day."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gateway.files.output import as_cell, replace_file

COLUMNS = (
    *("energy_kwh", "change_kwh", "imbalance_kwh"),
    *("energy_cost", "imbalance_charge", "incentive", "fund_share", "net_cost"),
)


def lines_of(settlement: Mapping[str, Any]) -> list[tuple[str, str, list[float]]]:
    """Party, name and the `COLUMNS`. The site's line is the other side of its buildings' lines.

    In every line, net_cost = energy_cost + imbalance_charge − incentive − fund_share.
    """
    site = settlement["site"]
    own = {
        "imbalance_kwh": site["imbalance_kwh"],
        "energy_cost": site["grid_cost"] - site["billed"],
        "imbalance_charge": site["imbalance_charge"],
        "incentive": -site["incentives"],
        "fund_share": -site["fund"],
        "net_cost": site["net_cost"],
    }
    lines = [("building", name, entry) for name, entry in settlement["buildings"].items()]
    return [
        (party, name, [entry.get(key, 0.0) for key in COLUMNS])
        for party, name, entry in [*lines, ("site", "", own)]
    ]


def as_csv(settlement: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["party", "name", *COLUMNS])
    for party, name, figures in lines_of(settlement):
        cells = (f"{figure:z.6f}" for figure in figures)
        writer.writerow([party, as_cell(name), *cells])
    return text.getvalue()


def write_days(folder: Path, settlements: Mapping[str, Mapping[str, Any]]) -> None:
    """One whole file for each date, written only when it changes. Raises OSError."""
    for day, settlement in settlements.items():
        path, content = folder / f"{day}.csv", as_csv(settlement).encode()
        if not (path.exists() and path.read_bytes() == content):
            folder.mkdir(parents=True, exist_ok=True)
            replace_file(path, content)
