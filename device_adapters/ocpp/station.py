"""What is known of one station, and the answers to its calls."""

import time
from collections import defaultdict
from collections.abc import Callable

from ocpp import exceptions
from ocpp.v16.enums import Action
from ocpp.v16.enums import ChargePointStatus as Status

from device_adapters.ocpp.config import MOST_CONNECTORS
from device_adapters.ocpp.connector import Connector
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.samples import parse_samples
from device_adapters.ocpp.station_clock import StationClock
from device_adapters.ocpp.values import Payload, moment, number, shown, stamp, whole
from device_adapters.ocpp.waiting import Change

_HEARTBEAT_S = 60
_STATUSES = {status.value.lower(): status for status in Status}
_ACKNOWLEDGED: dict[str, Payload] = {
    Action.data_transfer: {"status": "Accepted"},
    Action.diagnostics_status_notification: {},
    Action.firmware_status_notification: {},
    Action.log_status_notification: {},
    Action.security_event_notification: {},
    Action.signed_firmware_status_notification: {},
    Action.sign_certificate: {"status": "Rejected"},
}


class Station:
    """It outlives its links. Connector 0 stands for the station as a whole."""

    def __init__(self) -> None:
        self.connectors: dict[int, Connector] = defaultdict(Connector)
        self.outlets: dict[int, Outlet] = {}
        """The connectors that are devices of the site."""
        self.clock, self.changed = StationClock(), Change()
        self.model = ""
        self.boots = 0
        self.settings: dict[str, str] = {}
        """Its configuration, by keys in lower case."""
        self.tried: set[tuple[str, str]] = set()
        """The settings that it was asked for and did not take. Some make a station reboot."""
        self.is_set_up = False
        self._handlers: dict[str, Callable[[Payload], Payload]] = {
            Action.authorize: self._authorize,
            Action.boot_notification: self._boot,
            Action.heartbeat: lambda _: {"currentTime": stamp(time.time())},
            Action.meter_values: self._meter_values,
            Action.start_transaction: self._start,
            Action.status_notification: self._status,
            Action.stop_transaction: self._stop,
        }

    async def answer(self, action: str, payload: Payload) -> Payload:
        """Raises `OCPPError`. A transaction is on the disk before the station learns its id."""
        if action in _ACKNOWLEDGED:
            return _ACKNOWLEDGED[action]
        if action not in self._handlers:
            raise exceptions.NotImplementedError
        answer = self._handlers[action](payload)
        for connector, outlet in list(self.outlets.items()):
            await outlet.save(self.connectors[connector])
        return answer

    def _boot(self, payload: Payload) -> Payload:
        keys = "chargePointVendor", "chargePointModel", "firmwareVersion"
        self.model = " ".join(filter(None, (shown(payload.get(key)) for key in keys)))
        self.boots += 1
        self.clock.forget()
        return {"status": "Accepted", "currentTime": stamp(time.time()), "interval": _HEARTBEAT_S}

    def _authorize(self, payload: Payload) -> Payload:
        return _verdict(any(one.allows(payload.get("idTag")) for one in self.outlets.values()))

    def _status(self, payload: Payload) -> Payload:
        place, when = _connector_in(payload), moment(payload.get("timestamp"))
        if (status := _STATUSES.get(shown(payload.get("status")).lower())) is None:
            raise exceptions.FormationViolationError("status is none of OCPP 1.6")
        self.clock.place(when)
        details = (shown(payload.get(key)) for key in ("errorCode", "vendorErrorCode", "info"))
        error = ", ".join(one for one in details if one not in ("", "NoError"))
        self.connectors[place].note_status(status, error, when)
        if status is Status.available and place in self.outlets:
            self.outlets[place].is_started_remotely = False
        return {}

    def _start(self, payload: Payload) -> Payload:
        place, when = _connector_in(payload), moment(payload.get("timestamp"))
        at = self.clock.place(when)
        transaction = self.connectors[place].start(_kwh(payload.get("meterStart")), when, at)
        judges = [self.outlets[place]] if place in self.outlets else self.outlets.values()
        transaction.is_allowed = any(one.allows(payload.get("idTag")) for one in judges)
        return {"transactionId": transaction.id} | _verdict(transaction.is_allowed)

    def _stop(self, payload: Payload) -> Payload:
        if (id_ := whole(payload.get("transactionId"))) is not None:
            for connector in self.connectors.values():
                connector.stop(id_, _kwh(payload.get("meterStop")))
        return _verdict(True)

    def _meter_values(self, payload: Payload) -> Payload:
        place = _connector_in(payload)
        connector, outlet = self.connectors[place], self.outlets.get(place)
        if outlet and connector.note_id(whole(payload.get("transactionId")) or 0):
            for sample in parse_samples(payload.get("meterValue"), len(outlet.config.phases)):
                connector.note_sample(sample, self.clock.place(sample.stamp))
        return {}


def _connector_in(payload: Payload) -> int:
    place = whole(payload.get("connectorId"))
    if place is None or not 0 <= place <= MOST_CONNECTORS:
        raise exceptions.FormationViolationError(f"connectorId must be from 0 to {MOST_CONNECTORS}")
    return place


def _kwh(watt_hours: object) -> float | None:
    found = number(watt_hours)
    return found / 1000 if found is not None and 0 <= found < 1e12 else None


def _verdict(is_allowed: bool) -> Payload:
    return {"idTagInfo": {"status": "Accepted" if is_allowed else "Invalid"}}
