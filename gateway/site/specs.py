"""What a site's IEDs are built from, for the servers and for their SCL description alike."""

from dataclasses import replace

from device_adapters import Role
from gateway.errors import InputError
from gateway.iec61850.model.names import ied_names
from gateway.iec61850.model.spec import MAX_STEPS, ControllerSpec, CoordinatorSpec
from gateway.site.site import COORDINATOR, OwnedDevice, Site
from gateway.state.details import BatteryRatings, Details


def controller_spec(site: Site, name: str) -> ControllerSpec:
    """With the kind and the ratings, if this box has the device's private keys."""
    spec = _public_spec(site, name, ied_names(site.name, site.devices)[name])
    device = site.owned.get(name)
    if device is None:
        return spec
    return replace(
        spec,
        kind=device.model.kind,
        role=device.model.role,
        min_kw=device.range_kw[0],
        max_kw=device.range_kw[1],
        rating_kva=device.model.rating_kva,
        capacity_kwh=device.model.nameplate.capacity_kwh,
        technology=device.model.nameplate.technology,
        details=_details(device) if device.shares_details else None,
    )


def coordinator_spec(site: Site) -> CoordinatorSpec:
    """The same whether or not the controllers run beside it."""
    names = ied_names(site.name, site.devices)
    controllers = [_public_spec(site, name, names[name]) for name in site.devices]
    return CoordinatorSpec(
        site.name,
        names[COORDINATOR],
        site.steps,
        site.step_s,
        site.currency,
        controllers,
        site.operator,
        site.grid.export_limit_kw,
    )


def _details(device: OwnedDevice) -> Details:
    model, (low_kw, high_kw) = device.model, device.range_kw
    if not (model.soc_limits and (capacity_kwh := model.nameplate.capacity_kwh)):
        is_taker = device.role in (Role.LOAD, Role.STORAGE)
        return Details(device.role, can_shift=is_taker and not device.flow_key)
    efficiencies = [getattr(model, f"{way}_efficiency", 1.0) for way in ("charge", "discharge")]
    least, most = model.soc_limits
    least = max(least, getattr(model, "reserve_soc", 0.0))
    ratings = BatteryRatings(capacity_kwh, -low_kw, high_kw, least, most, *efficiencies)
    return Details(device.role, battery=ratings)


def _public_spec(site: Site, name: str, ied_name: str) -> ControllerSpec:
    if site.steps > MAX_STEPS:
        raise InputError(
            f"{site.path}: horizon: {site.steps} steps do not fit a DSCH, which holds {MAX_STEPS}; "
            "lengthen step or shorten length"
        )
    size_kw = site.devices[name].size_kw
    return ControllerSpec(name, ied_name, site.steps, site.step_s, size_kw, site.currency)
