"""`dergate simulate`."""

from pathlib import Path
from typing import Literal

import click

from gateway.cli import site_options as options
from gateway.cli.display import print_result, progress_bar
from gateway.cli.options import json_option
from gateway.errors import InputError
from gateway.runtime.logs import configure_logs, log_options
from gateway.site import load_site
from sim_ieds.cli import fault_option
from sim_ieds.cli.settlement import check_settlement_file, report_settlement, settlement_option
from sim_ieds.reporting.comparison import print_comparison
from sim_ieds.script import parse_fault
from sim_ieds.study import Forecast, StudyMethod, add_comparison, simulate, uncontrolled
from sim_ieds.timeline import Timeline


@click.command("simulate")
@click.argument("source", metavar="SITE")
@options.start_option
@click.option("--duration", default="24h", show_default=True, help="Rounded up to whole steps.")
@click.option(
    "--forecast",
    type=click.Choice(["history", "persistence", "perfect"]),
    default="history",
    show_default=True,
)
@options.method_option("admm", "pcpm", "central", "aimd", "none")
@options.set_option
@click.option(
    "--truth",
    multiple=True,
    metavar="KEY=VALUE",
    help="As --set, for the simulated plant alone: the controllers do not know of it.",
)
@fault_option
@json_option
@options.html_option
@settlement_option
@log_options("error")
def command(
    source: str,
    start: str | None,
    duration: str,
    forecast: Forecast,
    method: StudyMethod | Literal["none"],
    overrides: tuple[str, ...],
    truth: tuple[str, ...],
    faults: tuple[str, ...],
    json_file: Path | None,
    html_file: Path | None,
    settlement_file: Path | None,
    log_format: str,
    log_level: str,
) -> None:
    """Study the closed loop in memory. The series are the truth, and the controllers see the past.

    With --method none, every device is left to itself.
    """
    configure_logs(log_format, log_level)
    options.check_result_files(json_file, html_file)
    seconds = options.parse_span(duration, "--duration")
    site = load_site(source, overrides=overrides)
    check_settlement_file(site, settlement_file)
    real = load_site(source, overrides=overrides + truth) if truth else site
    kinds = [{name: d.model.kind for name, d in one.owned.items()} for one in (site, real)]
    if kinds[0] != kinds[1] or (site.step_s, site.zone) != (real.step_s, real.zone):
        raise InputError("--truth cannot change the step, the zone or the devices; use --set")
    script = [parse_fault(text, site.devices) for text in faults]
    if not all(fault.is_physical for fault in script):
        raise InputError("--fault: a study has no sockets; for that fault, use `dergate demo`")
    begin = options.choose_start(site, start)
    edges = Timeline(site, begin, seconds).horizon.edges
    notes = options.require_series(real, edges, assumed=site)
    with progress_bar() as progress:
        task = progress.add_task("simulating", total=None)
        if method == "none":
            result = uncontrolled(real, begin, seconds, script)
        else:
            result = simulate(
                site,
                begin,
                seconds,
                method,
                forecast,
                truth=real,
                faults=script,
                on_step=lambda done, total: progress.update(task, completed=done, total=total),
            )
            add_comparison(result, real, begin, script)
    result["warnings"] += notes
    options.write_result(result, json_file, html_file)
    print_result(result)
    report_settlement(result, settlement_file)
    if "comparison" in result:
        print_comparison(result)
