"""One station's WebSocket: calls in both directions, and the limits on what it may send."""

import asyncio
import math
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import WSMsgType, web
from ocpp.exceptions import FormationViolationError, OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack

from device_adapters.ocpp.gate import Gate
from device_adapters.ocpp.values import Payload, shown
from device_adapters.ocpp.waiting import Change, Ration

PING_AFTER_S, SILENT_AFTER_S = 8.0, 20.0
NO_ANSWER = "no answer"
_MESSAGES_AT_ONCE, _MESSAGES_PER_S, _BYTES_PER_MESSAGE = 100, 50, 2048
_FAULTS_AT_ONCE, _FAULTS_PER_S = 10, 0.2
_MOST_UNAWAITED = 20
_FRAME_BYTES = 8
_LONGEST_ID = 128
_AFTER_BOOT_S = 2.0

Handler = Callable[[str, Payload], Awaitable[Payload]]


def status_of(answer: Payload) -> str:
    """Its status, the code of its error, or `NO_ANSWER`."""
    return shown(answer.get("status")) or "no status"


class Link:
    """The `ocpp` package frames the messages. Its own dispatcher queues and logs without bound."""

    def __init__(self, socket: web.WebSocketResponse, gate: Gate, timeout_s: float) -> None:
        self._socket, self._gate, self._timeout_s = socket, gate, timeout_s
        self.ending: str | None = None
        """Why it was given up."""
        self.opened_at = self._heard_at = time.monotonic()
        self._messages = Ration(_MESSAGES_AT_ONCE, _MESSAGES_PER_S)
        self._faults = Ration(_FAULTS_AT_ONCE, _FAULTS_PER_S)
        self._unawaited = 0
        """Messages in a row that were over its ration, and sent without waiting for an answer."""
        self._turn, self._answered = asyncio.Lock(), Change()
        self._open_id: str | None = None
        self._open_until = -math.inf
        self._answer: Payload = {}

    def drop(self, why: str) -> None:
        self.ending = self.ending or why
        self._gate.abort()

    def note_boot(self) -> None:
        """A station may have ignored a call that came before its boot."""
        self._open_until = min(self._open_until, time.monotonic() + _AFTER_BOOT_S)
        self._answered.tell()

    async def call(self, action: str, payload: Payload | Callable[[], Payload | None]) -> Payload:
        """The answer, where an error has become a `status`.

        A function makes the payload once it is this call's turn, or withdraws the call with None.
        """
        async with self._turn:
            await self._await_answer()  # A caller that was cancelled has left its call open.
            if (made := payload() if callable(payload) else payload) is None:
                return {}
            self._open_id, self._answer = secrets.token_hex(8), {"status": NO_ANSWER}
            self._open_until = time.monotonic() + self._timeout_s
            await self._send(Call(self._open_id, action, made).to_json())
            await self._await_answer()
            return self._answer

    async def serve(self, handler: Handler, answered: Callable[[], None]) -> None:
        """Answers the station's calls, until the link ends."""
        watching = asyncio.create_task(self._watch())
        try:
            while not self.ending:
                await self._receive(handler)
                answered()
        finally:
            watching.cancel()
            self.drop("it closed the connection")

    async def _await_answer(self) -> None:
        while self._open_id and (left_s := self._open_until - time.monotonic()) > 0:
            await self._answered.wait(left_s)
        self._open_id = None

    async def _send(self, text: str) -> None:
        with suppress(OSError):  # The receiving side notices.
            await self._socket.send_str(text)

    async def _watch(self) -> None:
        while (quiet_s := time.monotonic() - self._heard_at) < SILENT_AFTER_S:
            if quiet_s < PING_AFTER_S:
                await asyncio.sleep(PING_AFTER_S - quiet_s)
                continue
            with suppress(OSError):
                async with asyncio.timeout(PING_AFTER_S):
                    await self._socket.ping()
            await asyncio.sleep(min(PING_AFTER_S / 2, SILENT_AFTER_S - quiet_s))
        self.drop(f"it was silent for {SILENT_AFTER_S:g} s")

    async def _receive(self, handler: Handler) -> None:
        arrivals = self._gate.arrivals
        message = await self._socket.receive()
        self._heard_at = time.monotonic()
        if self._gate.is_overrun or self._unawaited > _MOST_UNAWAITED:
            return self.drop("it sent too much at once")
        if message.type is WSMsgType.ERROR:
            return self.drop("it sent a frame that is too large or broken")
        if message.type in (WSMsgType.CLOSE, WSMsgType.CLOSING, WSMsgType.CLOSED):
            return self.drop("it closed the connection")
        size = len(message.data.encode() if message.type is WSMsgType.TEXT else message.data)
        # A backlog is slowed by its late answers. A flood does not wait for them.
        delay_s = self._messages.borrow(1 + size / _BYTES_PER_MESSAGE)
        self._unawaited = self._unawaited + 1 if delay_s and arrivals == self._gate.arrivals else 0
        await asyncio.sleep(delay_s)
        self._gate.dealt_with(size + _FRAME_BYTES)
        if self.ending or message.type is WSMsgType.PONG:
            return None
        if message.type is WSMsgType.PING:
            with suppress(OSError):
                await self._socket.pong(message.data)
        elif not await self._take(message.data, handler) and not self._faults.take():
            self.drop("it kept sending malformed messages")
        return None

    async def _take(self, text: str | bytes, handler: Handler) -> bool:
        """Whether it was well formed."""
        try:
            frame = unpack(text)
        except (OCPPError, ValueError, RecursionError):
            return False
        if not isinstance(frame.unique_id, str | int) or len(str(frame.unique_id)) > _LONGEST_ID:
            return False
        if not isinstance(frame, Call):
            return self._settle(frame)
        try:
            if not isinstance(frame.action, str) or not isinstance(frame.payload or {}, dict):
                raise FormationViolationError
            answer = await handler(frame.action, frame.payload or {})
        except OCPPError as error:
            await self._send(frame.create_call_error(error).to_json())
            return not isinstance(error, FormationViolationError)
        await self._send(frame.create_call_result(answer).to_json())
        return True

    def _settle(self, frame: CallResult | CallError) -> bool:
        if frame.unique_id != self._open_id:
            return False
        if isinstance(frame, CallError):
            self._answer = {"status": shown(frame.error_code) or "an error"}
        else:
            self._answer = frame.payload if isinstance(frame.payload, dict) else {}
        self._open_id, self._unawaited = None, 0
        self._answered.tell()
        return True
