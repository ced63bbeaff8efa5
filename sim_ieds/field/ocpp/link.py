"""A station's WebSocket: it dials, redials, makes its calls in turn, and answers the other's."""

import asyncio
import json
import ssl
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import aiohttp
import structlog

from sim_ieds.field.ocpp.profiles import Payload

_CALL, _RESULT, _ERROR = 2, 3, 4
_ANSWER_S = 30.0
_REDIAL_S = (0.2, 0.5, 1.0, 2.0)
_MOST_QUEUED = 1000
_OUTLAST_A_LINK = ("StartTransaction", "MeterValues", "StopTransaction")


@dataclass(frozen=True, eq=False)
class Call:
    """A message that waits for its turn. Its payload is made then, when more may be known."""

    action: str
    payload: Callable[[], Payload]
    on_answer: Callable[[Payload], None] = lambda answer: None
    """An error's answer is empty."""


class Link:
    """Each handler answers the central system's call of that name."""

    def __init__(
        self,
        url: str,
        headers: Mapping[str, str],
        tls: ssl.SSLContext | None,
        handlers: Mapping[str, Callable[[Payload], Payload]],
        on_connect: Callable[[], None],
    ) -> None:
        self._url, self._headers, self._tls, self._handlers = url, headers, tls, handlers
        self._on_connect = on_connect
        self.is_up = False
        self.delay_s = 0.0
        """How long each answer takes."""
        self._queue: deque[Call] = deque(maxlen=_MOST_QUEUED)
        self._queued = asyncio.Event()
        self._awaited: dict[str, asyncio.Future[Payload]] = {}
        self._ids = count(1)
        self._dialling: asyncio.Task[None] | None = None
        self._ending: set[asyncio.Task[None]] = set()

    def send(self, call: Call, first: bool = False) -> None:
        (self._queue.appendleft if first else self._queue.append)(call)
        self._queued.set()

    def dial(self) -> None:
        """Keep the link up from now on."""
        if not (self._dialling or self._ending):
            self._dialling = asyncio.create_task(self._keep_up())

    def hang_up(self) -> None:
        if task := self._dialling:
            self._dialling, self.is_up = None, False
            self._ending.add(task)
            task.add_done_callback(self._ending.discard)
            task.cancel()

    async def close(self) -> None:
        self.hang_up()
        await asyncio.gather(*self._ending, return_exceptions=True)

    async def _keep_up(self) -> None:
        failures, refusal = 0, 0
        async with aiohttp.ClientSession() as session:
            while True:
                try:
                    async with session.ws_connect(
                        self._url,
                        protocols=["ocpp1.6"],
                        headers=self._headers,
                        ssl=self._tls or True,
                    ) as socket:
                        failures = refusal = 0
                        await self._converse(socket)
                except aiohttp.WSServerHandshakeError as error:
                    if refusal != (refusal := error.status):
                        structlog.get_logger().warning("refused", url=self._url, status=refusal)
                except (OSError, aiohttp.ClientError):
                    pass  # No central system listens yet.
                await asyncio.sleep(_REDIAL_S[min(failures, len(_REDIAL_S) - 1)])
                failures += 1

    async def _converse(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        kept = (call for call in self._queue if call.action in _OUTLAST_A_LINK)
        self._queue = deque(kept, _MOST_QUEUED)
        self._on_connect()
        self.is_up, calling = True, asyncio.create_task(self._call_in_turn(socket))
        try:
            async for message in socket:
                with suppress(ValueError, TypeError):  # With no id, a frame cannot be answered.
                    await self._hear(socket, json.loads(message.data))
        finally:
            self.is_up = False
            calling.cancel()

    async def _call_in_turn(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        with suppress(OSError, aiohttp.ClientError):
            while True:
                while not (self._queue and self.is_up):
                    self._queued.clear()
                    await self._queued.wait()
                call, key = self._queue[0], str(next(self._ids))
                self._awaited = {key: (answer := asyncio.get_running_loop().create_future())}
                await socket.send_json([_CALL, key, call.action, call.payload()])
                async with asyncio.timeout(_ANSWER_S):
                    call.on_answer(await answer)
                if call in self._queue:
                    self._queue.remove(call)
        await socket.close()

    async def _hear(self, socket: aiohttp.ClientWebSocketResponse, frame: Any) -> None:
        kind, key, *rest = frame
        if kind == _CALL:
            reply = self._answer(*rest)
            if self.delay_s:
                await asyncio.sleep(self.delay_s)
            await socket.send_json([reply[0], key, *reply[1:]])
        elif (answer := self._awaited.pop(key, None)) and not answer.done():
            answer.set_result(dict(*rest) if kind == _RESULT else {})
            await asyncio.sleep(0)  # The next frame may rely on it, as on a transaction's id.

    def _answer(self, action: str, payload: Payload) -> tuple[object, ...]:
        if action not in self._handlers:
            return _ERROR, "NotImplemented", f"this station has no {action}", {}
        try:
            return _RESULT, self._handlers[action](payload)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            return _ERROR, "FormationViolation", repr(error), {}
