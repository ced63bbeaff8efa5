"""What `check` says of a site after a stop, a crash and the loss of its meter."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from device_adapters import Role
from device_adapters.registers.fit import map_of
from ems.balancing.safe_range import SafeRange, Supply, safe_ranges
from gateway.cli.display import console
from gateway.cli.fallbacks import fallbacks_of
from gateway.site import OwnedDevice, Site

_OWN = "its own control"


class Found(NamedTuple):
    """What a device that was read says of itself."""

    has_timer: bool
    most_kw: float


class _States(NamedTuple):
    stop: str
    crash: str
    blind: str
    lapses: bool = False
    """After a crash, a timer that cannot be stopped lifts its limit."""


def print_safe_states(site: Site, found: Mapping[str, Found]) -> None:
    """`found` has the devices that were read."""
    driven = {n: one for n, one in site.owned.items() if one.field and not one.is_only_read}
    if not driven:
        return
    supplies = {name: _supply(one, found.get(name)) for name, one in site.owned.items()}
    limits_kw = (math.inf, math.inf) if site.grid.islanded else site.grid.limits_kw
    ranges, out = safe_ranges(supplies, *limits_kw), console()
    states = {n: _states(site, one, ranges[n], found.get(n)) for n, one in driven.items()}
    out.print("\nSafe states")
    for name, one in states.items():
        out.print(f"{name} after a stop: {one.stop}", soft_wrap=True)
        out.print(f"{name} after a crash: {one.crash}", soft_wrap=True)
        if site.meter:
            out.print(f"{name} with the meter lost: {one.blind}", soft_wrap=True)
    lapsing = [name for name, one in states.items() if one.lapses]
    for line in _limit_lines(site, *limits_kw, supplies, ranges, lapsing):
        out.print(line, soft_wrap=True)
    out.print()


def _supply(device: OwnedDevice, found: Found | None) -> Supply:
    if found is None or device.role is not Role.SOURCE:
        return device.supply
    return device.supply.at_least(found.most_kw, device.can_be_limited)


def _states(site: Site, device: OwnedDevice, safe: SafeRange, found: Found | None) -> _States:
    field = device.field
    assert field is not None
    layout = map_of(field, device.role, device.limits)
    share = f"{safe.share_kw:.3g} kW"
    bounds = [f"delivers at most {share}"] * math.isfinite(safe.share_kw)
    bounds += ["does not charge"] * (not safe.may_charge)
    blind = " and ".join(bounds) or "follows its plan"
    after = f"after {(layout and layout.watchdog_s) or field.revert_after_s:g} s"
    if device.fallback_a is not None:
        left = f"offers its fallback of {device.fallback_a:g} A"
        stop = f"{left} {after}" if layout and layout.is_released_by_silence else left
        return _States(stop, f"{left} {after}, if limits expire, which `commission` tests", blind)
    if device.role is Role.STORAGE or math.isinf(safe.share_kw):
        crash = f"{_OWN} {after}"
        if not (layout.has_timer if layout else found is None or found.has_timer):
            crash = "KEEPS ITS LAST SETPOINT, since it has no timer"
        elif field.protocol == "sunspec" and found is None:
            crash += ", if it has a timer, which --devices tells"
        return _States(_OWN, crash, blind)
    if layout and layout.write and layout.write.feed_in:
        own = f"holds the export to {safe.export_kw:g} kW, by its own meter"
        return _States(own, own, own)
    stop = f"limited to {share}"
    if layout and layout.write and layout.write.fallback:
        return _States(stop, f"limited to {share} {after}, by its own fallback", blind)
    if layout and layout.watchdog_s:
        lapsed = f"{_OWN} {after}, since its watchdog cannot be stopped"
        return _States(f"{stop}, and then {lapsed}", lapsed, blind, lapses=True)
    either = "" if layout else f", or is limited to {share} if it has a fallback value"
    return _States(stop, f"keeps its last limit{either}", blind)


def _limit_lines(
    site: Site,
    import_kw: float,
    export_kw: float,
    supplies: Mapping[str, Supply],
    ranges: Mapping[str, SafeRange],
    lapsing: Collection[str],
) -> Iterator[str]:
    if math.isfinite(export_kw):
        verdict = _export(export_kw, supplies, ranges, lapsing)
        yield f"The export limit of {export_kw:g} kW {verdict}."
    if not site.grid.islanded:
        yield "An operator's cap is shared out among the sources in the same way, while in force."
    if math.isfinite(import_kw):
        yield (
            f"The import limit of {import_kw:g} kW does not hold after a stop or a crash. With the "
            "meter lost, nothing charges, and the load alone may still break it."
        )
    if fallbacks := fallbacks_of(site):
        kw = sum(one.kw for one in fallbacks.values())
        yield f"At their fallbacks, charge points take up to {kw:.4g} kW, beside all other load."
    if site.owned.keys() != site.devices.keys():
        yield "These shares leave out the devices on other boxes, which may make them smaller."


def _export(
    export_kw: float,
    supplies: Mapping[str, Supply],
    ranges: Mapping[str, SafeRange],
    lapsing: Collection[str],
) -> str:
    if (least_kw := sum(one.least_kw for one in supplies.values())) > export_kw:
        names = ", ".join(name for name, one in supplies.items() if one.least_kw)
        return f"DOES NOT HOLD with no load: {names} cannot be limited below {least_kw:.3g} kW"
    if all(math.isinf(one.share_kw) for one in ranges.values()):
        return "cannot be broken by these devices"
    if lapsing:
        return f"holds with the meter lost, but NOT after a stop or a crash: {', '.join(lapsing)}"
    return (
        "holds after a stop, and with the meter lost. After a crash, a last limit or setpoint "
        "holds it only while the site goes on taking as much power"
    )
