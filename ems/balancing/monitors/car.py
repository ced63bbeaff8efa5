"""What the car at a charge point takes, from its limits and from readings that may be old."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ems.balancing.timing import Trace
from ems.grid.connection import KW_PER_A

SETTLING_S = 8.0
"""How long a car may take to follow its limit. It gets twice that to wake."""
_RISE_S = 6.0
_LONGEST_AGE_S = 120.0
"""With no reading newer than this, a car is taken to follow its limit."""
_CONDUCTING_A = 1.0
_UNTAPERED = 0.9
_GAINS = 0.85, 1.12
"""The range of the real voltage and power factor together, against the nominal ones."""


class Socket(NamedTuple):
    """What a charge point can offer, in kW on all of its wired phases."""

    most_kw: float
    least_kw: float
    margin_kw: float
    """A car that takes this much less than its limit is held back by something else."""
    wired: int = 3
    limits_current: bool = False
    """Its limit is a current, of which a car on fewer phases takes a share."""


class Car:
    """One visit's car. Its powers are positive while it charges.

    A car takes its limit, up to a rate of its own. A reading that the recent limits do not explain
    shows that rate, and a rate of zero is a car that is full or asleep. Such a car keeps a limit a
    little above its rate, so that it shows when it can take more.
    """

    def __init__(self, socket: Socket, rate_kw: float | None = None) -> None:
        """`rate_kw` is that of earlier cars."""
        self._socket, self._limits = socket, Trace(_LONGEST_AGE_S + 4 * SETTLING_S)
        self._own_kw, self._usual_kw = math.inf, rate_kw or math.inf
        self._read_at = self._unlimited_at = -math.inf
        self._bias_kw = self._peak_kw = 0.0
        self._gain, self.ignores_limit = 1.0, False
        self._ceiling_kw, self._floor_kw = math.inf, 0.0
        """Its rate before any taper, and what it goes on taking in spite of a lower limit."""
        self._used: set[int] = set()
        self.terminals: Sequence[int] = range(socket.wired)
        """The charge point's phases that it uses, from zero. All, until it has shown them."""
        self.kw = self.revised_kw = 0.0
        """What it takes now, and the sum of the corrections that old readings have made to that."""

    @property
    def share(self) -> float:
        """The part of a limit that it can take, on its phases and at the real voltage."""
        socket = self._socket
        return self._gain * len(self.terminals) / socket.wired if socket.limits_current else 1.0

    @property
    def has_charged(self) -> bool:
        return self._peak_kw > 0

    @property
    def is_resting(self) -> bool:
        return not self._own_kw

    @property
    def least_kw(self) -> float:
        least_kw = self._gain * self._socket.least_kw * len(self.terminals) / self._socket.wired
        return min(least_kw, self._own_kw)

    @property
    def rate_kw(self) -> float:
        """The most that it may take, for all that it has shown."""
        return min(self._own_kw, self._socket.most_kw * self.share)

    @property
    def planned_rate_kw(self) -> float:
        """The most that it can be counted on to take. That of earlier cars, until it passes it."""
        is_faster = self._peak_kw > self._usual_kw + self._socket.margin_kw * self.share
        return self.rate_kw if is_faster else min(self.rate_kw, self._usual_kw)

    @property
    def full_rate_kw(self) -> float | None:
        """Its rate before any taper, if it has charged."""
        return min(self._ceiling_kw, self._socket.most_kw * self.share) if self._peak_kw else None

    @property
    def allowed_kw(self) -> float:
        """What the latest limit lets it take."""
        return self._limits.kw * self.share

    def limit_kw(self, kw: float) -> float:
        """The limit under which it takes this. Below its least power, that is the nearer end."""
        socket = self._socket
        if self.ignores_limit:
            return min(self._limits.kw, socket.least_kw)
        if self.is_resting:
            return max(socket.least_kw, min(2 * socket.margin_kw, socket.most_kw))
        if kw <= max(self.least_kw / 2, 1e-6 * socket.most_kw):
            return 0.0
        room_kw = 2 * socket.margin_kw * (kw > self._own_kw - socket.margin_kw / 10)
        least_kw = socket.least_kw if socket.limits_current else self.least_kw
        wanted_kw = (kw - max(self._bias_kw, 0.0)) / self.share + room_kw
        return min(max(wanted_kw, least_kw), socket.most_kw)

    def observe(
        self,
        at: float,
        limit_kw: float | None,
        kw: float | None,
        age_s: float | None = None,
        amps: Sequence[float] = (),
        settling_s: float = SETTLING_S,
    ) -> None:
        """Take in the limit that held until now, if that is known, and any reading.

        With an `age_s`, readings are too rare to steer by, so the power is foreseen between them.
        """
        limits = self._limits
        if limit_kw is None or limits.at < 0:
            self._unlimited_at = at
            limits.add(at - 1e-3, 0.0)
        limits.add(at, limit_kw or 0.0)
        before_kw = self._foreseen_kw()
        is_new = at - (age_s or 0.0) > self._read_at + 0.05 and (age_s or 0.0) < _LONGEST_AGE_S
        if kw is not None and is_new:
            self._read_at = at - (age_s or 0.0)
            self._learn(max(kw, 0.0), age_s or 0.0, amps, settling_s)
        if age_s is None:
            self.kw, self._bias_kw = self.kw if kw is None else kw, 0.0
        else:
            self.kw = self._foreseen_kw()
            self.revised_kw += self.kw - before_kw

    def _learn(self, kw: float, age_s: float, amps: Sequence[float], settling_s: float) -> None:
        self._learn_phases(kw, amps)
        margin_kw = self._socket.margin_kw * self.share
        is_idle = kw < min(margin_kw, self._socket.margin_kw / self._socket.wired) / 2
        self._peak_kw = max(self._peak_kw, 0.0 if is_idle else kw)
        low_kw, high_kw = self._limits.hull(age_s + settling_s)
        least_kw = self._limits.hull(age_s + 2 * settling_s)[0] if is_idle else low_kw
        if kw > self._own_kw + margin_kw / 2 or (self.is_resting and not is_idle):
            self._own_kw = math.inf
            self._ceiling_kw = math.inf if kw > self._ceiling_kw else self._ceiling_kw
        elif least_kw * self.share - kw > margin_kw:
            self._own_kw = 0.0 if is_idle else kw
            if not is_idle and kw >= _UNTAPERED * self._peak_kw:
                self._ceiling_kw = self._peak_kw
        self._floor_kw = kw if kw > high_kw * self.share + margin_kw else 0.0
        is_limited = self._read_at - settling_s > self._unlimited_at
        self.ignores_limit = is_limited and self._floor_kw > 0
        least_bias_kw, most_bias_kw = kw - self._taken_kw(high_kw), kw - self._taken_kw(low_kw)
        bias_kw = max(min(self._bias_kw, most_bias_kw, 0.0), least_bias_kw)
        self._bias_kw = 0.0 if self._floor_kw else bias_kw

    def _learn_phases(self, kw: float, amps: Sequence[float]) -> None:
        used = [n for n, one in enumerate(amps[: self._socket.wired]) if one > _CONDUCTING_A]
        gain = kw / (KW_PER_A * sum(amps[n] for n in used)) if used else math.inf
        if gain < _GAINS[1]:  # Else the charger does not tell every phase's current.
            self._used |= set(used)  # To count one too many is safe, and one too few is not.
            self.terminals = sorted(self._used)
            self._gain = gain if gain > _GAINS[0] and self._socket.limits_current else self._gain

    def _taken_kw(self, limit_kw: float) -> float:
        return min(limit_kw * self.share, self.rate_kw)

    def _foreseen_kw(self) -> float:
        """A cut counts at once and a rise late, so a meter that disagrees looks like more load."""
        return max(self._taken_kw(self._limits.hull(_RISE_S)[0]) + self._bias_kw, self._floor_kw)
