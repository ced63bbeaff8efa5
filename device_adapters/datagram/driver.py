"""Reading and driving a dump load by acknowledged datagrams."""

import asyncio
import math
import secrets
from dataclasses import replace

from device_adapters.address import NetworkAddress
from device_adapters.backoff import Backoff
from device_adapters.datagram.config import DatagramConfig
from device_adapters.datagram.format import (
    NUMBERS,
    UNKNOWN_W,
    Flag,
    Kind,
    Request,
    Status,
    to_watts,
)
from device_adapters.driver import FieldProtocol, Setup, refresh_s
from device_adapters.errors import NoAnswerError, ReadOnlyError, UnreachableError, unreachable
from device_adapters.interface import FieldError, Limits, Reading, Role, Setpoint

_TRIES = 10


class _Link(asyncio.DatagramProtocol):
    """A UDP socket that repeats a request until the reply to that very request comes."""

    def __init__(self, address: NetworkAddress, timeout_s: float, *, read_only: bool) -> None:
        self.backoff = Backoff()
        self._address = address
        self._timeout_s = timeout_s
        self._read_only = read_only
        self._transport: asyncio.DatagramTransport | None = None
        self._request_id = secrets.randbelow(NUMBERS)
        self._reply: asyncio.Future[Status | Exception] | None = None

    async def ask(self, request: Request) -> Status:
        if self._read_only and request.kind is not Kind.QUERY:
            raise ReadOnlyError(f"{self._address}: not written, because the gateway is read-only")
        self.backoff.check()
        self._request_id = (self._request_id + 1) % NUMBERS
        try:
            status = await self._repeat(replace(request, request_id=self._request_id).encode())
        except (NoAnswerError, UnreachableError) as error:
            self.close()  # the next try looks the host up again
            self.backoff.failed(error)
            raise
        self.backoff.reset()
        return status

    async def _repeat(self, datagram: bytes) -> Status:
        loop = asyncio.get_running_loop()
        if self._transport is None:
            try:
                async with asyncio.timeout(self._timeout_s):
                    self._transport, _ = await loop.create_datagram_endpoint(
                        lambda: self, remote_addr=(self._address.host, self._address.port)
                    )
            except OSError as error:
                raise unreachable(self._address, error) from None
        reply: asyncio.Future[Status | Exception] = loop.create_future()
        self._reply = reply
        for _ in range(_TRIES):
            self._transport.sendto(datagram)
            await asyncio.wait((reply,), timeout=self._timeout_s / _TRIES)
            if reply.done():
                if isinstance(outcome := reply.result(), Exception):
                    raise unreachable(self._address, outcome)
                return outcome
        raise NoAnswerError(
            f"{self._address}: no answer to {_TRIES} datagrams in {self._timeout_s:g} s; "
            "check the address, and that the load is on"
        )

    def datagram_received(self, data: bytes, addr: object) -> None:
        status = Status.decode(data)
        if status is not None and status.request_id == self._request_id:
            self._settle(status)

    def error_received(self, exc: Exception) -> None:
        self._settle(exc)

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            self._transport = None

    def _settle(self, outcome: Status | Exception) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result(outcome)


class DatagramDriver:
    """The driver of one dump load."""

    warnings: tuple[str, ...] = ()

    def __init__(self, setup: Setup[DatagramConfig]) -> None:
        config, self._clock = setup.config, setup.clock
        address = config.parse_address(config.url)
        self._config = config
        self._link = _Link(address, config.timeout_s, read_only=setup.shared.read_only)
        self._status: Status | None = None
        self._sequence = 0
        self._set_at = -math.inf

    async def describe(self) -> str:
        rated_kw = -(await self.ratings()).min_kw
        return f"dump load of {rated_kw:g} kW" if math.isfinite(rated_kw) else "dump load"

    async def ratings(self) -> Limits:
        rated_w = (self._status or await self._query()).rated_w
        return Limits(-math.inf if rated_w == UNKNOWN_W else -rated_w / 1000, 0.0)

    async def read(self) -> Reading:
        status = await self._query()
        return Reading(
            {} if status.measured_w == UNKNOWN_W else {"p_kw": -status.measured_w / 1000},
            asleep=bool(status.flags & Flag.ASLEEP),
            fault="the load reports a fault" if status.flags & Flag.FAULT else None,
        )

    async def write(self, setpoint: Setpoint) -> bool:
        watts, now = to_watts(-setpoint.p_kw), self._clock()
        status = self._status
        holds = status is not None and status.flags & Flag.DRIVEN and status.setpoint_w == watts
        timer_s = self._config.revert_after_s
        if holds and now - self._set_at < refresh_s(timer_s, self._config):
            return False
        self._set_at = -math.inf
        await self._command(Request(Kind.SET, 0, 0, watts, round(timer_s)))
        self._set_at = now
        return True

    async def release(self) -> None:
        self._set_at = -math.inf
        await self._command(Request(Kind.RELEASE, 0))

    def retry_now(self) -> None:
        self._link.backoff.reset()

    def disconnect(self) -> None:
        self._link.close()

    async def _query(self) -> Status:
        status = await self._link.ask(Request(Kind.QUERY, 0))
        if self._status is None:
            self._sequence = status.sequence
        self._status = status
        return status

    async def _command(self, request: Request) -> None:
        if self._status is None:
            await self._query()
        # If the load restarted or obeyed another sender, the second try follows on from its count.
        for _ in range(2):
            self._sequence = (self._sequence + 1) % NUMBERS
            status = self._status = await self._link.ask(replace(request, sequence=self._sequence))
            outcome = status.sequence, status.setpoint_w, bool(status.flags & Flag.DRIVEN)
            if outcome == (self._sequence, request.setpoint_w, request.kind is Kind.SET):
                return
            self._sequence = status.sequence
        raise FieldError(
            f"{self._config.url} answers, but does not apply the command; "
            "check that the load is under remote control"
        )


PROTOCOL = FieldProtocol(DatagramConfig, DatagramDriver, roles=frozenset({Role.LOAD}))
