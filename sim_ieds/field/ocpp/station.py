"""An emulated station: its boot, its settings, and its answers to a central system."""

import math
import ssl
import time
from collections.abc import Callable, Mapping
from functools import partial

from sim_ieds.field.ocpp.connector import ENERGY, MEASURANDS, Connector, status_call
from sim_ieds.field.ocpp.link import Call, Link
from sim_ieds.field.ocpp.profiles import (
    MOST_STACK_LEVEL,
    STATION_MAX,
    TX,
    TX_DEFAULT,
    Payload,
    Profile,
    Profiles,
)

_SAMPLED, _SAMPLE_S, _HEARTBEAT_S = (
    "MeterValuesSampledData", "MeterValueSampleInterval", "HeartbeatInterval",
)  # fmt: skip
_IDENTITY = {"chargePointVendor": "dergate", "chargePointModel": "emulated"}
_BOOT_AGAIN_S = 10.0


class Station:
    """It boots once. After a lost link it redials, and sends the transactions' messages it kept."""

    def __init__(self, url: str, headers: Mapping[str, str], tls: ssl.SSLContext | None) -> None:
        handlers = {
            "GetConfiguration": self._get_configuration,
            "ChangeConfiguration": self._change_configuration,
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profiles,
            "TriggerMessage": self._trigger,
            "RemoteStartTransaction": self._remote_start,
            "RemoteStopTransaction": self._remote_stop,
        }
        self.link, self.profiles = Link(url, headers, tls, handlers, self._greet), Profiles()
        self.connectors: dict[int, Connector] = {}
        self._settings = {_SAMPLED: ENERGY, _SAMPLE_S: "60", _HEARTBEAT_S: "300"}
        self._is_accepted = False
        self._boot_at = self._heartbeat_at = -math.inf

    @property
    def is_online(self) -> bool:
        return self.link.is_up and self._is_accepted

    @property
    def measurands(self) -> list[str]:
        return _listed(self._settings[_SAMPLED])

    @property
    def sample_interval_s(self) -> float:
        return int(self._settings[_SAMPLE_S]) or math.inf

    def keep_in_touch(self) -> None:
        """Call it often. A fault of one connector's link is the whole station's."""
        link, now = self.link, time.monotonic()
        faults = [one.faults for one in self.connectors.values()]
        link.delay_s = max(one.delay_s for one in faults)
        if any(one.offline for one in faults):
            link.hang_up()
        else:
            link.dial()
        if self.is_online:
            if now - self._heartbeat_at >= (int(self._settings[_HEARTBEAT_S]) or math.inf):
                self._heartbeat()
        elif link.is_up and now >= self._boot_at:
            self._boot()

    def restart(self, reason: str) -> None:
        """It loses its link, its transactions and its profiles."""
        for connector in self.connectors.values():
            connector.stop_transaction(reason)
        self.profiles.clear()
        self.link.hang_up()
        self._is_accepted = False

    def _greet(self) -> None:
        if self._is_accepted:
            self._tell_status(None)
        else:
            self._boot()

    def _boot(self) -> None:
        def on_answer(answer: Payload) -> None:
            now, interval_s = time.monotonic(), int(answer.get("interval") or 0)
            self._is_accepted = answer.get("status") == "Accepted"
            self._boot_at, self._heartbeat_at = now + (interval_s or _BOOT_AGAIN_S), now
            if self._is_accepted:
                self._settings[_HEARTBEAT_S] = str(interval_s)
                self._tell_status(None)

        self._boot_at = time.monotonic() + _BOOT_AGAIN_S
        self.link.send(Call("BootNotification", _IDENTITY.copy, on_answer), first=True)

    def _heartbeat(self) -> None:
        self._heartbeat_at = time.monotonic()
        self.link.send(Call("Heartbeat", dict))

    def _tell_status(self, number: int | None) -> None:
        if not number:
            self.link.send(status_call(0, "Available"))
        for connector in self._chosen(number) if number != 0 else ():
            connector.told_status = None

    def _tell_meters(self, number: int | None) -> None:
        for connector in self._chosen(number):
            connector.tell_meter("Trigger")

    def _chosen(self, number: int | None) -> list[Connector]:
        return [one for one in self.connectors.values() if not number or one.number == number]

    def _get_configuration(self, asked: Payload) -> Payload:
        known = self._settings | {
            "NumberOfConnectors": str(max(self.connectors)),
            "SupportedFeatureProfiles": "Core,SmartCharging,RemoteTrigger",
            "ChargeProfileMaxStackLevel": str(MOST_STACK_LEVEL),
            "ChargingScheduleAllowedChargingRateUnit": "Current,Power",
        }
        keys = asked.get("key") or list(known)
        found = [
            {"key": key, "value": known[key], "readonly": key not in self._settings}
            for key in keys
            if key in known
        ]
        return {"configurationKey": found, "unknownKey": [key for key in keys if key not in known]}

    def _change_configuration(self, asked: Payload) -> Payload:
        key, value = asked["key"], asked["value"]
        if key not in self._settings:
            return {"status": "NotSupported"}
        names = set(_listed(value))
        if is_valid := names and names <= {*MEASURANDS} if key == _SAMPLED else value.isdecimal():
            self._settings[key] = value
        return _verdict(is_valid)

    def _set_profile(self, asked: Payload) -> Payload:
        number, told = asked["connectorId"], asked["csChargingProfiles"]
        chosen = self._chosen(number)
        if not chosen or any(one.faults.reject_writes for one in chosen):
            return _verdict(False)
        profile = Profile.parse(number, told, chosen[0].phases)
        transaction = chosen[0].transaction if number else None
        suits = {
            STATION_MAX: not number,
            TX_DEFAULT: True,
            TX: transaction and told.get("transactionId") in (None, transaction.id),
        }[profile.purpose]
        is_supported = told["chargingProfileKind"] in ("Absolute", "Relative")
        if is_taken := suits and is_supported and 0 <= profile.level <= MOST_STACK_LEVEL:
            self.profiles.install(profile)
        return _verdict(is_taken)

    def _clear_profiles(self, asked: Payload) -> Payload:
        wanted = {"id": asked.get("id")}
        if wanted["id"] is None:
            wanted = {
                "connector": asked.get("connectorId"),
                "purpose": asked.get("chargingProfilePurpose"),
                "level": asked.get("stackLevel"),
            }
        return {"status": "Accepted" if self.profiles.clear(**wanted) else "Unknown"}

    def _trigger(self, asked: Payload) -> Payload:
        number = asked.get("connectorId")
        senders: dict[str, Callable[[], None]] = {
            "BootNotification": self._boot,
            "Heartbeat": self._heartbeat,
            "StatusNotification": partial(self._tell_status, number),
            "MeterValues": partial(self._tell_meters, number),
        }
        if (send := senders.get(asked["requestedMessage"])) is None:
            return {"status": "NotImplemented"}
        if is_known := self._chosen(number):
            send()
        return _verdict(is_known)

    def _remote_start(self, asked: Payload) -> Payload:
        chosen = self._chosen(asked.get("connectorId"))
        return _verdict(any(one.start_transaction(asked["idTag"]) for one in chosen))

    def _remote_stop(self, asked: Payload) -> Payload:
        for one in self.connectors.values():
            if one.transaction and one.transaction.id == asked["transactionId"]:
                one.stop_transaction("Remote")
                return _verdict(True)
        return _verdict(False)


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _verdict(is_accepted: object) -> Payload:
    return {"status": "Accepted" if is_accepted else "Rejected"}
