"""Asking a station for what it has not said: a status, a fresh sample, and a start."""

import asyncio
import math
import time

from ocpp.v16.enums import Action
from ocpp.v16.enums import ChargePointStatus as Status

from device_adapters.ocpp.link import Link, status_of
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.station import Station

AFTER_A_CHANGE_S = (3.0, 6.0, 10.0)
"""A car takes some seconds to follow a limit."""
LEAST_GAP_S = 2.0
MISSING_AFTER_S = 15.0
_STATUS_AGAIN_S, _START_AGAIN_S = 5.0, 15.0
_MOST_REFUSALS = 3
_UNSUPPORTED = ("NotImplemented", "NotSupported")
_OWN_TAG = "dergate"


async def ask_status(station: Station, link: Link, outlet: Outlet) -> None:
    """A station that dials again need not say its status."""
    connector = station.connectors[outlet.config.connector]
    while not connector.is_current:
        status = await _trigger(link, outlet, Action.status_notification)
        if status != "Accepted":
            # It can only be left to report changes. A sample in a transaction will do as well.
            await station.changed.until(
                lambda: connector.status or connector.sampled_at > link.opened_at, _STATUS_AGAIN_S
            )
            if connector.status or connector.sampled_at > link.opened_at:
                connector.is_current = True
                station.changed.tell()
        await station.changed.until(lambda: connector.is_current, _STATUS_AGAIN_S)


async def ask_samples(station: Station, link: Link, outlet: Outlet) -> None:
    """Asks after each change and when samples go missing, unless the station cannot be asked."""
    connector = station.connectors[outlet.config.connector]
    await station.changed.until(lambda: connector.is_current)
    due, asked_at, refusals = [time.monotonic()], -math.inf, 0
    causes, was_set_up = (outlet.changed_at, connector.charging_at), station.is_set_up
    while refusals < _MOST_REFUSALS:
        now, latest = time.monotonic(), (outlet.changed_at, connector.charging_at)
        for at in set(latest) - set(causes):
            due += [at + seconds for seconds in AFTER_A_CHANGE_S]
        if station.is_set_up and not was_set_up and connector.transaction:
            due.append(now)  # It may sample more by now.
        causes, was_set_up = latest, station.is_set_up
        next_at = min(due, default=math.inf)
        if connector.transaction and not connector.is_suspended:
            next_at = min(next_at, max(connector.sampled_at, asked_at) + MISSING_AFTER_S)
        if (wait_s := max(next_at, asked_at + LEAST_GAP_S) - now) > 0:
            await station.changed.wait(wait_s)
            continue
        due = [at for at in due if at > now]
        status = await _trigger(link, outlet, Action.meter_values)
        asked_at = time.monotonic()
        if status in _UNSUPPORTED:
            return
        # Many have nothing to say outside a transaction.
        refusals = 0 if status == "Accepted" else refusals + bool(connector.transaction)


async def ask_start(station: Station, link: Link, outlet: Outlet) -> None:
    """Starts each car that waits, once its fallback has been set."""
    config = outlet.config
    connector = station.connectors[config.connector]
    request = {"connectorId": config.connector, "idTag": (config.id_tags or [_OWN_TAG])[0]}

    def waits() -> bool:
        is_ready = station.is_set_up and connector.is_current
        return is_ready and connector.status is Status.preparing and not connector.transaction

    while True:
        await station.changed.until(waits)
        outlet.is_started_remotely = True
        await link.call(Action.remote_start_transaction, lambda: request if waits() else None)
        await asyncio.sleep(LEAST_GAP_S)
        await station.changed.until(lambda: not waits(), _START_AGAIN_S)


async def _trigger(link: Link, outlet: Outlet, message: Action) -> str:
    request = {"requestedMessage": message.value, "connectorId": outlet.config.connector}
    return status_of(await link.call(Action.trigger_message, request))
