"""`dergate check`."""

import asyncio
import os
import time
from collections.abc import Iterator

import click

from device_adapters import Fieldbus, FieldConfig, FieldError, Limits, Role, SetupError
from device_adapters.driver import NO_TIMER
from device_adapters.registers.fit import map_of, map_warnings
from ems.devices.inputs import Moment
from ems.horizon import Horizon
from gateway.cli import site_options as options
from gateway.cli.display import console, print_table
from gateway.cli.fallbacks import overloads
from gateway.cli.feeds import ask_feeds, feeds_of
from gateway.cli.safe_states import Found, print_safe_states
from gateway.errors import InputError, WorkError
from gateway.iec61850.security.tls import USERS
from gateway.iec61850.security.validity import certificate_alarms
from gateway.runtime.box import box_alarms, certificate_stems, exposed_key
from gateway.runtime.claims import refuse_twins
from gateway.runtime.logs import configure_logs
from gateway.site import COORDINATOR, OwnedDevice, Site, load_site
from gateway.site.doubts import doubts
from gateway.state.alarms import Health


@click.command("check")
@click.argument("source", metavar="SITE")
@options.start_option
@click.option("--only", multiple=True, metavar="NAME", help="Check as the box that runs these.")
@click.option("--devices", is_flag=True, help="Also read every field device. Writes nothing.")
@options.set_option
def command(
    source: str, start: str | None, only: tuple[str, ...], devices: bool, overrides: tuple[str, ...]
) -> None:
    """Validate a site and its series, try its feeds, and say what was understood."""
    configure_logs(level="error")
    site = load_site(source, only or None, overrides)
    refuse_twins(site)
    coordinates = not only or COORDINATOR in only
    alarms = box_alarms(site, coordinates, time.time())
    horizon = site.horizon(options.choose_start(site, start))
    failed_feeds, notes = _try_feeds(site, horizon)
    notes += [*_check_coverage(site, horizon, start), *_certificate_notes(site, coordinates)]
    notes += doubts(site, horizon.start)
    notes += _map_notes(site, with_warnings=not devices)
    notes += [alarm.text for alarm in alarms if alarm.health is Health.WARNING]
    _describe(site)
    for note in notes:
        console().print(f"note: {note}", soft_wrap=True)
    grave = [one.text for one in alarms if one.health is Health.ALARM]
    if grave := [*grave, *failed_feeds, *overloads(site)]:
        raise WorkError(f"not ready: {'; '.join(grave)}")
    failed, found = asyncio.run(_try_devices(site)) if devices else ([], {})
    print_safe_states(site, found)
    if failed:
        raise WorkError(f"not ready: {', '.join(failed)}")
    console().print(f"{site.path} is valid.", soft_wrap=True)


def _try_feeds(site: Site, horizon: Horizon) -> tuple[list[str], list[str]]:
    """Why some gave nothing of use, and notes on the others."""
    series, failed, notes = feeds_of(site), [], []
    held = ask_feeds(site, series.values(), horizon.edges, insist=True)
    for key, one in series.items():
        name = one.feed.provider.feed
        if one.feed in held:
            notes.append(f"{key}: {name} was not asked, as {held[one.feed]}")
        elif one.feed.failure:
            failed.append(f"{one.label}: {name} fails: {one.feed.failure}")
        elif not one.has_values(horizon.edges):
            lack = f"has nothing for {site.show(horizon.start)}; check the feed's keys"
            failed.append(f"{one.label}: {name} answers, but {lack}")
    return failed, notes


def _check_coverage(site: Site, horizon: Horizon, start: str | None) -> list[str]:
    """Series from another time are fine for a study, so only a given start must be covered."""
    try:
        return options.require_files(site, horizon.edges)
    except InputError:
        if start is not None:
            raise
        spans = [series.span for series in site.all_series().values() if series.span]
        shared_s = min(span[1] for span in spans) - max(span[0] for span in spans)
        if shared_s < horizon.end - horizon.start:
            raise
    notes = [note for series in site.all_series().values() for note in series.notes]
    return [
        *dict.fromkeys(notes),
        f"the series do not cover a horizon from {site.show(horizon.start)}: "
        "`plan` needs --start, and `run` repeats their nearest day",
    ]


def _certificate_notes(site: Site, coordinates: bool) -> list[str]:
    """On what stops no party that runs here, or may yet be copied to this box."""
    if (folder := site.access.certificates) is None:
        return []
    paths = (folder / f"{stem}.pem" for stem in certificate_stems(site, coordinates))
    missing = [
        f"{path} cannot be read, and `run` needs it"
        for path in paths
        if not os.access(path, os.R_OK)
    ]
    users = [f"{USERS}/{path.stem}" for path in sorted(folder.glob(f"{USERS}/*.pem"))]
    ending = certificate_alarms(folder, users, time.time(), of_users=True)
    return [*missing[:1], *(alarm.text for alarm in ending), *filter(None, [exposed_key(site)])]


