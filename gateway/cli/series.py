"""`dergate series`: show a file as the product reads it."""

from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click
import numpy as np
from pydantic import ValidationError

from ems.duration import parse_duration
from gateway.errors import InputError
from gateway.files.times import parse_time
from gateway.series import SeriesSpec, open_series

_MOST_STEPS = 1_000_000
_LAST_TIME = 4.2e9


@click.command("series")
@click.argument("file")
@click.option(
    "--column", multiple=True, help="A header, the start of it, or its number. Repeat it to sum."
)
@click.option(
    "--where", multiple=True, metavar="K=V", help="Keep rows with V in column K. Repeat K to sum."
)
@click.option("--unit", help="The file's unit, where it names none or a wrong one.")
@click.option("--stamps", type=click.Choice(["start", "end"]), help="What a row's time marks.")
@click.option("--timezone", required=True, help="Your zone, used for times that name none.")
@click.option("--start", help="The first step, in ISO 8601.  [default: the file's start]")
@click.option("--step", default="1h", show_default=True, help="The length of a step.")
@click.option(
    "--steps", type=click.IntRange(1, _MOST_STEPS), help="How many.  [default: to the file's end]"
)
@click.option("--time-column", help="The column of times, where there are several.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="As in 01/02/03.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="As in cp1250, for a file that is not Unicode or cp1252.")
@click.option("--max-gap", help="The longest gap to fill.  [default: 2h]")
@click.option("--valid-range", type=(float, float), metavar="MIN MAX", help="Drop other values.")
@click.option("--cumulative", is_flag=True, default=None, help="The values are a meter's count.")
def command(start: str | None, step: str, steps: int | None, **keys: Any) -> None:
    """Print the mean of each step of FILE, as time,value, in the file's own unit.

    What was understood, filled or dropped goes to standard error.
    """
    spec = _spec(keys)
    zone = ZoneInfo(keys["timezone"])
    try:
        step_s = parse_duration(step)
    except ValueError as error:
        raise InputError(f"--step: {error}") from None
    first = None if start is None else parse_time(start, zone)
    series = open_series(spec, None, Path(), zone, "")
    click.echo(series.description, err=True)
    covered_from, covered_to = series.span or (0.0, 0.0)
    first = covered_from if first is None else first
    steps = steps or min(max(int((covered_to - first) // step_s), 1), _MOST_STEPS)
    if first + steps * step_s > _LAST_TIME:
        raise InputError("--steps: the last step ends after the year 2100; ask for fewer")
    edges = first + step_s * np.arange(steps + 1, dtype=float)
    for note in series.notes:
        click.echo(note, err=True)
    for note in series.notes_between(edges[0], edges[-1]):
        if note not in series.notes:
            click.echo(note, err=True)
    rows = (
        f"{datetime.fromtimestamp(edge, zone).isoformat()},{round(mean, 12) + 0.0:.10g}"
        for edge, mean in zip(edges.tolist(), series.means(edges).tolist(), strict=False)
    )
    click.echo("\n".join(["time,value", *rows]))


def _spec(keys: dict[str, Any]) -> SeriesSpec:
    where: dict[str, list[str]] = {}
    for text in keys["where"]:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where: write {text!r} as COLUMN=VALUE, once for each value")
        where.setdefault(name, []).append(value)
    limits = keys["valid_range"] and list(keys["valid_range"])
    given = {**keys, "where": where, "valid_range": limits, "column": list(keys["column"]) or None}
    try:
        return SeriesSpec(**{key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        option = str(problem["loc"][0]).replace("_", "-")
        raise InputError(f"--{option}: {problem['msg'].removeprefix('Value error, ')}") from None
