"""From a site file to a `Site`."""

import os
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from zoneinfo import ZoneInfo

from device_adapters import Limits, Role
from device_adapters.fieldbus import fit_device
from device_adapters.toml_places import Key
from ems.balancing.settings import Balancing
from ems.grid.connection import Grid
from ems.quantity import Quantity
from gateway.bundled import EXAMPLES
from gateway.errors import InputError
from gateway.files.times import parse_time
from gateway.site.commitment_tables import load_commitment, load_laboratory
from gateway.site.device_tables import load_device
from gateway.site.document import Document
from gateway.site.like_devices import write_out
from gateway.site.parts import Parts, within
from gateway.site.site import COORDINATOR, PublicDevice, Site
from gateway.site.tables import MOST_DEVICES, SiteTable
from gateway.site.validation import suggest, validate

_PRICES = ("buy_price", "sell_price")
_METERS = ("field", "forming_field")


def load_site(
    source: str | Path,
    only: Collection[str] | None = None,
    overrides: Iterable[str] = (),
    *,
    last_good: bool = False,
) -> Site:
    """`only` names the devices, and "coordinator", that run on this box; the default is all.

    Each override is `KEY=VALUE`, as for `--set`. With `last_good`, each series is kept in the
    `state_dir`, and what was kept stands in for a file that is broken.
    """
    document = Document(_find(source))
    likes = write_out(document, overrides)
    top = validate(SiteTable, document.table, document.place)
    if not 1 <= len(top.devices) <= MOST_DEVICES:
        raise document.error(("devices",), f"give 1 to {MOST_DEVICES} tables like [devices.pv]")
    parties = [COORDINATOR, *top.devices]
    only = None if only is None else likes.names_for(only)
    for name in only or ():
        if name not in parties:
            raise InputError(f"{document.path} has no device {name!r}; {suggest(name, parties)}")
    hosted = set(parties if only is None else only)
    coordinates = COORDINATOR in hosted

    zone, folder = ZoneInfo(top.timezone), document.path.parent
    state_dir = folder / (top.coordinator.state_dir or _default_state_dir(document.path))
    keep_in = state_dir / "series" if last_good else None
    parts, in_grid = Parts(folder, zone, keep_in, top.currency), within(document.place, "grid")
    rest = {key: value for key, value in top.grid.items() if key not in _PRICES + _METERS}
    grid = validate(Grid, rest, in_grid, _PRICES + _METERS)
    grid_parts = {"buy_price": 0.0, **top.grid} if coordinates else {}
    meter, forming_meter = (
        parts.field(grid_parts.get(key), Role.METER, Limits(), within(in_grid, key))
        for key in _METERS
    )
    if forming_meter and fit_device(forming_meter, Role.METER, Limits()).reads_grid:
        raise InputError(
            f"{in_grid(('forming_field', 'map'))}: as a meter, this map reads the grid's power and "
            "not the unit's own; give the unit a meter, or a map with only [read]"
        )
    loaded = {
        name: load_device(
            document,
            name,
            parts,
            likes.by_name.get(name),
            owned=name in hosted,
            negotiated=coordinates,
        )
        for name in top.devices
    }
    devices = {name: public for name, (public, _) in loaded.items()}
    _check_buses(document, top, grid, devices)
    _check_addresses(document, top, devices)
    _check_groups(document, top)
    _check_demand_interval(document, top, grid)
    owned = {name: device for name, (_, device) in loaded.items() if device}
    commitment, committed_kw = load_commitment(document, top, parts, owned, coordinates)

    start, certificates = top.horizon.default_start, top.access.certificates
    start_place = document.place(("horizon", "default_start")) if start else ""
    return Site(
        path=document.path,
        name=top.name or document.path.stem,
        zone=zone,
        currency=top.currency,
        step_s=top.horizon.step,
        steps=round(top.horizon.length / top.horizon.step),
        origin=datetime(2024, 1, 1, tzinfo=zone).timestamp(),
        default_start=parse_time(start, zone, start_place) if start else None,
        damping=top.horizon.damping,
        grid=grid,
        prices={
            key: parts.series(grid_parts[key], Quantity.PRICE, within(in_grid, key))
            for key in _PRICES
            if key in grid_parts
        },
        meter=meter,
        forming_meter=forming_meter,
        network=top.network,
        weights=top.weights,
        balancing=_balancing_for(grid, top.balancing),
        access=top.access.model_copy(
            update={"certificates": folder / certificates if certificates else None}
        ),
        ied=top.coordinator.ied,
        http=top.coordinator.http,
        state_dir=state_dir,
        deadline_s=top.coordinator.deadline or min(max(top.horizon.step / 4, 1.0), 10.0),
        devices=devices,
        owned=owned,
        groups=top.groups,
        operator=top.operator,
        commitment=commitment,
        committed_kw=committed_kw,
        laboratory=load_laboratory(document, top, parts, owned),
    )


