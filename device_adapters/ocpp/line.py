"""A listed station's place on a port: who may connect as it, and the tasks on its present link."""

import asyncio
import hmac
import math
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import structlog

from device_adapters.ocpp.asking import ask_samples, ask_start, ask_status
from device_adapters.ocpp.limiting import Limiter
from device_adapters.ocpp.link import Link
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.preparing import prepare
from device_adapters.ocpp.station import Station
from device_adapters.ocpp.waiting import Ration

_DIALS_AT_ONCE, _DIALS_PER_S = 10, 0.5
_BOOTS_AT_ONCE, _BOOTS_PER_S = 5, 0.2
_FIRST_WORD_S = 0.2
_log = structlog.get_logger()


class Line:
    """Outlets queue for a connector, since a live edit opens the new one before the old closes."""

    def __init__(self, name: str, *, read_only: bool) -> None:
        self.name, self._read_only = name, read_only
        self.station = Station()
        self.outlets: list[Outlet] = []
        self.link: Link | None = None
        self.trouble: str | None = None
        """Why the last link ended, or the last attempt was refused."""
        self.dials = Ration(_DIALS_AT_ONCE, _DIALS_PER_S)
        self._restarts = Ration(_BOOTS_AT_ONCE, _BOOTS_PER_S)
        self._boots, self._has_booted = 0, False
        self._work: asyncio.Task[None] | None = None

    def add(self, outlet: Outlet) -> None:
        self.outlets.append(outlet)
        self._seat()

    def remove(self, outlet: Outlet) -> None:
        self.outlets.remove(outlet)
        if self.link and (not self.outlets or self.outlets[0].password != outlet.password):
            self.link.drop("the gateway let it go")
        self._seat()

    def accepts(self, credentials: bytes) -> bool:
        """`credentials` are those of HTTP Basic, decoded."""
        if (password := self.outlets[0].password) is None:
            return True
        secrets = [password]
        with suppress(ValueError):  # OCPP's AuthorizationKey is set in hex, and sent as bytes.
            secrets.append(bytes.fromhex(password.decode()))
        user = self.name.encode() + b":"
        return any(hmac.compare_digest(credentials, user + one) for one in secrets)

    async def serve(self, link: Link) -> None:
        """The new link replaces any other, whose end then changes nothing."""
        if self.link:
            self.link.drop("it dialled again")
        self.link, self._restarts = link, Ration(_BOOTS_AT_ONCE, _BOOTS_PER_S)
        self._has_booted = False
        for connector in self.station.connectors.values():
            connector.note_new_link()
        for outlet in self.outlets:  # A limit from before the outage may be out of date.
            if outlet.wanted and math.isfinite(outlet.wanted.until):
                outlet.wanted = None
        self._restart()
        _log.info("station connected", station=self.name)
        try:
            await link.serve(self.station.answer, self._note_message)
        except Exception:  # noqa: BLE001 (the web server's own log is switched off)
            _log.exception("a station's message could not be handled", station=self.name)
        finally:
            if self.link is link:
                self.link, self.trouble = None, link.ending
                self._restart()
                _log.info("station disconnected", station=self.name, reason=link.ending)

    def _seat(self) -> None:
        station = self.station
        seated = {one.config.connector: one for one in reversed(self.outlets)}
        if seated != station.outlets:
            for place, outlet in seated.items():
                if station.outlets.get(place) is not outlet:
                    outlet.restore(station.connectors[place])
            station.outlets = dict(sorted(seated.items()))
            self._restart()

    def _note_message(self) -> None:
        if self._boots != self.station.boots:
            self._boots, self._has_booted = self.station.boots, True
            for outlet in self.outlets:
                outlet.is_swept = False
            if self.link:
                self.link.note_boot()
                if not self._restarts.take():
                    self.link.drop("it kept booting")
            self._restart()
        self.station.changed.tell()

    def _restart(self) -> None:
        if self._work:
            self._work.cancel()
        self._work, self.station.is_set_up = None, False
        if self.link and not self.link.ending:
            for outlet in self.outlets:
                outlet.sent = outlet.has_default = outlet.refusal = None
            self._work = asyncio.create_task(self._run(self.link))
        self.station.changed.tell()

    async def _run(self, link: Link) -> None:
        station = self.station
        if not self._has_booted:  # A station that is about to boot would ignore a call.
            await asyncio.sleep(link.opened_at + _FIRST_WORD_S - time.monotonic())
        outlets = station.outlets.values()
        jobs: list[Coroutine[Any, Any, None]] = [ask_status(station, link, one) for one in outlets]
        jobs.append(prepare(station, link, read_only=self._read_only))
        for outlet in outlets:
            jobs.append(ask_samples(station, link, outlet))
            if not self._read_only:
                jobs.append(Limiter(station, link, outlet).run())
                if outlet.config.remote_start:
                    jobs.append(ask_start(station, link, outlet))
        try:
            async with asyncio.TaskGroup() as group:
                for job in jobs:
                    group.create_task(job)
        except Exception:  # noqa: BLE001 (a new link starts them all afresh)
            _log.exception("a station could not be served", station=self.name)
            link.drop("the gateway failed to serve it")
