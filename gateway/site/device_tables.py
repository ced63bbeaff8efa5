"""From a `[devices.NAME]` table, and the private file that it may name, to a device."""

from dataclasses import replace
from typing import Any, get_args

from device_adapters import Role
from device_adapters.charging import LEAST_A, kw_of
from device_adapters.fieldbus import fit_device
from device_adapters.toml_places import Key
from ems.devices import KINDS
from gateway.errors import InputError
from gateway.files.text import find_unprintable
from gateway.series import Series
from gateway.series.feeds.series import FeedSeries
from gateway.site.document import Document
from gateway.site.like_devices import LIKE_KEYS, Like
from gateway.site.parts import Parts, Place, within
from gateway.site.site import COORDINATOR, ForecastMethod, OwnedDevice, PublicDevice
from gateway.site.tables import ControlTable, PublicTable
from gateway.site.validation import keys_of, suggest, validate

_PUBLIC_KEYS = keys_of(PublicTable)
_CONTROL_KEYS = keys_of(ControlTable)
_LONGEST_NAME = 100
_SMALLEST_KW = 0.001


def load_device(
    site_file: Document,
    name: str,
    parts: Parts,
    like: Like | None,
    *,
    owned: bool,
    negotiated: bool,
) -> tuple[PublicDevice, OwnedDevice | None]:
    """`owned`: its controller runs on this box. `negotiated`: the coordinator does."""
    place = within(site_file.place, "devices", name)
    if name == COORDINATOR or not name.strip() or find_unprintable(name):
        raise InputError(f"{place(())}: {name!r} cannot name a device; choose another name")
    if len(name) > _LONGEST_NAME:
        raise InputError(f"{place(())}: shorten the name to {_LONGEST_NAME} characters")
    table = site_file.table["devices"][name]
    public = validate(PublicTable, _taken(table, _PUBLIC_KEYS), place)
    rules = public.grid_charging, public.grid_export
    if not owned and (public.size_kw or not negotiated):
        return PublicDevice(public.bus, public.ied, public.size_kw or 0.0, *rules), None
    keys = {key: value for key, value in table.items() if key not in _PUBLIC_KEYS}
    if public.file is not None:
        if not owned:
            raise InputError(
                f"{place(())}: the coordinator does not open {public.file}; "
                "add size_kw, the most power that the device delivers or takes"
            )
        private = Document(parts.folder / public.file)
        keys, place = _merge_private(site_file, name, private, keys, like)
    device = _build(name, keys, parts, place, is_private=public.file is not None)
    for key in "grid_charging", "grid_export":
        if key in table and device.model.soc_limits is None:
            raise InputError(f"{place((key,))}: only a battery takes this key; remove it")
    size_kw = public.size_kw or max(*map(abs, device.range_kw), _SMALLEST_KW)
    return PublicDevice(public.bus, public.ied, size_kw, *rules), device if owned else None


def _taken(table: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: table[key] for key in keys if key in table}


def _private_table(private: Document, name: str, like: Like | None) -> tuple[dict[str, Any], Key]:
    """The device's keys, and the key above them. They stand bare, or under their header."""
    nested = private.table.get("devices")
    found = nested.items() if len(private.table) == 1 and isinstance(nested, dict) else ()
    tables = {key: table for key, table in found if isinstance(table, dict)}
    header, own = ("devices", name), tables.get(name, {})
    if like and like.family in tables:
        private.inherit(header, ("devices", like.family), own)
        return like.keys(tables[like.family], own), header
    if name in tables:
        return like.keys({}, own) if like else own, header
    return like.keys(private.table, {}) if like else private.table, ()


def _merge_private(
    site_file: Document, name: str, private: Document, shared: dict[str, Any], like: Like | None
) -> tuple[dict[str, Any], Place]:
    table, prefix = _private_table(private, name, like)
    for key, value in table.items():
        in_site = site_file.table["devices"][name].get(key)
        if in_site == value or site_file.is_overridden(("devices", name, key)):
            continue
        if key in _PUBLIC_KEYS:
            raise private.error((*prefix, key), f"is public; give it in {site_file.path} alone")
        if in_site is not None:
            raise private.error((*prefix, key), f"differs from {site_file.path}; remove one")

    def place(key: Key) -> str:
        if key and key[0] in shared:
            return site_file.place(("devices", name, *key))
        return private.place((*prefix, *key))

    return {key: value for key, value in table.items() if key not in _PUBLIC_KEYS} | shared, place


def _build(
    name: str, keys: dict[str, Any], parts: Parts, place: Place, is_private: bool
) -> OwnedDevice:
    kind = keys.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        problem = "is missing" if kind is None else f"there is no kind {kind!r}"
        raise InputError(f"{place(('kind',))}: {problem}; {suggest(str(kind or ''), KINDS)}")
    quantities = KINDS[kind].series_keys(kind)
    others = [*_PUBLIC_KEYS, *_CONTROL_KEYS, *quantities]
    own = {key: value for key, value in keys.items() if key not in others}
    model = validate(KINDS[kind], own, place, [*others, *LIKE_KEYS])
    control = validate(ControlTable, _taken(keys, _CONTROL_KEYS), place)
    series = {
        key: parts.series(keys.get(key), quantity, within(place, key))
        for key, quantity in quantities.items()
    }
    forecast: ForecastMethod | Series | None = control.forecast
    if isinstance(control.forecast, dict) and len(quantities) == 1:
        (quantity,) = quantities.values()
        forecast = parts.series(control.forecast, quantity, within(place, "forecast"))
    elif forecast not in (None, *get_args(ForecastMethod)):
        raise InputError(
            f'{place(("forecast",))}: must be "history", "persistence", "series", '
            'or for a kind with a series { file = "…" } or { feed = "…" }'
        )
    # A feed is a forecast, so it stands as one unless another is named.
    forecast = forecast or next((s for s in series.values() if isinstance(s, FeedSeries)), None)
    device = OwnedDevice(name, model, series, None, forecast, control.fallback_kw, keys)
    low, high = device.range_kw
    if control.fallback_kw is not None and not low <= control.fallback_kw <= high:
        raise InputError(
            f"{place(('fallback_kw',))}: must be from {low:g} to {high:g}; "
            "power delivered into the site is positive, and power taken is negative"
        )
    field = parts.field(control.field, device.role, device.limits, within(place, "field"))
    if not (control.metered or device.flow_key):
        raise InputError(
            f"{place(('metered',))}: only a load, pv or wind can go without a meter; remove it"
        )
    fit = fit_device(field, device.role, device.limits) if field else None
    if field and fit and fit.limits_current and -low < 0.999 * kw_of(LEAST_A, len(field.phases)):
        raise InputError(
            f"{place(('max_charge_kw',))}: {-low:g} kW is under {LEAST_A:g} A on "
            f"{len(field.phases)} phases, so no car could charge; raise it, or give a one-phase "
            "charge point phases = [1] in its field"
        )
    shares = not is_private if control.share_details is None else control.share_details
    if field and field.rating_kw and (device.role is Role.SOURCE or model.soc_limits):
        model = model.behind_inverter(field.rating_kw)
    return replace(
        device,
        model=model,
        field=field,
        metered=control.metered,
        is_only_read=bool(fit and fit.is_only_read),
        shares_details=shares,
        is_counted=bool(fit and fit.is_counted),
        limits_current=bool(fit and fit.limits_current),
        fallback_a=fit.fallback_a if fit else None,
    )