def _map_notes(site: Site, with_warnings: bool) -> Iterator[str]:
    """What each device's map says without asking the device."""
    for name, device in site.owned.items():
        layout = map_of(device.field, device.role, device.limits)
        if not layout or not (layout.write or _can_move(site, device)):
            continue
        warnings = map_warnings(layout, device.role) if with_warnings else ()
        yield from (f"{name} {warning}" for warning in warnings)
        yield from (f"{name}: {note}" for note in layout.notes)


def _can_move(site: Site, device: OwnedDevice) -> bool:
    if not device.flow_key:  # Its range may be empty just now, as a car's that is away.
        return True
    moment = Moment(0.0, site.step_s, site.zone, dict.fromkeys(device.series, 1.0))
    low, high = device.model.power_range(device.model.initial_state(), moment)
    return low < high


def _describe(site: Site) -> None:
    out, grid = console(), site.grid
    out.print(f"{site.name}: {site.steps} steps of {site.step_s / 60:g} min, in {site.zone.key}")
    limits = [
        f"{way} up to {limit:g} kW"
        for way, limit in (("import", grid.import_limit_kw), ("export", grid.export_limit_kw))
        if limit is not None
    ]
    meter = f"meter at {site.meter.url}" if site.meter else "no meter"
    out.print(f"Grid: {', '.join(['islanded' if grid.islanded else 'connected', *limits, meter])}")
    for charge in grid.demand_charges:
        floor = f", on at least {charge.floor_kw:g} kW" if charge.floor_kw else ""
        price = f"{len(charge.tiers)} tiers" if charge.tiers else f"{charge.per_kw:g} per kW"
        out.print(f"Demand charge, {charge.label}: {price}{floor}")
    for name, group in site.groups.items():
        span = "{:g} to {:g} kW".format(*group.range_kw)
        out.print(f"Group {name}: {', '.join(group.devices)}, from {span} into the site")
    out.print(f"State: kept in {site.state_dir}", soft_wrap=True)
    if network := site.network:
        out.print(f"Network: {len(network.lines) + 1} buses at {network.nominal_kv:g} kV")
    if terms := site.commitment:
        source = "from its series" if site.committed_kw else f"daily at {terms.commit_hour:02}:00"
        asked = "are asked to help" if terms.negotiate else "keep their setpoints"
        out.print(f"Commitment: {source}; buildings {asked}")
    out.print()
    rows, learnt = [], site.public().unmetered if site.meters else {}
    for name, public in site.devices.items():
        kind, field, span = "(private)", "", ""
        if device := site.owned.get(name):
            kind, span = device.model.kind, "{:g} to {:g}".format(*device.range_kw)
            field = "learnt at the grid's meter" if name in learnt else "not driven"
            if device.field:
                field = f"{device.field.protocol} at {device.field.url}"
        ied = "{}:{}".format(*public.ied) if public.ied[1] else "a free port"
        rows.append([name, kind, public.bus or "", ied, field, span])
    print_table(["device", "kind", "bus", "IED", "field", "kW into the site"], rows, text_columns=5)
    for key, series in site.all_series().items():
        out.print(f"{key}: {series.description}", soft_wrap=True)


async def _try_devices(site: Site) -> tuple[list[str], dict[str, Found]]:
    """The names of those that could not be read, and what the others say of themselves."""
    fieldbus = Fieldbus(read_only=True)
    wanted = {name: (one.field, one.role, one.limits) for name, one in site.owned.items()}
    wanted["(grid meter)"] = site.meter, Role.METER, Limits()
    wanted["(forming unit)"] = site.forming_meter, Role.METER, Limits()

    async def attempt(field: FieldConfig, role: Role, limits: Limits) -> tuple[Found | None, str]:
        try:
            text, ratings = await fieldbus.examine(field, role, limits)
        except (FieldError, SetupError) as error:
            return None, str(error)
        return Found(f"warning: {NO_TIMER}" not in text, ratings.max_kw), text

    attempts = {
        name: attempt(field, role, limits)
        for name, (field, role, limits) in wanted.items()
        if field
    }
    outcomes = dict(zip(attempts, await asyncio.gather(*attempts.values()), strict=True))
    await fieldbus.close()
    for name, (answered, text) in outcomes.items():
        console().print(f"{name}: {'ok' if answered else 'FAILED'}: {text}", soft_wrap=True)
    found = {name: answered for name, (answered, _) in outcomes.items() if answered}
    return [name for name in outcomes if name not in found], found
