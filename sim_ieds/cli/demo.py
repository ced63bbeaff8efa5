"""`dergate demo`."""

from dataclasses import replace
from pathlib import Path

import click

from gateway.cli import site_options as options
from gateway.cli.display import console, print_endpoints, print_result, progress_bar
from gateway.cli.options import json_option, write_json
from gateway.errors import InputError
from gateway.runtime.host import Host
from gateway.runtime.logs import configure_logs, log_options
from gateway.runtime.shutdown import run_until_stopped
from gateway.site import Site, load_site
from gateway.site.methods import Method, check_method
from sim_ieds.bench import Bench
from sim_ieds.cli import fault_option
from sim_ieds.cli.settlement import check_settlement_file, report_settlement, settlement_option
from sim_ieds.in_memory import FieldbusWithChargers
from sim_ieds.lockstep import Lockstep, read_last_tick
from sim_ieds.reporting.comparison import print_comparison
from sim_ieds.reporting.recorder import Recorder
from sim_ieds.script import Script, parse_fault
from sim_ieds.study import add_comparison
from sim_ieds.timeline import Timeline, with_tick

_DEFAULT_SPEED = 1800.0
_WATCHABLE_SPEED = 60.0
_WALL_TICK_S = 0.01
_WALL_RESTING_TICK_S = 0.25
_FOR_GOOD_S = 365 * 86400.0


@click.command("demo")
@click.argument("source", metavar="[SITE]", default="microgrid")
@options.start_option
@click.option("--duration", default="24h", show_default=True, help="Of the site's time.")
@click.option(
    "--speed",
    type=float,
    help=f"Site seconds per second, at most. [default: {_DEFAULT_SPEED:g}, "
    f"or {_WATCHABLE_SPEED:g} with --keep-running]",
)
@click.option("--keep-running", is_flag=True, help="Go on until Ctrl-C, whatever the duration.")
@options.method_option("admm", "pcpm", "aimd")
@options.set_option
@fault_option
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the demo's state and history in this new or empty folder.",
)
@options.endpoints_option
@json_option
@options.html_option
@settlement_option
@log_options("error")
def command(
    source: str,
    start: str | None,
    duration: str,
    speed: float | None,
    keep_running: bool,
    method: Method,
    overrides: tuple[str, ...],
    faults: tuple[str, ...],
    state_dir: Path | None,
    endpoints_file: Path | None,
    json_file: Path | None,
    html_file: Path | None,
    settlement_file: Path | None,
    log_format: str,
    log_level: str,
) -> None:
    """Play the whole system on emulated devices, over real sockets on free loopback ports.

    SITE is a file or a bundled example's name.
    """
    configure_logs(log_format, log_level)
    options.check_writable(endpoints_file)
    options.check_result_files(json_file, html_file)
    _check_unused(state_dir)
    pace = (_WATCHABLE_SPEED if keep_running else _DEFAULT_SPEED) if speed is None else speed
    if not 0.01 <= pace <= 1e9:
        raise InputError(f"--speed: {pace:g} is out of range; 1 is real time, and 60 is watchable")
    seconds = options.parse_span(duration, "--duration")
    site = load_site(source, overrides=overrides)
    check_method(site, method)
    check_settlement_file(site, settlement_file)
    begin = options.choose_start(site, start) if start else options.covered_start(site, seconds)
    site = _paced(replace(site, origin=begin), pace)
    notes = options.require_series(site, Timeline(site, begin, seconds).horizon.edges)
    if keep_running:
        seconds = min(_FOR_GOOD_S, site.step_s * 100_000)
    timeline = Timeline(site, begin, seconds, pace * _WALL_RESTING_TICK_S)
    script = Script([parse_fault(text, site.devices) for text in faults], begin)
    clock = timeline.clock
    bench = Bench(site, begin, script, relocate=True, clock=clock)
    recorder = Recorder(site, bench.plant, timeline.horizon)

    def gateway() -> Host:
        fieldbus = FieldbusWithChargers(bench.site, bench.emulators, clock)
        return Host(replace(bench.site, state_dir=state_dir), method, clock, fieldbus=fieldbus)

    async def serve() -> None:
        async with bench, gateway() as host:
            print_endpoints(host.endpoints())
            if lab := bench.site.laboratory:
                console().print(f"Dump load: {lab.field.url} plays {', '.join(lab.buildings)}\n")
            if endpoints_file:
                write_json(endpoints_file, host.endpoints())
            with progress_bar() as progress:
                task = progress.add_task("connecting", total=None if keep_running else seconds)

                def show() -> None:
                    text = f"{site.show(timeline.now)}, grid {bench.plant.flow.grid_p_kw:7,.0f} kW"
                    progress.update(task, completed=timeline.now - begin, description=text)

                await host.await_controllers()
                parties = host.coordinator, host.controllers
                await Lockstep(bench, timeline, recorder, *parties).run(pace, show)
                await read_last_tick(*parties)

    run_until_stopped(serve())
    if result := recorder.result():
        add_comparison(result, site, begin, [one for one in script.faults if one.is_physical])
        result["warnings"] += notes
        options.write_result(result, json_file, html_file)
        print_result({**result, "metrics": {}})
        report_settlement(result, settlement_file)
        print_comparison(result)


def _check_unused(folder: Path | None) -> None:
    """Emulated readings must never mix with a real site's."""
    try:
        is_used = folder is not None and folder.exists() and any(folder.iterdir())
    except OSError as error:
        raise InputError(f"--state-dir: cannot read {folder}: {error.strerror}") from None
    if is_used:
        raise InputError(f"--state-dir: {folder} is not empty; name a new folder")


def _paced(site: Site, speed: float) -> Site:
    """At speed, the site's own tick would come more often than the sockets can carry."""
    wanted_s = min(speed * _WALL_TICK_S, site.step_s / 60, 60.0)
    ticks_in_step = max(round(site.step_s / max(wanted_s, site.balancing.tick)), 1)
    return with_tick(site, site.step_s / ticks_in_step)
