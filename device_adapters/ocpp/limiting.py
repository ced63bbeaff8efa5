"""Keeping a connector's limit on its station."""

import math
import time

from ocpp.v16.enums import Action

from device_adapters.driver import refresh_s
from device_adapters.ocpp.link import NO_ANSWER, Link, status_of
from device_adapters.ocpp.outlet import Limit, Outlet
from device_adapters.ocpp.profiles import Shape, limit_profile, shapes
from device_adapters.ocpp.station import Station
from device_adapters.ocpp.values import Payload

_SECOND_TRY_S, _RETRY_S = 0.3, 3.0
_CLOCK_JUMP_S = 5.0


class Limiter:
    """Sends the newest limit at once, and renews it for as long as it is asked for again."""

    def __init__(self, station: Station, link: Link, outlet: Outlet) -> None:
        self._station, self._link, self._outlet = station, link, outlet
        self._connector = station.connectors[outlet.config.connector]
        self._renew_s = refresh_s(outlet.config.revert_after_s, outlet.config)
        self._sent_clock = 0.0
        """The station's time at our zero, as it was taken to be for the last limit."""

    async def run(self) -> None:
        outlet, changed = self._outlet, self._station.changed
        await changed.until(lambda: outlet.has_default is not None)
        while True:
            await changed.until(self._unsent)
            if (status := await self._offer()) == "Accepted":
                outlet.refusal = None
                changed.tell()
                await outlet.save(self._connector)
            elif status:
                outlet.refusal = status
                await self._clear_if_released()
                changed.tell()
                await self._rest()

    def _unsent(self) -> Limit | None:
        due, sent = self._outlet.due(self._connector.transaction), self._outlet.sent
        if due is None or due.until <= time.monotonic():
            return None
        if sent is None or (due.amps, due.transaction) != (sent.amps, sent.transaction):
            return due
        if due.until == sent.until:
            return None
        has_jumped = abs(self._station.clock.at(0.0) - self._sent_clock) > _CLOCK_JUMP_S
        return due if has_jumped or abs(due.until - sent.until) >= self._renew_s else None

    async def _offer(self) -> str | None:
        """The last status, or None if there is nothing to send any more."""
        outlet, status = self._outlet, None
        first, *others = shapes(outlet.config, outlet.shape, self._station.settings)
        # A station that has only just started a transaction may refuse the right shape once.
        for tries, shape in enumerate((first, first, *others)):
            status = await self._send(shape)
            if status in (None, "Accepted") or (tries and status == NO_ANSWER):
                break
            if not tries:
                await self._station.changed.until(lambda: not self._unsent(), _SECOND_TRY_S)
        return status

    async def _send(self, shape: Shape) -> str | None:
        outlet, clock, before = self._outlet, self._station.clock, self._outlet.sent
        limit: Limit | None = None

        def newest() -> Payload | None:
            nonlocal limit
            if (limit := self._unsent()) is None or limit.transaction is None:
                return None
            outlet.sent = None  # A call that gets no answer may have landed.
            self._sent_clock = clock.at(0.0)
            times = clock.at(time.monotonic()), clock.at(limit.until)
            return limit_profile(
                outlet.config,
                shape,
                limit.transaction,
                limit.amps,
                *times,
                bool(outlet.has_default),
            )

        status = status_of(await self._link.call(Action.set_charging_profile, newest))
        if limit is None:
            return None
        if status == "Accepted":
            if before is None or before.amps != limit.amps:
                outlet.changed_at = time.monotonic()
            outlet.sent, outlet.shape = limit, shape
        return status

    async def _clear_if_released(self) -> None:
        """With no limit of ours, the default holds."""
        outlet, due = self._outlet, self._unsent()
        if due and due == Limit(outlet.config.fallback_a, due.transaction, math.inf):
            request = {
                "connectorId": outlet.config.connector,
                "chargingProfilePurpose": "TxProfile",
            }
            status = status_of(await self._link.call(Action.clear_charging_profile, request))
            if outlet.has_default and status in ("Accepted", "Unknown"):
                outlet.sent = due

    async def _rest(self) -> None:
        """Neither a lower limit nor a release waits for the next try."""
        if (refused := self._unsent()) is None:
            return

        def is_urgent() -> bool:
            due = self._unsent()
            is_release = due is not None and math.isinf(due.until) and due != refused
            return due is None or due.amps < refused.amps or is_release

        await self._station.changed.until(is_urgent, _RETRY_S)
