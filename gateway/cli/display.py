"""Tables and progress bars for people."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn as Bar
from rich.progress import Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from gateway.results import Result
from gateway.state.alarms import Cause
from gateway.studies.verdict import money


def console(stderr: bool = False) -> Console:
    """Names in a site file are text, never markup. Lines are not wrapped for a pipe."""
    width = None if Console(stderr=stderr).is_terminal else 200
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def progress_bar() -> Progress:
    label = TextColumn("{task.description}", markup=False)
    errors = console(stderr=True)
    return Progress(
        label,
        Bar(),
        TimeElapsedColumn(),
        console=errors,
        transient=True,
        refresh_per_second=4,
        disable=not errors.is_terminal,
    )


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(
            header, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    console().print(table, "")


def print_endpoints(endpoints: Mapping[str, Mapping[str, object]]) -> None:
    keys = ("mms", "logical_device", "field")
    rows = ([name, *(str(entry.get(key, "")) for key in keys)] for name, entry in endpoints.items())
    print_table(["party", "IEC 61850", "logical device", "field device"], rows, text_columns=4)
    for entry in endpoints.values():
        if "http" in entry:
            console().print(f"Dashboard: {entry['http']}\n")


def print_result(result: Result) -> None:
    hours, costs = result["step_s"] / 3600, result["costs"]
    first = datetime.fromisoformat(result["times"][0]).astimezone(ZoneInfo(result["timezone"]))
    out = console()
    steps = f"{len(result['times'])} steps of {result['step_s'] / 60:g} min"
    out.print(f"{result['site']}: {steps} from {first:%Y-%m-%d %H:%M %Z}\n")
    paid = costs["energy"] + costs["smoothing"] + costs.get("demand", 0.0)
    grid = {**result["grid"], "kind": "", "cost": paid}
    rows = []
    for name, entry in [*result["devices"].items(), ("(grid)", grid)]:
        p_kw = np.array(entry["p_kw"])
        energies = p_kw.clip(min=0).sum() * hours, -p_kw.clip(max=0).sum() * hours
        figures = [f"{round(value, 1) + 0:,.1f}" for value in (*energies, p_kw.min(), p_kw.max())]
        rows.append([name, entry["kind"], *figures, f"{round(entry['cost'], 2) + 0:,.2f}"])
    headers = ["device", "kind", "delivers kWh", "takes kWh", "least kW", "most kW", "cost"]
    print_table(headers, rows, text_columns=2)
    if "buses" in result:
        volts = np.array([bus["voltage_pu"] for bus in result["buses"].values()])
        out.print(f"Voltage: {volts.min():.4f} to {volts.max():.4f} pu")
        out.print(f"Losses: {sum(result['losses_kw']) * hours:,.1f} kWh")
        if prices := [bus["price"] for bus in result["buses"].values() if "price" in bus]:
            out.print(f"Bus prices: {np.min(prices):.4f} to {np.max(prices):.4f} per kWh")
    for key, value in result.get("metrics", {}).items():
        if value is not None:
            out.print(f"{key}: {round(value, 3) + 0:,}")
    out.print(f"Rounds: {result['rounds']:,}{'' if result['converged'] else ' (not converged)'}")
    out.print(f"Cost: {money(result, result['cost'])}")
    if "demand" in costs:
        out.print(
            f"Of that, demand charges for whole billing months: {money(result, costs['demand'])}"
        )
    for warning in result["warnings"]:
        console(stderr=True).print(f"warning: {warning}", soft_wrap=True)
    came = [event for event in result.get("alarms", ()) if event["came"]]
    for event in {(one["source"], one["code"]): one for one in reversed(came)}.values():
        if event["code"] != Cause.PLAN_WARNING:  # Those are among the warnings.
            when = datetime.fromtimestamp(event["at"], first.tzinfo)
            text = f"alarm: {when:%Y-%m-%d %H:%M}: {event['source'] or 'site'}: {event['text']}"
            console(stderr=True).print(text, soft_wrap=True)
