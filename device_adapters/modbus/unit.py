"""Reading and writing the registers of one unit id, and saying why that failed."""

import asyncio
from collections.abc import Sequence

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import (
    ReadCoilsRequest,
    ReadDiscreteInputsRequest,
    WriteSingleCoilRequest,
)
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from device_adapters.address import SerialAddress
from device_adapters.backoff import Backoff
from device_adapters.errors import NoAnswerError, RefusedError
from device_adapters.modbus.codec import Table, Words
from device_adapters.modbus.connection import Connection
from device_adapters.modbus.session import Transaction, is_rtu

_READS: dict[Table, type[ModbusPDU]] = {
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
}
_NO_SUCH_UNIT = (10, 11)
_WRONG_FUNCTION = (1, 2)  # some devices blame the address for a function that they lack
_BUSY_PAUSES_S = (0.02, 0.05, 0.1, 0.3)
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "busy",
}
_CHECK_UNIT_ID = (
    "check the unit id (1 is usual; SMA uses 126 or 3, Kostal 71, a Fronius meter 200 or 240)"
)


class ModbusUnit:
    """One unit id on a connection."""

    def __init__(
        self, connection: Connection, unit_id: int, timeout_s: float, id_key: str | None = None
    ) -> None:
        """`id_key` is the key of the `field` table that gives its id, unless that is `unit_id`."""
        self._check_id = f"check {id_key}" if id_key else _CHECK_UNIT_ID
        self._takes_single: dict[int, bool] = {}
        self._connection = connection
        self._id = unit_id
        self._timeout_s = timeout_s
        self._backoff = Backoff()
        connection.users.add(self)

    def __str__(self) -> str:
        return f"{self._connection.address} unit {self._id}"

    async def read(self, address: int, count: int, table: Table = "holding") -> Words:
        request = _READS[table](address=address, count=count, dev_id=self._id)
        reply = await self._ask(request, "read")
        is_bits = table in ("coil", "discrete")
        words = tuple(map(int, reply.bits[:count]) if is_bits else reply.registers)
        if len(words) != count:
            # Some devices cut a read short where others would refuse it.
            raise RefusedError(
                f"{self} sent {len(words)} registers for the {count} asked at {address}",
                ExcCodes.ILLEGAL_ADDRESS,
            )
        return words

    async def write(
        self,
        address: int,
        words: Words,
        table: Table = "holding",
        *,
        single: bool = False,
        word_order: Sequence[int] = (),
    ) -> None:
        """With function 16, or with 6 if `single`. If the device refuses one, the other is tried.

        Several words go by function 6 only in a `word_order` that is safe to stop half way.
        """
        if table == "coil":
            coil = WriteSingleCoilRequest(address=address, bits=[bool(words[0])], dev_id=self._id)
            await self._ask(coil, "write")
            return
        order = (0,) if len(words) == 1 else word_order
        whole = WriteMultipleRegistersRequest(address=address, registers=list(words))
        whole.dev_id = self._id
        first = self._takes_single.get(address, single and len(words) == 1)
        refusals = []
        for singly in (first, not first) if order else (False,):
            try:
                if singly:
                    await self._write_singly(address, words, order)
                else:
                    await self._ask(whole, "write")
            except RefusedError as error:
                if error.code not in _WRONG_FUNCTION:
                    raise
                refusals.append(error)
            else:
                self._takes_single[address] = singly
                return
        raise refusals[0]

    async def wait_out_silence(self) -> None:
        """Until the next request may go out. Unlike `retry_now`, it lets a late reply pass."""
        await asyncio.sleep(min(self._backoff.remaining_s, self._timeout_s))
        self._backoff.reset()

    def retry_now(self) -> None:
        self._backoff.reset()
        self._connection.backoff.reset()

    def disconnect(self) -> None:
        self._connection.leave(self)

    async def _write_singly(self, address: int, words: Words, order: Sequence[int]) -> None:
        for place in order:
            request = WriteSingleRegisterRequest(address=address + place, registers=[words[place]])
            request.dev_id = self._id
            await self._ask(request, "write")

    async def _ask(self, request: ModbusPDU, verb: str) -> ModbusPDU:
        self._backoff.check()
        transaction = await self._connection.ask(request, self._timeout_s)
        for pause_s in _BUSY_PAUSES_S:
            if not (transaction.reply and transaction.reply.exception_code == ExcCodes.DEVICE_BUSY):
                break
            await asyncio.sleep(pause_s)
            transaction = await self._connection.ask(request, self._timeout_s)
        reply = transaction.reply
        if reply is None or (reply.isError() and reply.exception_code in _NO_SUCH_UNIT):
            error = NoAnswerError(self._why_unanswered(transaction))
            # A silent unit must not hog a shared line. And RTU has no transaction numbers, so
            # a late reply must be given time to pass before the next request.
            wait = is_rtu(self._connection.address) or len(self._connection.users) > 1
            self._backoff.failed(error, self._timeout_s if wait and reply is None else 0.0)
            raise error
        self._backoff.reset()
        if reply.isError():
            code = reply.exception_code
            raise RefusedError(
                f"{self} refused to {verb} address {request.address} "
                f"(exception {code}, {_EXCEPTIONS.get(code, 'not a standard one')})",
                code,
            )
        return reply

    def _why_unanswered(self, transaction: Transaction) -> str:
        where = self._connection.address
        if transaction.reply is not None:
            return f"{where} answers, but has no unit {self._id}; {self._check_id}"
        if transaction.garbled:
            cure = (
                "the baud rate, the parity, and that no two devices share a unit id"
                if isinstance(where, SerialAddress)
                else "the port, and whether it needs tcp:// or rtu+tcp://"
            )
            return f"{where} answers, but not in Modbus; check {cure}"
        wiring = ", the wiring, baud rate and parity," if is_rtu(where) else ""
        return (
            f"{where}: no answer from unit {self._id} within {self._timeout_s:g} s; "
            f"{self._check_id}{wiring} and that the device is on"
            + ("" if wiring else "; one that ignores a new connection needs connect_delay")
        )
