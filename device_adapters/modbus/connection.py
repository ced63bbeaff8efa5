"""One connection to an endpoint, shared by the units behind it."""

import asyncio
import math
import time
from collections import defaultdict

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU

from device_adapters.address import Address
from device_adapters.backoff import Backoff
from device_adapters.errors import ReadOnlyError, UnreachableError
from device_adapters.modbus.session import Exchange, Session, is_rtu

_READ_FUNCTIONS = (1, 2, 3, 4)
_PATIENCE_S = 0.2
_ONE_AT_A_TIME_S = 600.0


def _is_served(exchange: Exchange) -> bool:
    reply = exchange.reply
    return reply is not None and reply.exception_code != ExcCodes.DEVICE_BUSY


class Connection:
    """Carries one request at a time, in order of arrival, since some devices take no more.

    Where replies are numbered, a request that stays open for long no longer holds up the other
    units, unless the endpoint has shown that it cannot cope with that.
    """

    def __init__(self, address: Address, *, read_only: bool) -> None:
        self.address = address
        self.users: set[object] = set()
        self.backoff = Backoff()
        self._read_only = read_only
        self._turn = asyncio.Lock()
        self._unit_turns: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._session: Session | None = None
        self._overlap_from = math.inf if is_rtu(address) else -math.inf
        self._silent_units: set[int] = set()

    async def ask(self, request: ModbusPDU, timeout_s: float) -> Exchange:
        """Raises `UnreachableError`. After silence, the exchange has no reply."""
        if self._read_only and request.function_code not in _READ_FUNCTIONS:
            raise ReadOnlyError(f"{self.address}: not written, because the gateway is read-only")
        unit_id = request.dev_id
        async with self._unit_turns[unit_id]:
            exchange = await self._exchange(request, timeout_s)
            is_news = not _is_served(exchange) and unit_id not in self._silent_units
            if exchange.overlapped and is_news:
                exchange = await self._repeat_alone(request, timeout_s)
        if exchange.error is not None:
            self.backoff.failed(exchange.error)
            raise exchange.error
        self.backoff.reset()
        if exchange.reply is None:
            self._silent_units.add(unit_id)
        else:
            self._silent_units.discard(unit_id)
        return exchange

    def leave(self, user: object) -> None:
        self.users.discard(user)
        if not self.users and self._session is not None:
            self._session.close()

    async def _repeat_alone(self, request: ModbusPDU, timeout_s: float) -> Exchange:
        """Tells an endpoint that takes one request at a time from a unit that has gone."""
        before, self._overlap_from = self._overlap_from, time.monotonic() + _ONE_AT_A_TIME_S
        exchange = await self._exchange(request, timeout_s)
        if not _is_served(exchange):
            self._overlap_from = before
        return exchange

    async def _exchange(self, request: ModbusPDU, timeout_s: float) -> Exchange:
        async with self._turn:
            if self._session is not None:
                may_overlap = time.monotonic() >= self._overlap_from
                await self._session.wait_for_line(_PATIENCE_S if may_overlap else None)
            self.backoff.check()
            if self._session is None or not self._session.is_active():
                self._session = Session(self.address)
                try:
                    await self._session.open(timeout_s)
                except UnreachableError as error:
                    self.backoff.failed(error)
                    raise
            exchange = self._session.start(request, timeout_s)
        try:
            await exchange.ended.wait()
        finally:
            exchange.tries_left = 0  # a cancelled write must not land after a later one
        return exchange
