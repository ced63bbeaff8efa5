"""`dergate scl`: the site's SCL description."""

from pathlib import Path

import click

from gateway.cli.options import OUTPUT_FILE, write_text
from gateway.errors import InputError
from gateway.iec61850.model.logical_nodes import controller_model, coordinator_model
from gateway.iec61850.model.scl import describe
from gateway.site import COORDINATOR, load_site
from gateway.site.specs import controller_spec, coordinator_spec


@click.command("scl")
@click.argument("source", metavar="SITE")
@click.option("-o", "--output", type=OUTPUT_FILE, help="Write the SCD here, not to the terminal.")
@click.option(
    "--cid",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write one CID for each IED into this folder. The SCD is then written only with -o.",
)
@click.option(
    "--only", multiple=True, metavar="NAME", help="Describe only this device, or `coordinator`."
)
def command(source: str, output: Path | None, folder: Path | None, only: tuple[str, ...]) -> None:
    """Write the SCL description of the site's IEDs."""
    site = load_site(source, only or None)
    ieds = [
        (controller_model(controller_spec(site, name)), site.devices[name].ied)
        for name in site.owned
    ]
    if not only or COORDINATOR in only:
        ieds.insert(0, (coordinator_model(coordinator_spec(site)), site.ied))
    if folder:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make {folder}: {error.strerror}; choose another") from None
        for ied, address in ieds:
            write_text(folder / f"{ied.name}.cid", describe(ied.name, [(ied, address)]))
    if output:
        write_text(output, describe(site.name, ieds))
    elif not folder:
        click.echo(describe(site.name, ieds), nl=False)
