"""A device's setpoints, bounded so that a crash or a lost meter leaves the site's limits whole."""

import math
from dataclasses import replace

from device_adapters import Role, Setpoint
from ems.devices.inputs import Moment, State
from gateway.controller.safe_state import SafeState
from gateway.controller.steering import UNBOUNDED, Steering

_RISE_PER_S, _STAIR, _WAKING = 0.1, 0.05, 0.01
"""As shares of a source's size: the room to rise, a limit's step, and the limit while asleep."""
_PEAK_S, _REACHED = 600.0, 0.98


class SafeSteering:
    """Keeps a device within its safe range while nobody watches the meter.

    A source with a share always has a limit, since the last one stands after a crash. That limit
    is no more than the site can take just now, and a little above the source's recent peak.
    """

    def __init__(self, role: Role, safe: SafeState, steering: Steering) -> None:
        self._role, self._safe, self._steering = role, safe, steering
        self._p_kw, self._peak_kw, self._peak_at = 0.0, 0.0, -math.inf
        self._typed_kw, self._rising_to_kw = safe.supply.most_kw, math.inf
        self._unplanned_kw: float | None = None
        self.is_site_limited = False
        """A source's last limit was the site's own, so reaching it is being curtailed."""

    @property
    def is_outrun(self) -> bool:
        """The sun has caught up with a limit that the site does not need."""
        return self._p_kw >= _REACHED * self._rising_to_kw

    def observe(self, now: float, p_kw: float) -> None:
        self._p_kw = p_kw
        if p_kw >= self._peak_kw or abs(now - self._peak_at) > _PEAK_S:
            self._peak_kw, self._peak_at = p_kw, now

    def unread(self, is_asleep: bool) -> Setpoint | None:
        """The setpoint of a device with no usable reading. Under zero, a source might not wake."""
        self._steering.let_go()
        self.is_site_limited, safe = False, self._safe
        if is_asleep and self._role is Role.SOURCE and safe.left_at_kw is not None:
            return Setpoint(max(safe.left_at_kw, _WAKING * safe.supply.most_kw))
        return None

    def setpoint(
        self, state: State, moment: Moment, is_unwatched: bool, most_kw: float
    ) -> Setpoint | None:
        """`most_kw` bounds the power either way, as for a battery on trial."""
        safe, self.is_site_limited = self._safe, False
        low, high = safe.allowed_kw if is_unwatched else UNBOUNDED
        self._steering.allowed_kw = max(low, -most_kw), min(high, most_kw)
        wanted = self._steering.setpoint(state, moment)
        if self._role is Role.SOURCE and safe.left_at_kw is not None:
            return self._limited(wanted or Setpoint(math.inf), moment.seconds, is_unwatched)
        if wanted or is_unwatched or safe.left_at_kw is None:
            self._unplanned_kw = None
            return wanted
        # A generator with no plan stays where it is, and does not drop to its share.
        if self._unplanned_kw is None:
            self._unplanned_kw = self._p_kw
        return Setpoint(self._unplanned_kw)

    def _limited(self, wanted: Setpoint, seconds: float, is_unwatched: bool) -> Setpoint:
        steering, share_kw = self._steering, self._safe.range.share_kw
        is_outrun, self._rising_to_kw = self.is_outrun, math.inf
        if steering.is_held and not is_unwatched:
            return wanted
        carried_kw = share_kw if is_unwatched else steering.bidder.carried_kw
        site_kw = max(self._p_kw if carried_kw is None else carried_kw, share_kw)
        p_kw = min(wanted.p_kw, site_kw)
        if (rising_kw := max(self._rising_kw(seconds, is_outrun), share_kw)) < p_kw:
            p_kw = self._rising_to_kw = rising_kw
        if p_kw == site_kw and carried_kw is not None:
            steering.commanded_kw, self.is_site_limited = p_kw, True
        return replace(wanted, p_kw=p_kw, is_strict=is_unwatched)

    def _rising_kw(self, seconds: float, is_outrun: bool) -> float:
        """A limit that leaves the sun room to rise for this long, in steps that spare writes."""
        size_kw = self._safe.supply.most_kw
        wanted_kw = self._peak_kw + _RISE_PER_S * max(seconds, 1.0) * size_kw
        if is_outrun:  # The sun is quicker, so make way.
            wanted_kw = max(wanted_kw, size_kw, 2 * self._p_kw)
        stair_kw = _STAIR * size_kw or 1.0
        kw = math.ceil(wanted_kw / stair_kw - 1e-9) * stair_kw
        # A device may refuse a limit above its rating, so its size is passed only once reached.
        return kw if self._peak_kw >= _REACHED * self._typed_kw else min(kw, size_kw)
