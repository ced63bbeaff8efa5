"""From readings at every tick to the mean of each step."""

from gateway.site import Site
from gateway.state.store import Observation

_LEAST_COVERAGE = 0.3
_NOTICEABLY_HELD = 0.1


class StepMeans:
    """The mean of one quantity in each step.

    A reading stands for the tick that ends with it. A step with too few readings has no mean.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._start = -float("inf")
        self._area = self._seconds = self._held_s = 0.0

    @property
    def so_far(self) -> tuple[float, float, float]:
        """The open step's start, the sum of value times seconds in it, and the seconds covered."""
        return self._start, self._area, self._seconds

    def add(
        self, now: float, seconds: float, value: float, held: bool = False
    ) -> list[Observation]:
        """The steps that this reading finishes. `held` marks a value that is a lower bound."""
        step_s, finished = self._site.step_s, []
        begin = now - min(seconds, step_s)
        while now - begin > 1e-6:
            if not self._start <= begin < self._start + step_s:
                finished += self._close()
                self._start = self._site.step_start(begin + 1e-6)
            until = min(now, self._start + step_s)
            self._area += value * (until - begin)
            self._seconds += until - begin
            self._held_s += held * (until - begin)
            begin = until
        return finished + self.finish_by(now)

    def finish_by(self, when: float) -> list[Observation]:
        """Close the open step if it is over, though its last reading may not have come."""
        return self._close() if when >= self._start + self._site.step_s else []

    def _close(self) -> list[Observation]:
        area, seconds, held_s = self._area, self._seconds, self._held_s
        self._area = self._seconds = self._held_s = 0.0
        if seconds < _LEAST_COVERAGE * self._site.step_s:
            return []
        return [Observation(self._start, area / seconds, held_s > _NOTICEABLY_HELD * seconds)]
