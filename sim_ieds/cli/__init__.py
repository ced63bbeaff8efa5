"""The commands that `sim_ieds` adds to `dergate`, through entry points."""

import click

fault_option = click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="NAME=KIND[@FROM..UNTIL]",
    help="Make something fail, as in diesel=trip@2h..3h or grid=outage@1h.",
)
