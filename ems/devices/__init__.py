"""The kinds of device. A new kind is one new module here, with a subclass of `Device`."""

import importlib
import pkgutil
from collections.abc import Mapping

from ems.devices.base import Device


def _discover() -> dict[str, type[Device]]:
    found = {}
    for entry in pkgutil.iter_modules(__path__):
        for item in vars(importlib.import_module(f"{__name__}.{entry.name}")).values():
            if isinstance(item, type) and issubclass(item, Device):
                found.update(dict.fromkeys(vars(item).get("kinds", ()), item))
    return dict(sorted(found.items()))


KINDS: Mapping[str, type[Device]] = _discover()

__all__ = ["KINDS", "Device"]
