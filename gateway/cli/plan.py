"""`dergate plan`."""

from pathlib import Path

import click

from gateway.cli import site_options as options
from gateway.cli.display import print_result, progress_bar
from gateway.cli.options import json_option
from gateway.coordinator.planner import TimeBudget
from gateway.errors import InputError, WorkError
from gateway.runtime.logs import configure_logs, log_options
from gateway.site import load_site
from gateway.site.doubts import doubts
from gateway.studies.single_plan import PlanMethod, plan_once


@click.command("plan")
@click.argument("source", metavar="SITE")
@options.start_option
@options.method_option("admm", "pcpm", "central")
@click.option("--via", type=click.Choice(["memory", "mms"]), default="memory", show_default=True)
@options.set_option
@json_option
@options.html_option
@log_options("error")
def command(
    source: str,
    start: str | None,
    method: PlanMethod,
    via: str,
    overrides: tuple[str, ...],
    json_file: Path | None,
    html_file: Path | None,
    log_format: str,
    log_level: str,
) -> None:
    """Make one plan, taking the series as known. Drives nothing."""
    configure_logs(log_format, log_level)
    if method == "central" and via == "mms":
        raise InputError("--method central negotiates nothing; leave out --via mms")
    options.check_result_files(json_file, html_file)
    site = load_site(source, overrides=overrides)
    begin = options.choose_start(site, start)
    notes = options.require_series(site, site.horizon(begin).edges)
    with progress_bar() as progress:
        task = progress.add_task("planning", total=None)

        def on_round(number: int, primal: float, dual: float) -> None:
            progress.update(task, description=f"round {number}, residual {max(primal, dual):.1e}")

        try:
            result = plan_once(site, begin, method, via == "mms", TimeBudget(on_round=on_round))
        except WorkError as error:
            raise WorkError("; ".join([str(error), *doubts(site, begin)])) from None
    result["warnings"] += notes
    options.write_result(result, json_file, html_file)
    print_result(result)
