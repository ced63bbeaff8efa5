"""An address that emulated devices answer at, and the faults of the link to it."""

import asyncio
import os
import time
import tty
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU

from device_adapters.address import Address, NetworkAddress, SerialAddress
from device_adapters.modbus.codec import Table
from device_adapters.modbus.session import GARBLED, is_rtu, make_framer
from sim_ieds.field.device import Device, ModbusDevice
from sim_ieds.field.dump_load import DumpLoad

Send = Callable[[bytes], object]

_TABLES: dict[int, Table] = {
    1: "coil",
    2: "discrete",
    3: "holding",
    4: "input",
    5: "coil",
    6: "holding",
    15: "coil",
    16: "holding",
}
_LONGEST_FRAME = 260
_MOST_PENDING = 1000
_FRAME_GAP_S = 0.1  # in RTU a pause ends a frame; this one allows for a busy machine


class _Store:
    """A device, as pymodbus's requests expect to find it."""

    def __init__(self, device: ModbusDevice) -> None:
        self._device = device
        self._written: list[int] | None = None

    async def async_getValues(
        self, unit_id: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        if self._written is not None:  # a single write is answered with its echo
            return self._written
        words = self._device.read(unit_id, _TABLES[function], address, count)
        return words if isinstance(words, ExcCodes) else list(words)

    async def async_setValues(
        self, unit_id: int, function: int, address: int, values: list[int]
    ) -> ExcCodes | None:
        if self._device.faults.reject_writes:
            return ExcCodes.ILLEGAL_FUNCTION
        self._written = values
        return self._device.write(unit_id, _TABLES[function], address, tuple(map(int, values)))


async def reply_to(device: ModbusDevice, request: ModbusPDU) -> ModbusPDU:
    """What the device answers, whatever link the request came by."""
    if device.happens(device.faults.busy):
        return ExceptionResponse(request.function_code, ExcCodes.DEVICE_BUSY)
    if request.function_code not in _TABLES:
        return ExceptionResponse(request.function_code, ExcCodes.ILLEGAL_FUNCTION)
    return await request.datastore_update(cast(Any, _Store(device)), request.dev_id)


class Endpoint:
    """One socket or serial line, and the emulated devices behind it."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.units: dict[int, list[Device]] = {}
        """A hybrid inverter is several devices at one unit id, and a device may have several."""
        self.connections: set[asyncio.Transport] = set()
        self._framer = make_framer(address, is_server=True)
        self._is_udp = isinstance(address, NetworkAddress) and address.scheme == "udp"
        self._tasks: set[asyncio.Task[None]] = set()
        self._strays: dict[tuple[Device, str], Callable[[], object]] = {}
        self._resources = ExitStack()

    @property
    def devices(self) -> list[Device]:
        return [device for devices in self.units.values() for device in devices]

    @property
    def is_offline(self) -> bool:
        return all(device.faults.offline for device in self.devices)

    async def listen(self) -> None:
        """Raises `OSError`. Afterwards `address` has the real port."""
        address, loop = self.address, asyncio.get_running_loop()
        if isinstance(address, SerialAddress):
            self._open_terminal(Path(address.path))
            return
        if self._is_udp:
            transport, _ = await loop.create_datagram_endpoint(
                partial(_Datagrams, self), local_addr=(address.host, address.port)
            )
            self._resources.callback(transport.close)
            port = transport.get_extra_info("sockname")[1]
        else:
            # One socket: with two, as for localhost, port 0 would give each its own port.
            host = "127.0.0.1" if address.host == "localhost" else address.host
            server = await loop.create_server(partial(_Stream, self), host, address.port)
            self._resources.callback(server.close)
            port = server.sockets[0].getsockname()[1]
        self.address = replace(address, port=port)

    async def close(self) -> None:
        self._resources.close()
        self.hang_up()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.sleep(0)  # transports let go of their sockets on the next turn of the loop

    def hang_up(self) -> None:
        for connection in tuple(self.connections):
            connection.abort()

    def receive(self, data: bytes, send: Send) -> bytes:
        """Serve the whole requests in `data`, and return what is left."""
        load = next(iter(self.devices), None)
        if isinstance(load, DumpLoad):
            self._carry(load, "in", partial(self._answer_datagram, load, data, send))
            return b""
        while data:
            try:
                used, request = self._framer.handleFrame(data, 0, 0)
            except GARBLED:
                return b""
            data = data[used:]
            if request is not None:
                self._dispatch(request, send)
            elif not used:
                break
        return data if len(data) <= _LONGEST_FRAME else b""

    def _dispatch(self, request: ModbusPDU, send: Send) -> None:
        place = request.dev_id, _TABLES.get(request.function_code, "holding"), request.address
        devices = [one for one in self.units.get(place[0], ()) if isinstance(one, ModbusDevice)]
        if devices:
            device = max(devices, key=lambda one: (one.serves(*place), one.stands_in(*place)))
            self._carry(device, "in", partial(self._start_answer, device, request, send))
        elif not is_rtu(self.address):
            refusal = ExceptionResponse(request.function_code, ExcCodes.GATEWAY_NO_RESPONSE)
            send(self._frame(refusal, request))

    def _start_answer(self, device: ModbusDevice, request: ModbusPDU, send: Send) -> None:
        if len(self._tasks) < _MOST_PENDING:
            task = asyncio.create_task(self._answer(device, request, send))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _answer(self, device: ModbusDevice, request: ModbusPDU, send: Send) -> None:
        self._reply(device, self._frame(await reply_to(device, request), request), send)

    def _answer_datagram(self, load: DumpLoad, datagram: bytes, send: Send) -> None:
        if (reply := load.answer(datagram)) is not None:
            self._reply(load, reply, send)

    def _frame(self, reply: ModbusPDU, request: ModbusPDU) -> bytes:
        reply.dev_id, reply.transaction_id = request.dev_id, request.transaction_id
        return self._framer.buildFrame(reply)

    def _reply(self, device: Device, frame: bytes, send: Send) -> None:
        deliver = partial(self._carry, device, "out", partial(send, frame))
        if device.faults.delay_s:
            asyncio.get_running_loop().call_later(device.faults.delay_s, deliver)
        else:
            deliver()

    def _carry(self, device: Device, direction: str, deliver: Callable[[], object]) -> None:
        """Take one message over the link, which may lose it, or repeat it out of order.

        A stray request lands after the next one, where it could undo it. A stray reply lands
        before the next one, where it could be taken for it.
        """
        if device.faults.offline or device.happens(device.faults.lose):
            return
        stray = self._strays.pop((device, direction), None)
        if self._is_udp and device.happens(device.faults.duplicate):
            self._strays[device, direction] = deliver
        for action in (deliver, stray) if direction == "in" else (stray, deliver):
            if action is not None:
                action()

    def _open_terminal(self, path: Path) -> None:
        """A pseudo-terminal stands in for the line, with a link to it at the port's path."""
        if path.is_symlink() and not path.exists() and path.readlink().is_relative_to("/dev/pts"):
            path.unlink()  # left by an emulator that was killed
        ours, theirs = os.openpty()
        self._resources.callback(os.close, ours)
        self._resources.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        path.symlink_to(os.ttyname(theirs))
        self._resources.callback(path.unlink, missing_ok=True)
        loop = asyncio.get_running_loop()
        line = _Line(self, ours)
        loop.add_reader(ours, line.readable)
        self._resources.callback(loop.remove_reader, ours)
        self._resources.callback(line.close)


class _FrameBuffer:
    """The start of a request, until the rest comes."""

    def __init__(self, endpoint: Endpoint, send: Send) -> None:
        self._endpoint = endpoint
        self._send = send
        self._buffer = b""
        self._last_at = 0.0

    def add(self, data: bytes) -> None:
        now = time.monotonic()
        if is_rtu(self._endpoint.address) and now - self._last_at > _FRAME_GAP_S:
            self._buffer = b""
        self._buffer, self._last_at = self._endpoint.receive(self._buffer + data, self._send), now


class _Line:
    def __init__(self, endpoint: Endpoint, descriptor: int) -> None:
        self._frames = _FrameBuffer(endpoint, self._send)
        self._descriptor = descriptor
        self._is_open = True

    def readable(self) -> None:
        self._frames.add(os.read(self._descriptor, 4096))

    def close(self) -> None:
        self._is_open = False

    def _send(self, frame: bytes) -> None:
        if self._is_open:
            with suppress(BlockingIOError):  # nobody is reading the line
                os.write(self._descriptor, frame)


class _Stream(asyncio.Protocol):
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._frames = _FrameBuffer(endpoint, self._send)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        endpoint = self._endpoint
        deaf_s = max((device.faults.deaf_s for device in endpoint.devices), default=0.0)
        self._hears_at = time.monotonic() + deaf_s
        exclusive = any(device.faults.one_connection for device in endpoint.devices)
        if endpoint.is_offline or (exclusive and endpoint.connections):
            self._transport.abort()
        else:
            endpoint.connections.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._endpoint.connections.discard(self._transport)

    def pause_writing(self) -> None:
        self._transport.abort()  # the client asks and never reads

    def data_received(self, data: bytes) -> None:
        if time.monotonic() >= self._hears_at:
            self._frames.add(data)

    def _send(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        self._endpoint.receive(data, partial(self._send, addr))

    def _send(self, addr: tuple[str | Any, int], datagram: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(datagram, addr)
