"""The history's row for the step under way."""

import math
import secrets
from collections import defaultdict

from gateway.history.columns import SITE_COLUMNS, Combined
from gateway.state.steps import Key, Step


class Row:
    """The step under way, as sums."""

    def __init__(self, start: float, length_s: float) -> None:
        self.start, self.end, self._part = start, start + length_s, secrets.randbits(31)
        self.seconds = self.saved_s = 0.0
        self.sums: dict[Key, float] = defaultdict(float)
        self.latest: dict[Key, float] = {}
        """The columns that hold how something stands at the row's end."""
        self._known_s: dict[Key, float] = defaultdict(float)

    def add_rate(self, key: Key, per_s: float | None, seconds: float) -> None:
        """Add to a column's mean or its sum. One that only ever gets None is unknown."""
        is_known = per_s is not None and math.isfinite(per_s)
        self.sums[key] += (per_s or 0.0) * seconds if is_known else 0.0
        self._known_s[key] += seconds * is_known

    def step(self) -> Step:
        values = {}
        for key in dict.fromkeys((*SITE_COLUMNS, *self.sums)):
            values[key], known_s = self.sums.get(key, 0.0), self._known_s.get(key)
            if Combined.of(key) is Combined.MEAN:
                values[key] /= known_s or math.nan
            elif known_s == 0:
                values[key] = math.nan
        times = self.start, self._part, self.end - self.start, self.seconds
        return Step.of(times, values | self.latest)
