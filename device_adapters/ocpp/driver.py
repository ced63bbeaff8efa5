"""One connector of an OCPP station, as a field device. Only a release waits for the station."""

import math
import time

from ocpp.v16.enums import ChargePointStatus as Status

from device_adapters.charging import limit_a
from device_adapters.driver import Setup
from device_adapters.errors import NoAnswerError, ReadOnlyError, UnreachableError
from device_adapters.interface import FieldError, Limits, Reading, Setpoint
from device_adapters.ocpp.config import OcppConfig
from device_adapters.ocpp.outlet import Limit, Outlet
from device_adapters.ocpp.port import Ports, tls_context
from device_adapters.ocpp.transactions import Transaction

NO_DEFAULT = (
    "refuses its fallback profile, so a car that plugs in while the gateway is away gets the "
    "full current; switch on smart charging in the station, or try rate_unit and profile_kind"
)
_FIRST_SAMPLE_S = 3.0
_LONGEST_RELEASE_S = 3.0
_DIAL_TIMEOUTS = 3


class OcppDriver:
    """Its port listens from the first read."""

    def __init__(self, setup: Setup[OcppConfig]) -> None:
        config = self._config = setup.config
        tls_context(config)  # Wrong files stop a start, and a live edit.
        self._read_only = setup.shared.read_only
        self._outlet = Outlet(config, setup.originals)
        self._port = setup.shared.get(Ports).of(config)
        self._line = self._port.add(self._outlet)
        self._station = self._line.station
        self._connector = self._station.connectors[config.connector]
        self._seen: Transaction | None = None
        """The transaction of the last reading, which is the one that a setpoint is meant for."""
        self._may_wait = False

    @property
    def warnings(self) -> tuple[str, ...]:
        is_refused = self._station.is_set_up and self._outlet.has_default is False
        return (NO_DEFAULT,) if is_refused else ()

    async def describe(self) -> str:
        parts = [f"OCPP 1.6J station {self._station.model}".strip()]
        parts.append(f"connector {self._config.connector} is {self._connector.status or 'there'}")
        if self._outlet.has_default:
            parts.append(f"takes {self._outlet.shape}")
        return ", ".join(parts)

    async def ratings(self) -> Limits:
        return Limits(max_kw=0.0)

    async def await_contact(self) -> None:
        await self._listen()
        station, connector = self._station, self._connector

        def is_known() -> bool:
            return bool(self._line.link) and station.is_set_up and connector.is_current

        # Counted from the port's opening, so that absent stations cost one wait together.
        wait_s = _DIAL_TIMEOUTS * self._config.timeout_s
        left_s = self._port.opened_at + wait_s - time.monotonic()
        has_dialled = await station.changed.until(lambda: self._line.link, left_s)
        if has_dialled and await station.changed.until(is_known, wait_s):
            if self._config.remote_start and not self._read_only:
                await station.changed.until(
                    lambda: connector.status is not Status.preparing, self._config.timeout_s
                )
            await station.changed.until(lambda: connector.knows_power, _FIRST_SAMPLE_S)

    async def read(self) -> Reading:
        await self._listen()
        self._require_contact()
        connector = self._connector
        if not connector.knows_power and time.monotonic() - connector.status_at < _FIRST_SAMPLE_S:
            raise NoAnswerError(f"{self._config.place} is charging, and has not yet said how much")
        self._seen, fault = connector.transaction, None
        for one in (self._station.connectors[0], connector):
            if one.status is Status.faulted and one.is_current:
                fault = f"the station reports a fault: {one.error or 'it names no cause'}"
        return Reading(connector.values(), fault=fault)

    async def write(self, setpoint: Setpoint) -> bool:
        config, outlet = self._config, self._outlet
        self._require_writable()
        self._require_contact()
        amps, before = limit_a(setpoint.p_kw, len(config.phases)), outlet.wanted
        outlet.wanted = Limit(amps, self._seen, time.monotonic() + config.revert_after_s)
        self._station.changed.tell()
        self._require_no_refusal()
        return before is None or before.amps != amps

    async def release(self) -> None:
        self._require_writable()
        outlet, may_wait, self._may_wait = self._outlet, self._may_wait, False
        outlet.wanted = Limit(self._config.fallback_a, None, math.inf)
        self._station.changed.tell()

        def is_done() -> bool:
            return outlet.due(self._connector.transaction) in (None, outlet.sent)

        if is_done():
            return
        self._require_contact()
        wait_s = min(self._config.timeout_s, _LONGEST_RELEASE_S) * may_wait
        await self._station.changed.until(lambda: is_done() or not self._line.link, wait_s)
        if not is_done():
            self._require_no_refusal()
            raise NoAnswerError(
                f"{self._config.place} has not confirmed its fallback; its last limit is due to "
                f"expire within {self._config.revert_after_s:g} s"
            )

    def retry_now(self) -> None:
        self._may_wait = True

    def disconnect(self) -> None:
        self._port.remove(self._outlet)

    async def _listen(self) -> None:
        if not self._config.address.port:
            raise FieldError(f"{self._config.url}: no station can find port 0; choose a port")
        await self._port.listen(self._config)

    def _require_writable(self) -> None:
        if self._read_only:
            raise ReadOnlyError(
                f"{self._config.url}: not written, because the gateway is read-only"
            )

    def _require_no_refusal(self) -> None:
        if (refusal := self._outlet.refusal) and self._connector.transaction:
            raise FieldError(
                f"{self._config.place} does not take its limit ({refusal}); switch on smart "
                "charging in the station, or try rate_unit and profile_kind"
            )

    def _require_contact(self) -> None:
        config, line = self._config, self._line
        if self._station.outlets[config.connector] is not self._outlet:
            raise FieldError(f"{config.place} is another device already; give each its own")
        if line.outlets[0].password != self._outlet.password:
            raise FieldError(f"{config.url}: give all its connectors the same password_env")
        if line.link is None or line.link.ending:
            raise UnreachableError(self._absence())
        if not self._connector.is_current:
            raise NoAnswerError(
                f"{config.url} is connected, and has not yet told the status of connector "
                f"{config.connector}; if this lasts, check that number, or restart the station"
            )

    def _absence(self) -> str:
        config, line = self._config, self._line
        if trouble := line.link.ending if line.link else line.trouble:
            return f"station {config.station} is not connected to {config.address}: {trouble}"
        text = (
            f"station {config.station} has not dialled in to {config.address}; "
            "set that as its OCPP backend, and check its id"
        )
        strangers = ", ".join(map(repr, self._port.strangers))
        return f"{text}. Refused as unlisted: {strangers}" if strangers else text
