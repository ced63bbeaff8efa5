"""`dergate emulate`."""

import time
from pathlib import Path

import click

from gateway.cli import site_options as options
from gateway.cli.display import console, print_table
from gateway.cli.feeds import ask_feeds, feeds_of
from gateway.cli.options import write_json
from gateway.errors import InputError
from gateway.runtime.host import field_endpoints
from gateway.runtime.logs import configure_logs, log_options
from gateway.runtime.shutdown import run_until_stopped
from gateway.site import load_site
from sim_ieds.bench import Bench
from sim_ieds.charging.visits import with_a_car_now
from sim_ieds.cli import fault_option
from sim_ieds.script import Script, parse_fault


@click.command("emulate")
@click.argument("source", metavar="SITE")
@fault_option
@options.set_option
@options.endpoints_option
@log_options("warning")
def command(
    source: str,
    faults: tuple[str, ...],
    overrides: tuple[str, ...],
    endpoints_file: Path | None,
    log_format: str,
    log_level: str,
) -> None:
    """Serve the site's field devices at their addresses, until stopped."""
    configure_logs(log_format, log_level)
    options.check_writable(endpoints_file)
    site = load_site(source, overrides=overrides)
    if not field_endpoints(site):
        raise InputError(
            f"{site.path}: no device has a field, so there is nothing to emulate; add one, as in "
            'field = { protocol = "sunspec", url = "tcp://127.0.0.1:5020" }'
        )
    start = time.time()
    roofs = [one for key, one in feeds_of(site).items() if key.endswith(".available_kw")]
    ask_feeds(site, roofs, site.horizon(start).edges)
    script = Script([parse_fault(text, site.devices) for text in faults], start)
    cars = with_a_car_now(site, start)

    async def serve() -> None:
        async with Bench(site, start, script, relocate=False, visits=cars) as bench:
            endpoints = field_endpoints(bench.site)
            rows = ([name, *map(str, entry.values())] for name, entry in endpoints.items())
            print_table(["read by", "address", "unit id"], rows, text_columns=2)
            console().print("Emulating. Ctrl-C stops.")
            if endpoints_file:
                write_json(endpoints_file, endpoints)
            await bench.run_in_real_time()

    run_until_stopped(serve())
