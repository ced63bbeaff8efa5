"""Whether a run of rounds is near its end, has settled, or has stalled."""

from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ems.horizon import Array
from ems.negotiation.stopping import Residuals
from ems.solving.statement import Objective

_RUNAWAY = 300
"""Prices this far above the usual, with a limit still broken, suggest that it cannot be kept."""
_KNOWN = 0.02
"""The share to within which a breach that cannot be avoided is found."""
_MOST_LENGTHS = 30
"""In a method's usual rounds, as are the next two."""
_STALL_LENGTHS = 8
"""How long limits may stay broken, or a rescued plan be improved."""
_BREACHED_STALL_LENGTHS = 2
"""A site that cannot keep its limits needs its best effort soon more than it needs the cheapest."""
_UNCERTAIN_LENIENCY = 3.0
"""For a replan whose forecast errs, which it does by far more than is left to gain."""
_MOST_LENIENCY = 30.0


@dataclass
class Progress:
    """The course of one run of rounds. A rescue is any run after the first has stalled."""

    NEARLY: ClassVar[int] = 10
    """Models are revised once the gap is within this multiple: settling further is of no use."""

    objective: Objective
    usual_rounds: int
    usual_price: float
    is_rescue: bool
    is_replan: bool
    is_uncertain: bool

    def __post_init__(self) -> None:
        self._violations: deque[float] = deque(maxlen=self.usual_rounds)
        self._lengths, self._rounds = 0.0, 0
        self._gap = self._violation = np.inf

    def note(self, residuals: Residuals, violation: float, tolerance_kw: float) -> None:
        """Take in a round. `violation` is the worst breach as a multiple of its tolerance."""
        self._lengths, self._rounds = self._rounds / self.usual_rounds, self._rounds + 1
        self._gap, self._violation = residuals.gap / self._leniency, violation
        if self.objective is Objective.BALANCE:
            # Done once the limits hold, or else once the breach is known or stands still.
            (lately := self._violations).append(violation)
            is_still = len(lately) == lately.maxlen and min(lately) >= (1 - _KNOWN) * max(lately)
            self._violation = residuals.primal_kw / tolerance_kw / max(_KNOWN * violation, 1)
            if violation <= 0.5 or is_still:
                self._gap = self._violation = 0.0

    @property
    def is_near(self) -> bool:
        return self._gap <= self.NEARLY and self._violation <= self.NEARLY**2

    @property
    def has_settled(self) -> bool:
        return self._gap <= 1 and self._violation <= 1

    def has_stalled(self, prices: Array, has_plan: bool, is_breached: bool) -> bool:
        """Whether further rounds are not worth their time."""
        if self._rounds >= _MOST_LENGTHS * self.usual_rounds:
            return True
        if not self.is_rescue:
            runs_away = bool(np.abs(prices).max() > _RUNAWAY * self.usual_price)
            return self._violation > 1 and (runs_away or self._lengths > _STALL_LENGTHS)
        if is_breached:
            return has_plan and self._lengths > _BREACHED_STALL_LENGTHS
        return has_plan and self.objective is Objective.COST and self._lengths > _STALL_LENGTHS

    @property
    def _leniency(self) -> float:
        """The factor by which the tolerated gap has grown."""
        if self.is_rescue:
            return 1 + self._lengths**2
        # A replan lasts one step, so one that is slower than a cold plan may settle for less.
        least = _UNCERTAIN_LENIENCY if self.is_uncertain else 1.0
        hurry = min(least + (4 * max(self._lengths - 1, 0)) ** 2, _MOST_LENIENCY) * self.is_replan
        # A site that only just balances settles slowly, on digits that no longer matter.
        return max(1 + (self._lengths / _STALL_LENGTHS) ** 2, hurry)
