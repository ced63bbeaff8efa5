"""How far a device falls short of its setpoints, so that it offers only what it really does."""

import math
from collections import deque
from typing import NamedTuple

from ems.balancing.settings import Balancing

_WINDOW_RESPONSES = 8
_STILL, _NEGLIGIBLE, _MOST_OFFSET, _LEAST_PROBE = 0.01, 0.005, 0.1, 0.3
"""As shares of the device's size."""


class Ceiling(NamedTuple):
    """A power that the device did not get past, as when it is hot or nearly full."""

    way: float
    """1 if it would deliver no more, and -1 if no less."""
    kw: float
    probe_kw: float
    """It may still be asked for this much, so that its recovery shows."""


class Tracking:
    """Compares setpoints with readings. A device that is late or still ramping is not judged."""

    def __init__(self, size_kw: float, settings: Balancing) -> None:
        self._size_kw = size_kw
        self._window_s = max(_WINDOW_RESPONSES * settings.response, 2 * settings.tick)
        self._samples: deque[tuple[float, float, float]] = deque()
        self._stalled_kw = math.nan
        self.offset_kw = 0.0
        """What it delivers beyond its setpoint."""
        self.ceiling: Ceiling | None = None

    @property
    def nearest_zero_kw(self) -> float | None:
        """The smallest of the recent setpoints, to which a late device may still be held."""
        return min((setpoint for _, setpoint, _ in self._samples), key=abs, default=None)

    def observe(self, now: float, setpoint_kw: float | None, p_kw: float | None) -> None:
        """The setpoint is None while none binds, and the power while there is no reading."""
        samples, ceiling, size_kw = self._samples, self.ceiling, self._size_kw
        if setpoint_kw is None or (samples and now < samples[-1][0]):
            samples.clear()
            self.offset_kw = 0.0
        if setpoint_kw is None or p_kw is None:
            return
        if ceiling and ceiling.way * (p_kw - ceiling.kw) > _STILL * size_kw:
            self.ceiling = None
        samples.append((now, setpoint_kw, p_kw))
        while len(samples) > 1 and now - samples[1][0] >= self._window_s:
            samples.popleft()
        if now - samples[0][0] >= self._window_s and not self.ceiling:
            self._judge(setpoint_kw, p_kw)

    def retry(self) -> None:
        self.ceiling = None

    def _judge(self, setpoint_kw: float, p_kw: float) -> None:
        _, setpoints, readings = zip(*self._samples, strict=True)
        size_kw = self._size_kw
        if max(readings) - min(readings) > _STILL * size_kw:
            return
        least, most = min(readings) - max(setpoints), max(readings) - min(setpoints)
        offset_kw = min(max(self.offset_kw, least), most)
        change_kw = offset_kw - self.offset_kw
        if abs(change_kw) < _NEGLIGIBLE * size_kw:
            return
        # The last offset asked it for more, and it did not move at all.
        is_stuck = (
            self.offset_kw * change_kw > 0 and abs(p_kw - self._stalled_kw) < abs(change_kw) / 4
        )
        if is_stuck or abs(offset_kw) > _MOST_OFFSET * size_kw:
            way = -math.copysign(1, offset_kw)
            beyond_kw = max(abs(setpoint_kw - p_kw), _LEAST_PROBE * size_kw)
            self.ceiling, offset_kw = Ceiling(way, p_kw, p_kw + way * beyond_kw), 0.0
        self.offset_kw, self._stalled_kw = offset_kw, p_kw
        self._samples = deque([self._samples[-1]])
