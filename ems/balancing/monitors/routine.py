"""When a meter that has raised no doubt is due for a test all the same."""

import math

from ems.balancing.snapshot import Snapshot

_SOON_S, _HOUR_S, _DAY_S = 600.0, 3600.0, 86400.0
_FLAT_OUT = 0.9


class Routine:
    """Keeps the time by which a move must next have confirmed the meter."""

    def __init__(self) -> None:
        self.due_at = self._flat_out_due_at = _SOON_S
        self.needs_test = False
        """No ordinary move will do, since a load can mimic one while a battery stays flat out."""

    def confirm(self, at: float) -> None:
        self.due_at, self.needs_test = at + _DAY_S, False

    def is_due(self, tick: Snapshot, is_being_tested: bool) -> bool:
        """Take in one tick. Only a battery makes these tests, since it loses no energy by them."""
        at, batteries = tick.at, {n: one.p_kw for n, one in tick.offers.items() if one.is_battery}
        is_flat_out = any(abs(kw) > _FLAT_OUT * tick.sizes_kw[n] for n, kw in batteries.items())
        if math.isfinite(tick.limits.excess_kw(0.0)):  # A low reading would hide a breach.
            self.due_at = min(self.due_at, at + _HOUR_S)
        if not (is_flat_out or is_being_tested):
            self._flat_out_due_at, self.needs_test = at + _SOON_S, False
        elif at >= self._flat_out_due_at:  # This is where a reversed meter leaves a battery.
            self.due_at, self._flat_out_due_at, self.needs_test = at, math.inf, True
        return at >= self.due_at and bool(batteries)
