"""The coordinator's part in starting and stopping between plans.

When power is short, or will be once storage runs out, it tells one device the price that this would
bring. The device knows its own costs, and decides.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ems.balancing.offer import Notice, Offer
from ems.balancing.settings import Balancing

_LEAST_S, _PERIODS = 5.0, 2
"""How long a need must last. A motor's inrush starts no set."""


class Need(NamedTuple):
    """A shortage, or with a negative `kw` a surplus, that these devices could relieve."""

    kw: float
    price: float
    devices: Collection[str]


class SwitchRequests:
    """Asks one device at a time, so that like machines do not all start together."""

    def __init__(self, settings: Balancing) -> None:
        self._delay_s = max(_LEAST_S, _PERIODS * settings.period_s)
        self._since: float | None = None
        self._asked: list[str] = []
        self._off_plan: set[str] = set()
        self.switches = 0
        """How often a device has left its plan. Each time calls for a new one."""
        self.is_pending = False
        """A need is being timed, or a set is starting."""

    def observe(self, offers: Mapping[str, Offer]) -> None:
        off_plan = {name for name, offer in offers.items() if Notice.OFF_PLAN in offer.notice}
        if off_plan - self._off_plan:
            self.switches, self._since = self.switches + 1, None
        self._off_plan = off_plan

    def choose(
        self,
        now: float,
        need: Need | None,
        offers: Mapping[str, Offer],
        sizes_kw: Mapping[str, float],
    ) -> dict[str, float]:
        """The device to ask in this tick, if any, with its price."""
        is_switching = any(Notice.SWITCHING in offer.notice for offer in offers.values())
        self.is_pending = is_switching
        able = Notice.CAN_RAISE if need and need.kw > 0 else Notice.CAN_LOWER
        names = [name for name in need.devices if able in offers[name].notice] if need else []
        if not (need and names) or is_switching:
            self._since, self._asked = None, []
            return {}
        self._since = now if self._since is None else min(self._since, now)
        if now - self._since < self._delay_s:
            self.is_pending = True
            return {}

        def rank(name: str) -> tuple[bool, bool, float]:
            """To stop costs less than to start. Then the least that suffices, or the largest."""
            is_small = sizes_kw[name] < abs(need.kw)
            is_idle = offers[name].p_kw * need.kw >= 0
            return is_idle, is_small, -sizes_kw[name] if is_small else sizes_kw[name]

        if not (waiting := [name for name in names if name not in self._asked]):
            waiting, self._asked = names, []
        self._asked.append(name := min(waiting, key=rank))
        # Its answer shows in the next offers but one, and no other is asked before that.
        self._since = now - self._delay_s / 2
        return {name: need.price}
