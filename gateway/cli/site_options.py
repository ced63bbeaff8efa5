"""Arguments and output of the commands that work on a site."""

import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import click

from ems.duration import parse_duration
from ems.horizon import Array
from gateway.cli.feeds import feeds_of, require_feeds
from gateway.cli.options import OUTPUT_FILE, write_json, write_text
from gateway.errors import InputError
from gateway.files.times import parse_time
from gateway.results import Result
from gateway.series.file_series import FileSeries
from gateway.site import Site
from gateway.site.doubts import doubts

_Command = TypeVar("_Command", bound=Callable[..., Any])

set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a key of the site file, as in grid.islanded=true. No value removes it.",
)
start_option = click.option(
    "--start", metavar="TIME", help="ISO 8601, in the site's zone unless it has an offset."
)
html_option = click.option(
    "--html", "html_file", type=OUTPUT_FILE, help="Write the charts as one self-contained page."
)
endpoints_option = click.option(
    "--endpoints",
    "endpoints_file",
    type=OUTPUT_FILE,
    help="Write every address to this file, once everything listens.",
)


def method_option(*methods: str) -> Callable[[_Command], _Command]:
    return click.option("--method", type=click.Choice(methods), default="admm", show_default=True)


def parse_span(text: str, option: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def choose_start(site: Site, text: str | None) -> float:
    """The given time, or else the site's `default_start`, or else the start of this step."""
    if text is not None:
        return parse_time(text, site.zone)
    return site.step_start(time.time()) if site.default_start is None else site.default_start


def covered_start(site: Site, seconds: float) -> float:
    """The default start, or where the series lie elsewhere in time, their first midnight."""
    start = choose_start(site, None)
    spans = [series.span for series in site.all_series().values() if series.span]
    if all(first <= start and start + seconds <= last for first, last in spans):
        return start
    first, last = max(span[0] for span in spans), min(span[1] for span in spans)
    day = datetime.fromtimestamp(first - 1, site.zone).replace(hour=0, minute=0, second=0)
    midnight = (day + timedelta(days=1)).timestamp()
    return midnight if midnight + seconds <= last else first


def require_series(site: Site, edges: Array, assumed: Site | None = None) -> list[str]:
    """Refuse a time that a series does not cover. Returns what was filled in or assumed.

    `assumed` is the site as the controllers have it, where that differs.
    """
    notes = require_feeds(
        site, [*feeds_of(site).values(), *feeds_of(assumed or site).values()], edges
    )
    notes += require_files(site, edges)
    return list(dict.fromkeys([*doubts(site, edges[0]), *notes]))


def require_files(site: Site, edges: Array) -> list[str]:
    notes: list[str] = []
    for key, series in site.all_series().items():
        is_forecast = key.endswith(".forecast")
        if not is_forecast:
            series.means(edges)
        if not is_forecast or isinstance(series, FileSeries):
            notes += series.notes_between(edges[0], edges[-1])
    return list(dict.fromkeys(notes))


def check_writable(*paths: Path | None) -> None:
    """Before the work, so that a long run is not lost to a mistyped folder."""
    for path in filter(None, paths):
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: {path.parent} is not a folder; make it first")


def check_result_files(json_file: Path | None, html_file: Path | None) -> None:
    """Before the work, all that could make `write_result` fail after it."""
    check_writable(json_file, html_file)
    if html_file:
        from gateway.dashboard.page import require_chart_library

        require_chart_library()


def write_result(result: Result, json_file: Path | None, html_file: Path | None) -> None:
    if json_file:
        write_json(json_file, result)
    if html_file:
        from gateway.dashboard import render_report

        write_text(html_file, render_report(result))
