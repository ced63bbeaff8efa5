"""Access to the devices and the stored state of a site whose service is stopped."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from device_adapters import Fieldbus, SetupError
from device_adapters.guard import GuardedDevice
from device_adapters.originals import Originals
from gateway.errors import InputError
from gateway.runtime.claims import Claims
from gateway.site import OwnedDevice, Site
from gateway.site.validation import suggest
from gateway.state.store import Store, store_path


def chosen_devices(site: Site, names: Collection[str], verb: str) -> dict[str, OwnedDevice]:
    """The devices with these names, or else all that have a field. Raises `InputError`."""
    driven = {name: one for name, one in site.owned.items() if one.field}
    if not driven:
        raise InputError(f"{site.path}: no device has a field, so there is nothing to {verb}")
    for name in names:
        if name not in driven:
            raise InputError(
                f"{site.path}: no device {name!r} has a field; {suggest(name, driven)}"
            )
    return {name: driven[name] for name in names or driven}


@contextmanager
def stopped_site(site: Site, devices: Mapping[str, OwnedDevice]) -> Iterator[dict[str, Store]]:
    """Claims these devices, and opens the stores that `run` left for them. It creates none."""
    claims = Claims(coordinates=False, drives=True)
    with ExitStack() as stack:
        stack.callback(claims.keep_only, None)
        claims.take(replace(site, owned=devices))
        paths = {name: _existing(store_path(site.state_dir, name)) for name in devices}
        yield {name: stack.enter_context(closing(Store(path))) for name, path in paths.items()}


def open_field(fieldbus: Fieldbus, device: OwnedDevice, originals: Originals) -> GuardedDevice:
    """Raises `InputError`, as for a password that is not set."""
    assert device.field is not None
    try:
        return fieldbus.open(device.field, device.role, device.limits, originals=originals)
    except SetupError as error:
        raise InputError(f"devices.{device.name}: {error}") from None


def _existing(path: Path | None) -> Path | None:
    """Raises `InputError` for another user's store, which its service could then not open."""
    try:
        if path is None or path.stat().st_uid == os.geteuid():
            return path
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        pass
    raise InputError(
        f"{path} belongs to another user; run this as the service's user, as with sudo -u dergate"
    )
