"""The read-only web server."""

import asyncio
import ipaddress
import logging
import os
import re
from collections.abc import AsyncIterator
from typing import Any

import structlog
from aiohttp import web

from gateway.dashboard.page import content_policy
from gateway.dashboard.routes import Answer, Routes
from gateway.dashboard.view import LiveView
from gateway.errors import InputError
from gateway.history.recorder import HistoryRecorder

MAX_CONNECTIONS = 64
_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:]+))(?::\d*)?")
_log = structlog.get_logger()
# aiohttp logs a traceback for each garbled request, with which any client could fill the disk.
_unheard = logging.Logger("dashboard", logging.CRITICAL)


class DashboardServer:
    """Serves a `LiveView` and the history on the running event loop."""

    def __init__(self, view: LiveView, history: HistoryRecorder, address: tuple[str, int]) -> None:
        self._host, self._port = address
        self._routes = Routes(view, history)
        self._runner: web.ServerRunner | None = None
        self._loopback_only = True
        self._headers = {
            "Content-Security-Policy": f"{content_policy('live')}; frame-ancestors 'none'",
            "Cache-Control": "no-store",
            "Cross-Origin-Resource-Policy": "same-origin",
            "Referrer-Policy": "no-referrer",
            "Server": "dergate",
            "Vary": "Accept-Encoding",
            "X-Content-Type-Options": "nosniff",
        }

    @property
    def url(self) -> str:
        """Where a browser on this machine finds the page, once started."""
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        return f"http://[{host}]:{self._port}" if ":" in host else f"http://{host}:{self._port}"

    async def start(self) -> None:
        server = _BoundedServer(self._handle, logger=_unheard, access_log=None)
        runner = web.ServerRunner(server, shutdown_timeout=1.0)
        await runner.setup()
        try:
            await web.TCPSite(runner, self._host or "0.0.0.0", self._port).start()
        except (OSError, OverflowError, UnicodeError) as error:
            await runner.cleanup()
            code = getattr(error, "errno", None) or 0
            raise InputError(
                f"cannot serve the dashboard on {self._host}:{self._port}: "
                f"{os.strerror(code) if code > 0 else error}; give it another address or port"
            ) from None
        self._runner = runner
        self._port = runner.addresses[0][1]
        self._loopback_only = all(_is_loopback(bound[0]) for bound in runner.addresses)

    async def stop(self) -> None:
        runner, self._runner = self._runner, None
        if runner is not None:
            await runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        answer = await self._answer(request)
        headers = {**self._headers, "Content-Type": answer.content_type}
        if answer.status == 405:
            headers["Allow"] = "GET, HEAD"
        if answer.more and request.method == "GET":
            return await _stream(request, answer.more, headers)
        body = answer.body
        if len(body) > 1024 and "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = answer.compressed, "gzip"
        return web.Response(body=body, status=answer.status, headers=headers)

    async def _answer(self, request: web.BaseRequest) -> Answer:
        if self._loopback_only and not self._is_own(request.headers.get("Host")):
            # A foreign page can point its own name at 127.0.0.1, and would then read ours.
            return _refusal(403, f"This page answers only as localhost. Open {self.url}")
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "The dashboard is read-only.")
        try:
            answer = await self._routes.answer(request.path, request.query)
            return answer or _refusal(404, "No such page.")
        except InputError as error:
            return _refusal(400, str(error))
        except Exception:  # noqa: BLE001 - logged, and the next request is served
            _log.exception("the dashboard failed to answer", path=request.path)
            return _refusal(500, "The dashboard failed to answer; see the coordinator's log.")

    def _is_own(self, header: str | None) -> bool:
        if header is None:  # HTTP/1.0, as from a load balancer's check; browsers always send one
            return True
        match = _HOST.fullmatch(header.lower())
        host = (match["bracketed"] or match["plain"]) if match else ""
        return host in ("localhost", self._host.lower()) or _is_loopback(host)


class _BoundedServer(web.Server):
    """Drops its oldest connection to admit one too many, so idle clients lock nobody out."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._open: dict[object, asyncio.Transport] = {}

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._open[handler] = transport
        if len(self._open) > MAX_CONNECTIONS:
            self._open.pop(next(iter(self._open))).abort()

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        self._open.pop(handler, None)
        super().connection_lost(handler, exc)


async def _stream(
    request: web.BaseRequest, pieces: AsyncIterator[bytes], headers: dict[str, str]
) -> web.StreamResponse:
    response = web.StreamResponse(headers=headers)
    try:
        await response.prepare(request)
        async for piece in pieces:
            if request.transport is None:
                break
            if piece:
                await response.write(piece)
    except ConnectionError:
        pass
    except Exception:
        # Raised again to cut the connection, or a part of the file would pass for the whole.
        _log.exception("the dashboard failed to answer", path=request.path)
        raise
    return response


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _refusal(status: int, text: str) -> Answer:
    return Answer(f"{text}\n".encode(), "text/plain; charset=utf-8", status)
