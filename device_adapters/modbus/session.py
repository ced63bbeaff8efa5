"""One open socket or serial port, on pymodbus's transport, framers and messages.

pymodbus's ready-made clients hide why a connection failed, wait out the timeout on a connection
that has already closed, and keep every unit waiting while one is slow.
"""

import asyncio
import logging
import math
import struct
import termios
from dataclasses import dataclass, field

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.transport import CommParams, CommType, ModbusProtocol

from device_adapters.address import Address, SerialAddress
from device_adapters.errors import UnreachableError, unreachable

# Every failure becomes a FieldError; pymodbus would also print it, with a dump of frames.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())
logging.getLogger("pymodbus").propagate = False

GARBLED = (ModbusException, struct.error, IndexError, ValueError)
"""What pymodbus's decoders raise on bytes that are not Modbus."""
_UDP_TRIES = 8
_SILENT_BITS = 3.5 * 11  # the gap that ends a frame on a serial line
_LEAST_SILENCE_S = 0.00175
_MOST_SILENCES = 2  # a device that rebooted leaves a connection half open
_FIRST_ANSWER_S = 10.0  # some ignore a new connection at first, so another would fare no better
_REGISTER_READS = (3, 4)
_WRITES = (5, 6, 16)


def is_rtu(address: Address) -> bool:
    return isinstance(address, SerialAddress) or address.scheme == "rtu+tcp"


def make_framer(address: Address, *, is_server: bool) -> FramerBase:
    return (FramerRTU if is_rtu(address) else FramerSocket)(DecodePDU(is_server))


def _parameters(address: Address) -> CommParams:
    if isinstance(address, SerialAddress):
        return CommParams(
            comm_type=CommType.SERIAL,
            host=address.path,
            baudrate=address.baud,
            bytesize=8,
            parity=address.parity,
            stopbits=address.stopbits,
        )
    kind = CommType.UDP if address.scheme == "udp" else CommType.TCP
    return CommParams(comm_type=kind, host=address.host, port=address.port)


@dataclass(eq=False)
class Transaction:
    """A request and what came of it. It runs to its end even if nobody waits for it any more."""

    request: ModbusPDU
    sent_at: float
    tries_left: int
    overlapped: bool
    """Another request was still open when this one went out."""
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    reply: ModbusPDU | None = None
    error: UnreachableError | None = None
    garbled: bool = False
    """Bytes came back, and made no Modbus frame."""

    def is_answered_by(self, reply: ModbusPDU) -> bool:
        request = self.request
        if reply.function_code & 0x7F != request.function_code:
            return False
        if reply.transaction_id:
            return reply.transaction_id == request.transaction_id
        # RTU has no transaction numbers, so a late reply can be told only by its shape.
        if reply.dev_id != request.dev_id:
            return False
        if reply.function_code in _REGISTER_READS:
            return len(reply.registers) == request.count
        return reply.function_code not in _WRITES or reply.address == request.address


class Session(ModbusProtocol):
    """One open socket or port. It is used until it is lost, and then replaced."""

    def __init__(self, address: Address) -> None:
        super().__init__(_parameters(address), is_server=False)
        self._address = address
        self._framer = make_framer(address, is_server=False)
        self._is_udp = self.comm_params.comm_type == CommType.UDP
        self._open: dict[Transaction, asyncio.TimerHandle] = {}
        self._transaction_id = 0
        self._silences = 0
        self._garbled = False
        self._opened_at = self._ended_at = self._kept_until = -math.inf

    async def open(self, timeout_s: float) -> None:
        try:
            async with asyncio.timeout(timeout_s):
                self.transport, _ = await self.call_create()
        except (OSError, ValueError, termios.error) as error:
            raise unreachable(self._address, error) from None
        self._opened_at = self.loop.time()
        self._kept_until = self._opened_at + _FIRST_ANSWER_S
        await asyncio.sleep(0)  # a serial transport starts to read on the next turn of the loop

    async def pause(self, connect_delay_s: float, gap_s: float) -> None:
        """Until it has been open, and free of requests, for this long."""
        ready_at = max(self._opened_at + connect_delay_s, self._ended_at + gap_s)
        if ready_at > self.loop.time():
            await asyncio.sleep(ready_at - self.loop.time())

    async def wait_for_line(self, wait_s: float | None) -> None:
        """Until each open request has ended, or has been open for `wait_s`."""
        for transaction in tuple(self._open):
            deadline = None if wait_s is None else transaction.sent_at + wait_s
            try:
                async with asyncio.timeout_at(deadline):
                    await transaction.ended.wait()
            except TimeoutError:
                continue
        if isinstance(self._address, SerialAddress):
            await asyncio.sleep(max(_SILENT_BITS / self._address.baud, _LEAST_SILENCE_S))

    def start(self, request: ModbusPDU, timeout_s: float) -> Transaction:
        if not self._open:
            self.recv_buffer, self._garbled = b"", False
        self._transaction_id = self._framer.next_transaction_id(self._transaction_id)
        request.transaction_id = self._transaction_id
        tries = _UDP_TRIES if self._is_udp else 1
        transaction = Transaction(request, self.loop.time(), tries, overlapped=bool(self._open))
        self._try(transaction, self._framer.buildFrame(request), timeout_s / tries)
        return transaction

    def close(self, reconnect: bool = False) -> None:
        super().close()
        self.callback_disconnected(None)

    def callback_data(self, data: bytes, addr: tuple[object, ...] | None = None) -> int:
        self._garbled = True
        done = 0
        while done < len(data):
            try:
                used, reply = self._framer.handleFrame(data[done:], 0, 0)
            except GARBLED:
                return len(data)
            if not used:
                break
            done += used
            if reply is not None:
                self._accept(reply)
        return len(data) if self._is_udp else done

    def callback_connected(self) -> None:
        """Nothing is sent until there is a request."""

    def callback_new_connection(self) -> ModbusProtocol:
        return self

    def callback_disconnected(self, exc: Exception | None) -> None:
        for transaction in tuple(self._open):
            transaction.error = unreachable(self._address, exc)
            self._end(transaction)

    def error_received(self, exc: Exception) -> None:
        self.connection_lost(exc)

    def _accept(self, reply: ModbusPDU) -> None:
        self._silences, self._garbled, self._kept_until = 0, False, -math.inf
        for transaction in self._open:
            if transaction.is_answered_by(reply):
                transaction.reply = reply
                self._end(transaction)
                return

    def _try(self, transaction: Transaction, frame: bytes, wait_s: float) -> None:
        if transaction.tries_left:
            transaction.tries_left -= 1
            self._open[transaction] = self.loop.call_later(
                wait_s, self._try, transaction, frame, wait_s
            )
            self.send(frame)
            return
        self._end(transaction)
        self._silences += 1
        is_socket = not isinstance(self._address, SerialAddress)
        is_dead = self._silences >= _MOST_SILENCES and self.loop.time() >= self._kept_until
        if is_socket and is_dead and not self._open:
            self.close()

    def _end(self, transaction: Transaction) -> None:
        self._open.pop(transaction).cancel()
        transaction.garbled, self._ended_at = self._garbled, self.loop.time()
        transaction.ended.set()
