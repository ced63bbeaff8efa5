"""What the coordinator broadcasts, and the level that every listener derives from it.

The level stands for the marginal cost in AIMD. RAISE and LOWER move it by a step size, which grows
while the bit repeats, and is cut by a factor when the bit turns or pauses. Listeners that hear the
same signals hold the same level. For one that joins late or misses a signal, the ticks that need
no move carry a sync frame: the level, one binary digit at a time.
"""

from enum import IntEnum


class Signal(IntEnum):
    """One tick's broadcast, numbered as in `FastGGIO1.Signal`."""

    REST = 0
    """Follow the plan."""
    RAISE = 1
    LOWER = 2
    HOLD = 3
    """Stay. The level counts from the plan, and a sync frame starts here."""
    HOLD_UNPLANNED = 4
    """The same, on a site that makes no plans."""
    HOLD_0 = 5
    HOLD_1 = 6


TIER = 2**12
"""The levels over which one class of device goes from its plan to its limit."""
TIERS = 4
"""How many lie on either side of the plan."""
_STOPS = (-TIER, 0, TIER)
"""No move passes the plan, or the end of the first tier: beyond each, the goal may be another."""
MERIT_ORDER = 2**15
"""With no plan, the levels over which sources come in by cost. They lie above the first tier."""
SMOOTHING_PERIODS = 2.0
"""The time constant with which a follower's power takes up a move."""
HANDOVER_PERIODS = 30
"""How long it takes to ease a device from its own control into the merit order."""

_DIGITS = 12
_GRAIN = 20
"""A sync frame is short, since it gives the level only to within this."""
_BOTTOM = -TIERS * TIER
_UNPLANNED_START = 13_500
"""About 0.05 a kWh: in most fleets, above the wind and below the fuel."""


class Level:
    """The size of the site's correction, which the balancer and every follower keep alike."""

    def __init__(self) -> None:
        self.value = 0
        self.unplanned = False
        self.resting = True
        self.is_known = False
        """It has heard REST or a whole sync frame, and so agrees with the others."""
        self.turns = 0
        """How often the bit has turned since it last paused."""
        self._step_size = 1
        self._direction = 0
        self._at_mark = 0
        self._digits: list[int] | None = None

    @property
    def top(self) -> int:
        return TIERS * TIER + MERIT_ORDER * self.unplanned

    def move(self, direction: int) -> int:
        """How far the level would go if this direction, 1 or -1, were the next signal."""
        reached = min(
            max(self.value + direction * self._next_step_size(direction), _BOTTOM), self.top
        )
        stops = () if self.unplanned else _STOPS[::direction]
        passed = (stop for stop in stops if (stop - self.value) * (reached - stop) > 0)
        return next(passed, reached) - self.value

    def pause(self) -> Signal:
        """The signal that holds the level and carries the sync frame on."""
        if self._digits is None or len(self._digits) == _DIGITS:
            return Signal.HOLD_UNPLANNED if self.unplanned else Signal.HOLD
        digit = (self._at_mark - _BOTTOM) // _GRAIN >> len(self._digits) & 1
        return Signal.HOLD_1 if digit else Signal.HOLD_0

    def hear(self, signal: Signal) -> None:
        if self.resting and self.is_known and signal is Signal.HOLD_UNPLANNED:
            self.value = _UNPLANNED_START
        self.resting = signal is Signal.REST
        if signal not in (Signal.RAISE, Signal.LOWER):
            self.turns = 0
        if self.resting:
            self.value, self.unplanned, self.is_known = 0, False, True
            self._step_size, self._direction, self._digits = 1, 0, None
        elif signal in (Signal.RAISE, Signal.LOWER):
            direction = 1 if signal is Signal.RAISE else -1
            self.value += self.move(direction)
            self.turns += direction != self._direction
            self._step_size, self._direction = self._next_step_size(direction), direction
        else:
            self._step_size = max(self._step_size // 2, 1)
            self._note(signal)

    def _next_step_size(self, direction: int) -> int:
        if direction != self._direction:
            return max(self._step_size // 2, 1)
        return min(self._step_size * 3, 2 * TIER)

    def _note(self, signal: Signal) -> None:
        if signal in (Signal.HOLD_0, Signal.HOLD_1):
            if self._digits is not None and len(self._digits) <= _DIGITS:
                self._digits.append(signal is Signal.HOLD_1)
            return
        # A sync frame with any other number of digits has lost a signal.
        if self._digits is not None and len(self._digits) == _DIGITS:
            grains = sum(digit << place for place, digit in enumerate(self._digits))
            least = _BOTTOM + grains * _GRAIN
            self.value += min(max(self._at_mark, least), least + _GRAIN - 1) - self._at_mark
            self.is_known = True
        self.unplanned = self.is_known and signal is Signal.HOLD_UNPLANNED
        self.value = min(max(self.value, _BOTTOM), self.top)
        self._at_mark, self._digits = self.value, []
