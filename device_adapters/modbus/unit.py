"""Reading and writing the registers of one unit id, and saying why that failed."""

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
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "busy",
}
_CHECK_UNIT_ID = (
    "check the unit id (1 is usual; SMA uses 126, Kostal 71, a Fronius meter 200 or 240)"
)


class ModbusUnit:
    """One unit id on a connection."""

    def __init__(self, connection: Connection, unit_id: int, timeout_s: float) -> None:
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
        self, address: int, words: Words, table: Table = "holding", *, single: bool = False
    ) -> None:
        """`single` sends a lone register with function 6 in place of 16."""
        request: ModbusPDU
        if table == "coil":
            request = WriteSingleCoilRequest(address=address, bits=[bool(words[0])])
        elif single and len(words) == 1:
            request = WriteSingleRegisterRequest(address=address, registers=list(words))
        else:
            request = WriteMultipleRegistersRequest(address=address, registers=list(words))
        request.dev_id = self._id
        await self._ask(request, "write")

    def retry_now(self) -> None:
        self._backoff.reset()
        self._connection.backoff.reset()

    def disconnect(self) -> None:
        self._connection.leave(self)

    async def _ask(self, request: ModbusPDU, verb: str) -> ModbusPDU:
        self._backoff.check()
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
            return f"{where} answers, but has no unit {self._id}; {_CHECK_UNIT_ID}"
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
            f"{_CHECK_UNIT_ID}{wiring} and that the device is on"
        )
