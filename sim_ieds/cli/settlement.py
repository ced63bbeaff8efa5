"""A commitment's settlement, as `simulate` and `demo` give it."""

from pathlib import Path

import click

from gateway.cli.display import console, print_table
from gateway.cli.options import OUTPUT_FILE, write_text
from gateway.cli.site_options import check_writable
from gateway.coordinator.commitment.settlement import COLUMNS, as_csv, lines_of
from gateway.errors import InputError
from gateway.results import Result
from gateway.site import Site

settlement_option = click.option(
    "--settlement",
    "settlement_file",
    type=OUTPUT_FILE,
    help="Write the accounts of a site with a [commitment] to this file, as CSV.",
)


def check_settlement_file(site: Site, path: Path | None) -> None:
    if path and site.commitment is None:
        raise InputError(f"--settlement: {site.path} has no [commitment] table; add one")
    check_writable(path)


def report_settlement(result: Result, path: Path | None) -> None:
    if "settlement" not in result:
        return
    if path:
        write_text(path, as_csv(result["settlement"]))
    rows = (
        [name or f"({party})", *(f"{figure:z,.2f}" for figure in figures)]
        for party, name, figures in lines_of(result["settlement"])
    )
    console().print()
    print_table(["settlement", *(key.replace("_", " ") for key in COLUMNS)], rows)
