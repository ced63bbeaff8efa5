"""The methods of control, and what a site may not have under the one that makes no plans."""

from typing import Literal, TypeAlias

from ems.devices.capabilities import PlugsIn
from gateway.errors import InputError
from gateway.site.site import Site

Method: TypeAlias = Literal["admm", "pcpm", "aimd"]
"""Those that a live site can run."""


def check_method(site: Site, method: str) -> None:
    """Raise `InputError` for a limit that this method would break unnoticed."""
    if method != "aimd":
        return
    lines = site.network.lines if site.network else ()
    keys = [f"groups.{name}" for name in site.groups]
    keys += [f"devices.{name}.{rule.key}" for rule in site.shared.rules for name in rule.devices]
    keys += [f"the rating of the line {one}" for one in lines if one.max_a or one.rating_kva]
    keys += [f"the on/off rules of devices.{n}" for n, d in site.owned.items() if d.model.on_off]
    keys += ["grid.fuse_a"] * bool(site.grid.fuse_a)
    for name, one in site.owned.items():
        if isinstance(model := one.model, PlugsIn):
            keys += [f"the least current of devices.{name}"] * one.limits_current
            keys += [f"devices.{name}.mode"] * (model.mode == "sun")
            keys += [f"devices.{name}.from_battery"] * (not model.from_battery)
    if keys:
        raise InputError(f"{site.path}: --method aimd cannot keep to {keys[0]}; use --method admm")
