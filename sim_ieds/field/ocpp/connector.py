"""One connector of an emulated station: its transactions, its status and its meter."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from device_adapters import Setpoint
from device_adapters.charging import SESSION, VOLTS, kw_of, limit_a
from device_adapters.electrical import CURRENTS
from device_adapters.ocpp.config import OcppConfig
from sim_ieds.field.device import Device
from sim_ieds.field.ocpp.link import Call
from sim_ieds.field.ocpp.profiles import TX, Payload
from sim_ieds.field.unit import Unit

if TYPE_CHECKING:
    from sim_ieds.field.ocpp.station import Station

MEASURANDS = ENERGY, _POWER, _CURRENT, _OFFERED, _VOLTAGE = (
    "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "Current.Offered",
    "Voltage",
)  # fmt: skip
_USUAL_TAG = "EMULATED"
_FIRST_WH = 1000.0


@dataclass
class Transaction:
    """It has no id until the central system has given one."""

    began: float
    id: int | None = None

    @property
    def named(self) -> Payload:
        return {"transactionId": -1 if self.id is None else self.id}


class Connector(Device):
    """A car starts its own transaction, offline too, unless its table has `remote_start`."""

    def __init__(self, unit: Unit, config: OcppConfig, station: "Station") -> None:
        super().__init__(unit)
        self.number, self.phases = config.connector, len(config.phases)
        self._config, self._station = config, station
        self.transaction: Transaction | None = None
        self._values: Mapping[str, float] = unit.measure()
        self._car: float | None = None
        self._is_finished = False
        self.told_status: str | None = None
        self._wh, self._offered_a = _FIRST_WH, 0.0
        self._settled_at = self._sampled_at = time.monotonic()
        self.follow(Setpoint(0.0))

    @property
    def status(self) -> str:
        if self._values.get("fault"):
            return "Faulted"
        if self._car is None:
            return "Available"
        if not self.transaction:
            return "Finishing" if self._is_finished else "Preparing"
        if not self._offered_a:
            return "SuspendedEVSE"
        return "Charging" if self._values["p_kw"] else "SuspendedEV"

    def settle(self, grid_kw: float) -> None:
        station, now, values = self._station, time.monotonic(), self.unit.measure()
        self._wh += max(-values["p_kw"], 0.0) * (now - self._settled_at) / 3.6
        self._values, self._settled_at = values, now
        if (car := values[SESSION] if values["plugged_in"] else None) != self._car:
            self.stop_transaction("EVDisconnected")
            self._car, self._is_finished = car, False
        station.keep_in_touch()
        self._tell_status_if_new()
        if not (self._config.remote_start or self._is_finished):
            self.start_transaction((self._config.id_tags or (_USUAL_TAG,))[0])
        self._offer()
        if self.transaction and now - self._sampled_at >= station.sample_interval_s:
            self._sampled_at = now
            self.tell_meter("Sample.Periodic")

    def forget(self) -> None:
        self._station.restart("PowerLoss")

    def start_transaction(self, tag: str) -> bool:
        """False if no car waits for one."""
        if self._car is None or self.transaction:
            return False
        self.transaction = transaction = Transaction(time.time())
        self._sampled_at = time.monotonic()

        def on_answer(answer: Payload) -> None:
            transaction.id = answer.get("transactionId")
            is_refused = answer.get("idTagInfo", {}).get("status") != "Accepted"
            if is_refused and transaction is self.transaction:
                self.stop_transaction("DeAuthorized")

        told = {"connectorId": self.number, "idTag": tag, "meterStart": int(self._wh), **_stamp()}
        self._station.link.send(Call("StartTransaction", lambda: told, on_answer))
        return True

    def stop_transaction(self, reason: str) -> None:
        """After a power cut, the same car starts another."""
        if transaction := self.transaction:
            self.transaction, self._is_finished = None, reason != "PowerLoss"
            self._station.profiles.clear(connector=self.number, purpose=TX)
            told = {"meterStop": int(self._wh), "reason": reason, **_stamp()}
            self._station.link.send(Call("StopTransaction", _within(transaction, told)))

    def tell_meter(self, context: str) -> None:
        values, lines = self._values, [f"L{n}" for n in range(1, self.phases + 1)]
        readings: dict[str, list[tuple[float, str, str | None]]] = {
            ENERGY: [(self._wh, "Wh", None)],
            _POWER: [(max(0.0, -1000 * values["p_kw"]), "W", None)],
            _CURRENT: [(values[key], "A", at) for key, at in zip(CURRENTS, lines, strict=False)],
            _OFFERED: [(self._offered_a, "A", None)],
            _VOLTAGE: [(VOLTS, "V", f"{line}-N") for line in lines],
        }
        samples = [
            {"value": f"{value:.1f}", "measurand": name, "unit": unit, "context": context}
            | ({"phase": phase} if phase else {})
            for name in self._station.measurands
            for value, unit, phase in readings[name]
        ]
        told = {"connectorId": self.number, "meterValue": [{"sampledValue": samples, **_stamp()}]}
        self._station.link.send(Call("MeterValues", _within(self.transaction, told)))

    def _tell_status_if_new(self) -> None:
        if not self._station.is_online:
            return
        if (status := self.status) != self.told_status:
            self.told_status = status
            self._station.link.send(status_call(self.number, status))

    def _offer(self) -> None:
        station, kw = self._station, 0.0
        if transaction := self.transaction:
            sharers = sum(bool(one.transaction) for one in station.connectors.values())
            amps = station.profiles.allowed_a(self.number, time.time(), transaction.began, sharers)
            kw = min(kw_of(amps, self.phases), -self.unit.nameplate.min_kw)
        self._offered_a = limit_a(-kw, self.phases)
        self.follow(Setpoint(0.0 - kw))


def status_call(connector: int, status: str) -> Call:
    error = "OtherError" if status == "Faulted" else "NoError"
    told = {"connectorId": connector, "status": status, "errorCode": error, **_stamp()}
    return Call("StatusNotification", lambda: told)


def _within(transaction: Transaction | None, told: Payload) -> Callable[[], Payload]:
    return lambda: told | (transaction.named if transaction else {})


def _stamp() -> Payload:
    return {"timestamp": datetime.now(UTC).isoformat(timespec="milliseconds")}
