"""`dergate commission`."""

import math
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import click

from device_adapters import Fieldbus, Role
from device_adapters.guard import GuardedDevice
from gateway.cli import site_options as options
from gateway.cli.display import console
from gateway.cli.options import json_option, write_json
from gateway.cli.stopped_site import chosen_devices, open_field, stopped_site
from gateway.commissioning.procedure import MOVE_SHARE, Procedure
from gateway.commissioning.verdict import Verdict
from gateway.controller.safe_state import stored_range
from gateway.controller.stored_originals import StoredOriginals
from gateway.errors import InputError, WorkError
from gateway.runtime.logs import configure_logs
from gateway.runtime.shutdown import run_until_stopped
from gateway.site import OwnedDevice, Site, load_site
from gateway.state.store import Store

_WAIT_S = 0.1, 600.0


@click.command("commission")
@click.argument("source", metavar="SITE")
@click.argument("names", metavar="[DEVICE]...", nargs=-1)
@click.option("--yes", is_flag=True, help="Move the devices without asking first.")
@click.option("--kw", type=float, help="How far. The default is a tenth of each device's size.")
@click.option("--wait", default="10s", show_default=True, help="How long each setpoint is held.")
@click.option("--only", multiple=True, metavar="NAME", help="As the box that runs these.")
@options.set_option
@json_option
def command(
    source: str,
    names: tuple[str, ...],
    yes: bool,
    kw: float | None,
    wait: str,
    only: tuple[str, ...],
    overrides: tuple[str, ...],
    json_file: Path | None,
) -> None:
    """Move each device a little, and confirm its signs and scales against the meter."""
    configure_logs(level="warning")
    options.check_writable(json_file)
    if not _WAIT_S[0] <= (wait_s := options.parse_span(wait, "--wait")) <= _WAIT_S[1]:
        raise InputError('--wait: choose from "100ms" to "10min"')
    if kw is not None and not 0 < kw < float("inf"):
        raise InputError("--kw: give a power above zero")
    site = load_site(source, only or None, overrides)
    chosen = list(chosen_devices(site, names, "move"))
    site = replace(site, owned=chosen_devices(site, (), "move"))
    with stopped_site(site, site.owned) as stores:
        if not yes:
            _confirm(chosen, kw, any(site.owned[name].limits_current for name in chosen))
        verdicts = run_until_stopped(_commission(site, stores, chosen, kw, wait_s))
    if verdicts is None:
        raise WorkError("stopped before the end; the devices are left as they were")
    if json_file:
        write_json(json_file, {"devices": [asdict(verdict) for verdict in verdicts]})
    if failed := [one.device for one in verdicts if one.outcome in ("wrong", "unclear")]:
        raise WorkError(f"not confirmed: {', '.join(failed)}")
    if all(one.outcome == "skipped" for one in verdicts):
        raise WorkError("nothing could be moved, so nothing is confirmed")


def _confirm(names: list[str], kw: float | None, has_chargers: bool) -> None:
    if not sys.stdin.isatty():
        raise InputError("this moves real power; add --yes if that is meant")
    far = f"{kw:g} kW" if kw else f"{MOVE_SHARE:.0%} of its size"
    text = f"This moves each of {', '.join(names)} by {far}, and holds batteries at zero."
    if has_chargers:
        text += " A car is offered 6 A, then at least 10 A, and then its limit is left to expire."
    click.confirm(f"{text} Go on?", abort=True)


async def _commission(
    site: Site, stores: dict[str, Store], names: list[str], kw: float | None, wait_s: float
) -> list[Verdict]:
    fieldbus, verdicts = Fieldbus(), []
    try:
        fields = {name: _open(fieldbus, one, stores[name]) for name, one in site.owned.items()}
        config = (site.grid.islanded and site.forming_meter) or site.meter
        meter = fieldbus.open(config, Role.METER) if config else None
        procedure = Procedure(site, fields, meter, wait_s, time.time)
        for name in names:
            verdicts.append(await procedure.run(name, kw))
            console().print(_line(verdicts[-1]), soft_wrap=True)
    finally:
        await fieldbus.close()
    return verdicts


def _open(fieldbus: Fieldbus, device: OwnedDevice, store: Store) -> GuardedDevice:
    """A source that `run` has left at its safe share goes back to that."""
    originals = StoredOriginals(store)
    field = open_field(fieldbus, device, originals)
    kept = stored_range(store)
    if originals.values and device.role is not Role.STORAGE and math.isfinite(kept.share_kw):
        field.safe_kw, field.export_kw = kept.share_kw, kept.export_kw
    return field


def _line(verdict: Verdict) -> str:
    seen = {"its reading": verdict.reading_gain, "the meter": verdict.meter_gain}
    shares = ", ".join(f"{what} {gain:.0%}" for what, gain in seen.items() if gain is not None)
    figures = f" (told {verdict.move_kw:+.3g} kW; {shares})" if verdict.move_kw else ""
    outcome = verdict.outcome.upper() if verdict.outcome == "wrong" else verdict.outcome
    return f"{verdict.device}: {outcome}: {verdict.text}{figures}"
