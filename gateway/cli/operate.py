"""`dergate operate`: set a cap or a schedule at a coordinator, as a grid operator would."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from gateway.cli.ied_options import FILE, connected, connection_options, safe
from gateway.cli.read import control_lines
from gateway.errors import InputError
from gateway.iec61850.clients.control_reader import read_control
from gateway.iec61850.clients.operator import Operator
from gateway.iec61850.clients.variables import Variables
from gateway.series.schedule_file import read_schedule
from gateway.series.spec import known_zone
from gateway.state.caps import LARGEST_KW
from gateway.state.schedules import Family

_NODES = [node for family in Family for node in family.nodes]


@click.command("operate")
@click.option("--cap-kw", type=click.FloatRange(0, LARGEST_KW), help="Cap the export.")
@click.option("--cap-percent", type=click.FloatRange(0, 100), help="Of the site's export limit.")
@click.option("--lift-cap", is_flag=True, help="Lift the cap. That also ends safe mode.")
@click.option("--limits", type=FILE, help="Enable a MaxPow schedule: times and greatest exports.")
@click.option("--setpoints", type=FILE, help="Enable an ActPow schedule. Export is positive.")
@click.option("--disable", type=click.Choice(_NODES), metavar="NODE", help="As MaxPow_FSCH01.")
@click.option(
    "--priority",
    type=click.IntRange(0, 2**31 - 1),
    default=20,
    show_default=True,
    help="Higher wins.",
)
@click.option("--column", help="The file's column of values, where there are several.")
@click.option("--timezone", help="The zone of the file's times, if they name none.")
@click.option("--now", is_flag=True, help="Move the file's times so that it starts now.")
@connection_options
def command(
    cap_kw: float | None,
    cap_percent: float | None,
    lift_cap: bool,
    limits: Path | None,
    setpoints: Path | None,
    disable: str | None,
    priority: int,
    column: str | None,
    timezone: str | None,
    now: bool,
    **connection: Any,
) -> None:
    """Cap a site's export, or enable or disable a schedule. This moves real power."""
    orders = (cap_kw, cap_percent, lift_cap or None, limits, setpoints, disable)
    if sum(order is not None for order in orders) != 1:
        raise InputError(
            "give one of --cap-kw, --cap-percent, --lift-cap, --limits, --setpoints and --disable"
        )
    if math.isnan(cap_kw or cap_percent or 0):
        raise InputError("a cap must be a number")
    family, schedule = Family.LIMIT if limits else Family.SETPOINT, None
    if path := limits or setpoints:
        zone = _zone(timezone or ("UTC" if now else None))
        schedule, understood = read_schedule(path, family, priority, column, zone)
        click.echo(safe(f"{path}: {understood}"), err=True)
    with connected("operate", **connection) as client:
        operator = Operator(client)
        if schedule:
            if now:
                schedule = replace(schedule, starts=(math.floor(operator.site_time()),))
            click.echo(f"{operator.enable(family, schedule)} is enabled.")
        elif disable:
            operator.disable(disable)
        elif cap_percent is not None:
            operator.set_cap_percent(cap_percent)
        else:
            operator.set_cap(LARGEST_KW if cap_kw is None else cap_kw)
        control = read_control(Variables(client, operator.domain))
    click.echo("\n".join(map(safe, [operator.domain, *control_lines(control)])))


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(known_zone(name)) if name else None
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
