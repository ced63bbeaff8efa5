"""`dergate release`."""

import asyncio

import click

from device_adapters import Fieldbus, FieldError, Role
from device_adapters.driver import standing_limit_in
from device_adapters.guard import GuardedDevice
from device_adapters.originals import NO_LIMIT
from device_adapters.registers.fit import map_of
from gateway.cli import site_options as options
from gateway.cli.display import console
from gateway.cli.stopped_site import chosen_devices, open_field, stopped_site
from gateway.controller.stored_originals import StoredOriginals
from gateway.errors import WorkError
from gateway.runtime.logs import configure_logs
from gateway.site import OwnedDevice, load_site
from gateway.state.store import Store


@click.command("release")
@click.argument("source", metavar="SITE")
@click.argument("names", metavar="[DEVICE]...", nargs=-1)
@click.option("--lift", is_flag=True, help="Also lift a limit that is not known to be ours.")
@click.option("--only", multiple=True, metavar="NAME", help="As the box that runs these.")
@options.set_option
def command(
    source: str,
    names: tuple[str, ...],
    lift: bool,
    only: tuple[str, ...],
    overrides: tuple[str, ...],
) -> None:
    """Hand the devices of a stopped site back to their own control, and lift its limits."""
    configure_logs(level="error")
    site = load_site(source, only or None, overrides)
    devices = chosen_devices(site, names, "release")
    with stopped_site(site, devices) as stores:
        failed = asyncio.run(_release_all(devices, stores, lift))
    if failed:
        raise WorkError(f"not released: {', '.join(failed)}")
    if site.grid.export_limit_kw is not None:
        console().print("Nothing holds the export limit for them until `dergate run` starts again.")


async def _release_all(
    devices: dict[str, OwnedDevice], stores: dict[str, Store], lift: bool
) -> list[str]:
    """The names of those that were not released."""
    fieldbus, failed = Fieldbus(), []
    try:
        # All are opened first, so that no station that dials in is refused as unlisted.
        fields = {n: await _open(fieldbus, one, stores[n], lift) for n, one in devices.items()}
        for name, device in devices.items():
            try:
                text = await _release(fields[name], device)
            except FieldError as error:
                text = f"FAILED: {error}"
                failed.append(name)
            console().print(f"{name}: {text}", soft_wrap=True)
    finally:
        await fieldbus.close()
    return failed


async def _open(fieldbus: Fieldbus, device: OwnedDevice, store: Store, lift: bool) -> GuardedDevice:
    originals = StoredOriginals(store)
    if lift and device.role in (Role.SOURCE, Role.GENERATOR):
        await originals.keep({**originals.values, NO_LIMIT: 1.0})
    return open_field(fieldbus, device, originals)


async def _release(field: GuardedDevice, device: OwnedDevice) -> str:
    await field.await_contact()
    await field.read()
    await field.hand_back()
    if standing := standing_limit_in(field.warnings):
        return (
            f"released, but it {standing}, which by the state_dir is not "
            "dergate's; unless the grid operator set it, add --lift"
        )
    if device.fallback_a is not None and device.field and device.field.protocol == "ocpp":
        if field.warnings:
            raise FieldError(f"it {field.warnings[0]}")
        return f"left at its fallback of {device.fallback_a:g} A, which lasts until it is cleared"
    if device.fallback_a is not None:
        layout = map_of(device.field, device.role, device.limits)
        if layout and layout.is_released_by_silence:
            return f"released; its fallback of {device.fallback_a:g} A begins when its timer ends"
        return f"left at its fallback of {device.fallback_a:g} A"
    return "released"