def _find(source: str | Path) -> Path:
    path = Path(source)
    if path.suffix or len(path.parts) != 1 or os.path.isfile(path):  # noqa: PTH113 (never raises)
        return path
    examples = {example.stem: example for example in EXAMPLES.glob("*.toml")}
    if path.name not in examples:
        raise InputError(
            f"{source} is neither a file nor a bundled example; {suggest(path.name, examples)}"
        )
    return examples[path.name]


def _default_state_dir(site_file: Path) -> Path:
    """The folder that systemd gives the service, or else this site file's own among the user's."""
    if given := os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
        return Path(given)
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not home.is_absolute():
        home = Path(os.environ.get("HOME") or "/", ".local", "state")
    # The file itself may be a link that each deployment points elsewhere.
    digest = sha256(os.fsencode(site_file.parent.resolve() / site_file.name)).hexdigest()
    return home / "dergate" / f"{site_file.stem[:40]}-{digest[:12]}"


def _check_buses(
    document: Document, top: SiteTable, grid: Grid, devices: Mapping[str, PublicDevice]
) -> None:
    if top.network is None:
        return
    ends = {bus for line in top.network.lines for bus in (line.from_bus, line.to_bus)}
    placed: dict[Key, str | None] = {("grid", "bus"): grid.bus}
    placed |= {("devices", name, "bus"): device.bus for name, device in devices.items()}
    for key, bus in placed.items():
        if bus not in ends:
            problem = "is missing" if bus is None else f"no line reaches bus {bus!r}"
            raise document.error(key, f"{problem}; {suggest(bus or '', ends)}")
    try:
        top.network.tree(grid.bus)
    except ValueError as error:
        raise document.error(("network", "lines"), str(error)) from None


def _check_groups(document: Document, top: SiteTable) -> None:
    for name, group in top.groups.items():
        key = "groups", name, "devices"
        for number, member in enumerate(group.devices):
            if member not in top.devices:
                cure = suggest(member, top.devices)
                raise document.error(key, f"there is no device {member!r}; {cure}")
            if member in group.devices[:number]:
                raise document.error(key, f"{member!r} is listed twice; remove one")


def _check_demand_interval(document: Document, top: SiteTable, grid: Grid) -> None:
    shorter, longer = sorted((top.horizon.step, grid.demand_interval))
    if grid.demand_charges and longer % shorter:
        raise document.error(
            ("horizon", "step"),
            f"steps of {top.horizon.step / 60:g} min do not line up with the demand_interval of "
            f"{grid.demand_interval / 60:g} min; make one a multiple of the other",
        )


def _check_addresses(
    document: Document, top: SiteTable, devices: Mapping[str, PublicDevice]
) -> None:
    listeners: dict[Key, tuple[str, int]] = {
        ("coordinator", "ied"): top.coordinator.ied,
        ("coordinator", "http"): top.coordinator.http,
        **{("devices", name, "ied"): device.ied for name, device in devices.items()},
    }
    users: dict[tuple[str, int], Key] = {}
    for key, address in listeners.items():
        if address[1] and (other := users.setdefault(address, key)) != key:
            raise document.error(
                key, f"{other[-2]} listens at {address[0]}:{address[1]} too; choose another port"
            )
        if key[-1] == "ied":
            try:
                top.access.check_listening(address, "")
            except InputError as error:
                raise document.error(key, str(error).removeprefix(": ")) from None


def _balancing_for(grid: Grid, settings: Balancing) -> Balancing:
    """A smooth plan is of no use if each forecast error passes straight to the grid."""
    if "follow_plan" in settings.model_fields_set:
        return settings
    smooths = grid.range_cost_per_kw or grid.step_cost_per_kw or grid.curvature_cost_per_kw2
    return settings.model_copy(update={"follow_plan": bool(smooths)})
