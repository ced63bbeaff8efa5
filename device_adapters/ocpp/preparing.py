"""Setting a station up after each connect and each boot: its fallback, and its sampling."""

import asyncio
import time

from ocpp.v16.enums import Action
from ocpp.v16.enums import ChargePointStatus as Status

from device_adapters.ocpp.link import NO_ANSWER, Link, status_of
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.profiles import default_profile, shapes
from device_adapters.ocpp.samples import CURRENT, ENERGY, POWER, SOC, VOLTAGE
from device_adapters.ocpp.station import Station
from device_adapters.ocpp.values import Payload, tables, whole

_SAMPLED, _INTERVAL = "MeterValuesSampledData", "MeterValueSampleInterval"
_NEEDED_KEYS = [
    _SAMPLED,
    _INTERVAL,
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargingScheduleMaxPeriods",
    "NumberOfConnectors",
]
_ENOUGH = (ENERGY, POWER, CURRENT)
_MEASURANDS = (
    (*_ENOUGH, VOLTAGE, SOC),
    (*_ENOUGH, VOLTAGE),
    _ENOUGH,
    (ENERGY, CURRENT),
    (ENERGY, POWER),
    (POWER,),
    (ENERGY,),
)
_INTERVALS_S = (10, 30, 60)
_USUAL_TOP_LEVEL, _MOST_LEVELS = 8, 20
_RETRY_S = 30.0
_TAKEN = ("Accepted", "RebootRequired")


async def prepare(station: Station, link: Link, *, read_only: bool) -> None:
    """No refusal is fatal. It goes on offering a fallback that was refused."""
    await _read_settings(station, link)
    outlets = [] if read_only else list(station.outlets.values())
    for outlet in outlets:
        await _set_default(station, link, outlet)
    if unswept := [outlet for outlet in outlets if not outlet.is_swept]:
        await _sweep(station, link, unswept)
    if outlets:
        await _set_sampling(station, link, outlets)
    station.is_set_up = True
    station.changed.tell()
    while lacking := [outlet for outlet in outlets if not outlet.has_default]:
        await asyncio.sleep(_RETRY_S)
        for outlet in lacking:
            await _set_default(station, link, outlet)


async def _read_settings(station: Station, link: Link) -> None:
    for request in ({}, {"key": _NEEDED_KEYS}):
        answer = await link.call(Action.get_configuration, request)
        pairs = (
            (one.get("key"), one.get("value")) for one in tables(answer.get("configurationKey"))
        )
        found = {k.lower(): str(v) for k, v in pairs if type(k) is str and type(v) in (str, int)}
        # The others may hold the station's secrets.
        if found := {key: found[key] for key in map(str.lower, _NEEDED_KEYS) if key in found}:
            station.settings = found
        if found or status_of(answer) == NO_ANSWER:
            return


async def _set_default(station: Station, link: Link, outlet: Outlet) -> None:
    status, config = "", outlet.config
    asked = set[tuple[str, str]]()
    for shape in shapes(config, outlet.shape, station.settings):
        if (shape.unit, shape.kind) in asked:
            continue
        asked.add((shape.unit, shape.kind))
        request = default_profile(config, shape, station.clock.at(time.monotonic()))
        status = status_of(await link.call(Action.set_charging_profile, request))
        if status == "Accepted":
            outlet.shape = shape
        if status in ("Accepted", NO_ANSWER):
            break
    outlet.has_default = status == "Accepted"
    station.changed.tell()


async def _sweep(station: Station, link: Link, outlets: list[Outlet]) -> None:
    """Clears other backends' profiles from above ours, so that no car is ever left without one."""
    count = whole(station.settings.get("numberofconnectors")) or 1
    is_all_ours = all(place in station.outlets for place in range(1, min(count, 100) + 1))
    top = whole(station.settings.get("chargeprofilemaxstacklevel"))
    top = _USUAL_TOP_LEVEL if top is None else top
    # From the bottom up, or clearing one could bare a higher current beneath it.
    levels = sorted({*range(1, min(top, _MOST_LEVELS) + 1), *range(max(top - 1, 1), top + 1)})
    scopes: list[Payload] = [{"connectorId": one.config.connector} for one in outlets]
    requests = [
        scope | {"stackLevel": level}
        for scope in ([{}] if is_all_ours else scopes)
        for level in levels
    ]
    for outlet, scope in zip(outlets, scopes, strict=True):
        connector = station.connectors[outlet.config.connector]
        if connector.status is Status.available and (top > _MOST_LEVELS or not outlet.has_default):
            requests.append(scope)
        elif (one := connector.transaction) and one.id != outlet.own_id and not one.began:
            requests.append(scope | {"chargingProfilePurpose": "TxProfile"})
    if is_all_ours and all(one.has_default for one in station.outlets.values()):
        requests.append({"chargingProfilePurpose": "ChargePointMaxProfile"})
    for request in requests:
        status = status_of(await link.call(Action.clear_charging_profile, request))
        if status == "Accepted":  # Some stations clear more than they were asked to.
            for outlet in list(station.outlets.values()):
                outlet.sent = None
                await _set_default(station, link, outlet)
        elif status != "Unknown":
            break
    for outlet in outlets:
        outlet.is_swept = True


async def _set_sampling(station: Station, link: Link, outlets: list[Outlet]) -> None:
    typed = [one.config.measurands for one in outlets if one.config.measurands is not None]
    held = {name.strip() for name in station.settings.get(_SAMPLED.lower(), "").split(",")}
    choices = (
        [tuple(dict.fromkeys(name for one in typed for name in one))] if typed else _MEASURANDS
    )
    if typed or not held.issuperset(_ENOUGH):
        for names in filter(None, choices):
            is_held = held == set(names) if typed else held.issuperset(names)
            if is_held or await _change(station, link, _SAMPLED, ",".join(names)):
                break
    held_s = whole(station.settings.get(_INTERVAL.lower())) or 0
    for seconds in _INTERVALS_S:
        if 0 < held_s <= seconds or await _change(station, link, _INTERVAL, str(seconds)):
            break


async def _change(station: Station, link: Link, key: str, value: str) -> bool:
    """Whether that is the end of trying. A value is not asked for again once it has failed."""
    if (key, value) in station.tried:
        return False
    station.tried.add((key, value))
    status = status_of(await link.call(Action.change_configuration, {"key": key, "value": value}))
    if status in _TAKEN:
        station.tried.discard((key, value))
        station.settings[key.lower()] = value
    return status in (*_TAKEN, "NotSupported", "NotImplemented", NO_ANSWER)
