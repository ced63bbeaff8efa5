"""One connector's status, transaction and power, as its station has told them."""

import math
import time
from collections import deque
from dataclasses import replace

from ocpp.v16.enums import ChargePointStatus as Status

from device_adapters import charging
from device_adapters.electrical import CONSUMED, CURRENTS, PHASE_VOLTAGES
from device_adapters.ocpp.samples import Sample
from device_adapters.ocpp.transactions import IDS, Transaction

UNKNOWN_AGE_S = 3600.0
"""The age that is given to a power that was never reported."""
_SUSPENDED = (Status.suspended_ev, Status.suspended_evse)
_WITHOUT_TRANSACTION = (Status.available, Status.finishing, Status.reserved, Status.unavailable)
_IDLE_KW = 0.1
_COUNTER_SPAN_S = 9.0
"""A counter in Wh gives a power to 0.4 kW over this time."""
_POWER_LAPSES_S = 90.0
_SLACK_S = 1.5


class Connector:
    """Times are by our monotonic clock, and stamps by the station's."""

    def __init__(self) -> None:
        self.status: Status | None = None
        self.is_current = False
        """The status holds on the present link."""
        self.status_at = self.charging_at = self.sampled_at = -math.inf
        self.error = ""
        self.transaction: Transaction | None = None
        self.last_id = 0
        self._began_on_link = False
        self._ended: deque[int] = deque(maxlen=16)
        self._power, self._power_at = Sample(), -math.inf
        self._reported_at = -math.inf
        self._counter: tuple[float, float] | None = None
        self._latest, self._latest_at = Sample(), -math.inf

    @property
    def is_suspended(self) -> bool:
        """Its status says that no power flows, and no later sample denies that."""
        is_denied = self._power_at > self.status_at and (self._power.kw or 0.0) > _IDLE_KW
        return self.status in _SUSPENDED and not is_denied

    @property
    def knows_power(self) -> bool:
        return not self.transaction or self.is_suspended or self._power.kw is not None

    def note_new_link(self) -> None:
        self.is_current = self._began_on_link = False

    def note_status(self, status: Status, error: str, stamp: float | None) -> None:
        now, is_first = time.monotonic(), not self.is_current
        if self.is_suspended and status not in _SUSPENDED:
            self._set_zero(now, stamp)
        if status is not self.status:
            self._counter = None
            self.charging_at = now if status is Status.charging else self.charging_at
        self.status, self.error, self.status_at, self.is_current = status, error, now, True
        # Some stations stay in Preparing for a moment after they have started.
        if status in _WITHOUT_TRANSACTION or (
            status is Status.preparing and not self._began_on_link
        ):
            self._end()
        elif not self.transaction and (
            status is Status.charging or (status in _SUSPENDED and is_first)
        ):
            self._begin(Transaction())
            if not is_first:  # It has only just begun, and its StartTransaction will follow.
                self._set_zero(now, stamp)

    def start(self, start_kwh: float | None, stamp: float | None, at: float) -> Transaction:
        """A start that is sent again, since our answer was lost, keeps its id."""
        known = self.transaction
        if known and known.id and stamp and (known.start_kwh, known.began) == (start_kwh, stamp):
            return known
        self.last_id = IDS.take()
        transaction = self._begin(Transaction(self.last_id, start_kwh, stamp))
        self._set_zero(at, stamp)
        self._began_on_link = True
        return transaction

    def stop(self, id_: int, stop_kwh: float | None) -> None:
        if self.transaction and self.transaction.id == id_:
            self._end()
            self._latest = replace(self._latest, kwh=stop_kwh or self._latest.kwh)

    def note_id(self, id_: int) -> bool:
        """Takes up the transaction that a sample names. False if that one is over."""
        known = self.transaction
        if id_ <= 0 or (known and known.id == id_):
            return True
        if id_ in self._ended or (self.is_current and self.status in _WITHOUT_TRANSACTION):
            return False
        IDS.note_seen(id_)
        if known and known.id is None:
            known.id = id_
        elif not (known and self._began_on_link):
            self._begin(Transaction(id_))
        return True

    def note_sample(self, sample: Sample, at: float) -> None:
        self.sampled_at = time.monotonic()
        latest = self._latest
        if not _is_older(sample, at, latest, self._latest_at):
            kwh = latest.kwh if sample.kwh is None else sample.kwh
            soc = latest.soc if sample.soc is None else sample.soc
            self._latest = Sample(sample.stamp, None, {}, sample.volts or latest.volts, kwh, soc)
            self._latest_at = at
        if _is_older(sample, at, self._power, self._power_at):
            return
        if sample.kw is not None:
            self._power, self._power_at, self._reported_at = sample, at, at
        elif sample.kwh is not None and at - self._reported_at > _POWER_LAPSES_S:
            self._count(sample.kwh, sample.stamp, at)

    def values(self) -> dict[str, float]:
        """The values of a `Reading`."""
        transaction, power, latest = self.transaction, self._power, self._latest
        age_s = min(time.monotonic() - self._power_at, UNKNOWN_AGE_S)
        if not transaction or self.is_suspended:
            power, age_s = self._zero(None), 0.0
        values = {"p_kw": -(power.kw or 0.0), charging.SAMPLE_AGE: age_s}
        values["plugged_in"] = float(transaction is not None)
        values |= {CURRENTS[phase - 1]: amps for phase, amps in power.amps.items()}
        values |= {PHASE_VOLTAGES[phase - 1]: volts for phase, volts in latest.volts.items()}
        if latest.kwh is not None:
            values[CONSUMED] = latest.kwh
        if transaction and transaction.id is not None:
            values[charging.SESSION] = float(transaction.id)
        start_kwh = transaction.start_kwh if transaction else None
        if start_kwh is not None and (latest.kwh is not None or self._began_on_link):
            values[charging.SESSION_KWH] = max((latest.kwh or 0.0) - start_kwh, 0.0)
        # Stations that cannot ask the car report a charge of zero.
        if transaction and latest.soc:
            values["soc"] = latest.soc
        return values

    def _count(self, kwh: float, stamp: float | None, at: float) -> None:
        """The mean power since an earlier reading of the counter."""
        now = at if stamp is None else stamp
        if self._counter:
            gain_kwh, span_s = kwh - self._counter[0], now - self._counter[1]
            if 0 <= span_s < _COUNTER_SPAN_S:
                return
            if span_s > 0 and 0 <= (kw := gain_kwh * 3600 / span_s) < 5e3:
                self._power, self._power_at = Sample(stamp, kw), at
        self._counter = kwh, now

    def _zero(self, stamp: float | None) -> Sample:
        return Sample(stamp, 0.0, dict.fromkeys(self._power.amps, 0.0))

    def _set_zero(self, at: float, stamp: float | None) -> None:
        self._power, self._power_at = self._zero(stamp), at

    def _begin(self, transaction: Transaction) -> Transaction:
        self._end()
        self._power, self._power_at = replace(self._zero(None), kw=None), -math.inf
        self.transaction = transaction
        return transaction

    def _end(self) -> None:
        if self.transaction and self.transaction.id is not None:
            self._ended.append(self.transaction.id)
        self.transaction, self._counter, self._began_on_link = None, None, False
        self._latest = replace(self._latest, soc=None)


def _is_older(sample: Sample, at: float, held: Sample, held_at: float) -> bool:
    """Both clocks must say so: either alone is misled when the station's is set."""
    by_stamp = sample.stamp is None or held.stamp is None or sample.stamp < held.stamp
    return by_stamp and at < held_at - _SLACK_S
