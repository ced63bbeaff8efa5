"""One connection to an endpoint, shared by the units behind it."""

import asyncio
import math
import time
from collections import defaultdict

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU

from device_adapters.address import Address
from device_adapters.backoff import Backoff
from device_adapters.errors import ReadOnlyError, UnreachableError, unreachable
from device_adapters.modbus.session import Session, Transaction, is_rtu

_READ_FUNCTIONS = (1, 2, 3, 4)
_PATIENCE_S = 0.2
_ONE_AT_A_TIME_S = 600.0


def _is_served(transaction: Transaction) -> bool:
    reply = transaction.reply
    return reply is not None and reply.exception_code != ExcCodes.DEVICE_BUSY


class Connection:
    """The link to one Modbus endpoint.

    Carries one request at a time, in order of arrival, since some devices take no more.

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
        self._connect_delay_s = self._gap_s = 0.0

    def pace(self, connect_delay_s: float, gap_s: float) -> None:
        """The most patient of its users sets the pace for all."""
        self._connect_delay_s = max(self._connect_delay_s, connect_delay_s)
        self._gap_s = max(self._gap_s, gap_s)

    async def ask(self, request: ModbusPDU, timeout_s: float) -> Transaction:
        """Raises `UnreachableError`. After silence, the transaction has no reply."""
        if self._read_only and request.function_code not in _READ_FUNCTIONS:
            raise ReadOnlyError(f"{self.address}: not written, because the gateway is read-only")
        unit_id = request.dev_id
        async with self._unit_turns[unit_id]:
            transaction = await self._transaction(request, timeout_s)
            is_news = not _is_served(transaction) and unit_id not in self._silent_units
            if transaction.overlapped and is_news:
                transaction = await self._repeat_alone(request, timeout_s)
        if transaction.error is not None:
            self.backoff.failed(transaction.error)
            raise transaction.error
        self.backoff.reset()
        if transaction.reply is None:
            self._silent_units.add(unit_id)
        else:
            self._silent_units.discard(unit_id)
        return transaction

    def leave(self, user: object) -> None:
        self.users.discard(user)
        if not self.users and self._session is not None:
            self._session.close()

    async def _repeat_alone(self, request: ModbusPDU, timeout_s: float) -> Transaction:
        """Tells an endpoint that takes one request at a time from a unit that has gone."""
        before, self._overlap_from = self._overlap_from, time.monotonic() + _ONE_AT_A_TIME_S
        transaction = await self._transaction(request, timeout_s)
        if not _is_served(transaction):
            self._overlap_from = before
        return transaction

    async def _transaction(self, request: ModbusPDU, timeout_s: float) -> Transaction:
        async with self._turn:
            if self._session is not None:
                may_overlap = time.monotonic() >= self._overlap_from and not self._gap_s
                await self._session.wait_for_line(_PATIENCE_S if may_overlap else None)
            self.backoff.check()
            if self._session is not None and self._session.is_active():
                await self._session.pause(self._connect_delay_s, self._gap_s)
            if self._session is None or not self._session.is_active():
                self._session = Session(self.address)
                try:
                    await self._session.open(timeout_s)
                except UnreachableError as error:
                    self.backoff.failed(error)
                    raise
                await self._session.pause(self._connect_delay_s, 0.0)
                if not self._session.is_active():
                    self.backoff.failed(closed := unreachable(self.address, None))
                    raise closed
            transaction = self._session.start(request, timeout_s)
        try:
            await transaction.ended.wait()
        finally:
            transaction.tries_left = 0  # a cancelled write must not land after a later one
        return transaction
