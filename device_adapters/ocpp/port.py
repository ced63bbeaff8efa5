"""The ports on which stations dial in, and who is let in."""

import asyncio
import base64
import ssl
import time
from urllib.parse import unquote

import structlog
from aiohttp import hdrs, web

from device_adapters.errors import SetupError
from device_adapters.interface import FieldError
from device_adapters.ocpp.config import OcppConfig
from device_adapters.ocpp.gate import LARGEST_MESSAGE, Gate
from device_adapters.ocpp.line import Line
from device_adapters.ocpp.link import Link
from device_adapters.ocpp.listener import Listener, bind
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.values import shown
from device_adapters.ocpp.waiting import Ration

_SUBPROTOCOL = "ocpp1.6"
_LINES_AT_ONCE, _LINES_PER_S = 10, 1 / 60
_LOOKUP_S, _CLOSING_S = 2.0, 1.0
_MOST_STRANGERS = 3
_log = structlog.get_logger()


class Port:
    """One address, and the stations that are listed on it."""

    def __init__(self, *, read_only: bool) -> None:
        self.lines: dict[str, Line] = {}
        self.strangers: list[str] = []
        """The latest ids that were refused as unlisted."""
        self.opened_at = 0.0
        """When it last began to listen, by the monotonic clock."""
        self._read_only = read_only
        self._outlets: list[Outlet] = []
        self._listener: Listener | None = None
        self._security: object = None
        self._opening = asyncio.Lock()
        self._log_lines = Ration(_LINES_AT_ONCE, _LINES_PER_S)
        self._logged: dict[str, Ration] = {}

    def add(self, outlet: Outlet) -> Line:
        name = outlet.config.station
        line = self.lines.setdefault(name, Line(name, read_only=self._read_only))
        self._outlets.append(outlet)
        line.add(outlet)
        return line

    def remove(self, outlet: Outlet) -> None:
        line = self.lines[outlet.config.station]
        self._outlets.remove(outlet)
        line.remove(outlet)
        if not line.outlets:
            del self.lines[line.name]
        if not self._outlets or _security(self._outlets[0].config) != self._security:
            self._close()

    async def listen(self, config: OcppConfig) -> None:
        """Raises `FieldError`, and tries again at the next call."""
        if _security(config) != _security(first := self._outlets[0].config):
            raise FieldError(
                f"{config.url} and {first.url} share a port; give both the same scheme, "
                "certificate and key, or another port"
            )
        if self._listener:
            return
        async with self._opening:
            if not self._listener:
                try:
                    tls = tls_context(config)
                except SetupError as error:
                    raise FieldError(str(error)) from None
                sock = await bind(config.address, _LOOKUP_S)
                self.opened_at = time.monotonic()
                self._listener, self._security = Listener(sock, tls, self._admit), _security(config)

    def _close(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        for line in self.lines.values():
            if line.link:
                line.link.drop("its port's keys in the site file have changed")

    async def _admit(self, request: web.BaseRequest, gate: Gate) -> web.StreamResponse:
        # Stations append their id to whatever path they were given.
        name = unquote(request.rel_url.raw_path.rstrip("/").rpartition("/")[2])
        if (line := self.lines.get(name)) is None:
            if name:
                others = [one for one in self.strangers if one != shown(name)]
                self.strangers = [*others, shown(name)][-_MOST_STRANGERS:]
            return self._refuse(request, name, 404, "no url in the site file ends in that id")
        if not line.accepts(_credentials(request)):
            return self._refuse(request, name, 401, "its password is wrong or missing")
        socket = web.WebSocketResponse(
            protocols=[_SUBPROTOCOL],
            max_msg_size=LARGEST_MESSAGE,
            compress=False,
            autoping=False,
            timeout=_CLOSING_S,
        )
        offered = ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ()))
        if _SUBPROTOCOL not in map(str.strip, offered.split(",")) or not socket.can_prepare(
            request
        ):
            return self._refuse(request, name, 400, "it does not offer OCPP 1.6J; set it to that")
        if not line.dials.take():
            return self._refuse(request, name, 429, "it dials too often")
        gate.admit()
        await socket.prepare(request)
        if self.lines.get(name) is line:
            await line.serve(Link(socket, gate, line.outlets[0].config.timeout_s))
        gate.abort()
        return socket

    def _refuse(self, request: web.BaseRequest, name: str, status: int, why: str) -> web.Response:
        if (line := self.lines.get(name)) and not line.link:
            line.trouble = f"it was refused, since {why}"
        text = f"station {shown(name)!r} at {request.remote} is refused: {why}"
        if len(self._logged) > 10 * _LINES_AT_ONCE:
            self._logged.clear()
        if self._logged.setdefault(text, Ration(1, _LINES_PER_S / 10)).take():
            if self._log_lines.take():
                _log.warning(text)
            else:
                del self._logged[text]
        asks = {hdrs.WWW_AUTHENTICATE: 'Basic realm="OCPP"'} if status == 401 else None
        return web.Response(status=status, headers=asks)


class Ports:
    """All that one `Fieldbus` listens on."""

    def __init__(self, read_only: bool) -> None:
        self._read_only = read_only
        self._ports: dict[tuple[str, int], Port] = {}

    def of(self, config: OcppConfig) -> Port:
        place = config.address.host, config.address.port
        return self._ports.setdefault(place, Port(read_only=self._read_only))


def tls_context(config: OcppConfig) -> ssl.SSLContext | None:
    """Raises `SetupError`."""
    if config.certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        context.load_cert_chain(config.certificate, config.key, password="")
    except OSError as error:
        why = "they are not a PEM certificate and its unencrypted key"
        if not isinstance(error, ssl.SSLError):
            why = "one cannot be read; check the paths, and who may read the files"
        raise SetupError(f"certificate {config.certificate} and key {config.key}: {why}") from None
    return context


def _security(config: OcppConfig) -> object:
    return config.certificate, config.key


def _credentials(request: web.BaseRequest) -> bytes:
    scheme, _, encoded = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    try:
        return base64.b64decode(encoded) if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
