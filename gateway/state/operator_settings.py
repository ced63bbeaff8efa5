"""What an operator has set on the coordinator. None means as in the site file."""

import json
import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ems.horizon import Array
from gateway.state.caps import Cap, OperatorTerms, is_limit
from gateway.state.schedules import PowerSchedule

_FOR_GOOD = 2.0**32
"""Later than any time that MMS can carry."""
_NAMES = {
    "cap": "the export cap",
    "safe_cap": "safe mode",
    "safe_after_s": "safe mode",
    "import_limit_kw": "the import limit",
    "export_limit_kw": "the export limit",
    "buy_price": "the buying price",
    "sell_price": "the selling price",
    "committed_kw": "the commitment",
    "islanded": "the island mode",
}


@dataclass(frozen=True)
class Profile:
    """Values with their start times, in Unix seconds.

    A value holds until the next, and NaN stands for a gap. The last holds for as long as the one
    before it, and a lone value for good, unless `until` says otherwise.
    """

    times: Sequence[float]
    values: Sequence[float]
    until: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        # Always the one NaN object, so that equal profiles compare equal.
        values = (
            math.nan if value is None or math.isnan(value) else float(value)
            for value in self.values
        )
        object.__setattr__(self, "values", tuple(values))
        if not self.times or len(self.times) != len(self.values):
            raise ValueError("a profile needs at least one value, and one time for each")
        if not all(map(math.isfinite, self.times)) or any(map(math.isinf, self.values)):
            raise ValueError("a profile's times and values must be finite")
        if not all(earlier < later for earlier, later in pairwise((*self.times, self.end))):
            raise ValueError("a profile's times must rise")

    @property
    def end(self) -> float:
        if self.until is not None:
            return self.until
        return 2 * self.times[-1] - self.times[-2] if len(self.times) > 1 else math.inf

    def at(self, when: float) -> float:
        """The value at this time, or NaN outside the profile."""
        if not self.times[0] <= when < self.end:
            return math.nan
        return self.values[bisect_right(self.times, when) - 1]

    def means(self, edges: Array) -> Array:
        """Each step's mean over the part that the profile covers, or NaN if it covers none."""
        edges, values = np.asarray(edges, dtype=float), np.array(self.values)
        own = np.array([*self.times, self.end])
        overlap = np.minimum(edges[1:, None], own[1:]) - np.maximum(edges[:-1, None], own[:-1])
        overlap = np.maximum(overlap, 0) * ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            shares = overlap / overlap.sum(axis=1, keepdims=True)
        means: Array = (shares * np.nan_to_num(values)).sum(axis=1)
        return means

    def over(self, earlier: "Profile | None", since: float = -math.inf) -> "Profile":
        """This one, and the earlier where this has no value. What ended by `since` is dropped."""
        if earlier is None:
            return self
        end = min(max(self.end, earlier.end), _FOR_GOOD)
        cuts = sorted({*self.times, self.end, *earlier.times, earlier.end, end} - {math.inf})
        own, times, values = set(self.times), list[float](), list[float]()
        for start, stop in pairwise(cuts):
            if not math.isnan(value := self.at(start)):
                is_new = start in own
            elif stop > since and not math.isnan(value := earlier.at(start)):
                is_new = True
            else:
                value, is_new = math.nan, bool(values) and not math.isnan(values[-1])
            if is_new:
                times.append(start)
                values.append(value)
        if not times:
            return earlier
        if math.isnan(values[-1]):
            end, times, values = times[-1], times[:-1], values[:-1]
        merged = Profile(times, values)
        return merged if min(merged.end, _FOR_GOOD) == end else Profile(times, values, end)

    def window(self, now: float, length: int) -> "Profile":
        """As an array of this length can show it. If not all fits, it starts at the present."""
        times, values = self.times, self.values
        if self.until is not None and self.until < _FOR_GOOD:
            times, values = (*times, self.until), (*values, math.nan)
        first = max(min(bisect_right(times, now) - 1, len(times) - length), 0)
        return Profile(times[first : first + length], values[first : first + length])

    def to_json(self) -> dict[str, object]:
        values = [None if math.isnan(value) else value for value in self.values]
        until = {} if self.until is None else {"until": self.until}
        return {"times": self.times, "values": values, **until}


@dataclass(frozen=True)
class Settings:
    """An operator's prices, limits, commitment, mode, caps and schedules."""

    buy_price: Profile | None = None
    sell_price: Profile | None = None
    import_limit_kw: Profile | None = None
    export_limit_kw: Profile | None = None
    committed_kw: Profile | None = None
    islanded: bool | None = None
    cap: Cap | None = None
    safe_cap: Cap | None = None
    safe_after_s: int | None = None
    """Zero turns safe mode off."""
    safe_since: float | None = None
    """When safe mode began, if no cap has been set since."""
    schedules: Mapping[str, PowerSchedule] = field(default_factory=dict)
    """Those that were enabled, by node, as `MaxPow_FSCH01`."""
    written_by: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Who last changed each of the profiles and the mode."""

    def safe_mode(self, terms: OperatorTerms) -> tuple[Cap, int]:
        """Its cap, and the seconds without an operator after which that applies, or zero."""
        after_s = int(terms.safe_after or 0) if self.safe_after_s is None else self.safe_after_s
        return self.safe_cap or Cap(terms.safe_cap_kw or 0.0), after_s

    def safe_cap_in_force(self, terms: OperatorTerms) -> Cap | None:
        if self.safe_since is None:
            return None
        cap, after_s = self.safe_mode(terms)
        return cap if after_s else None

    def caps(self, terms: OperatorTerms) -> Iterator[Cap]:
        """Those in force."""
        return filter(None, (self.cap, self.safe_cap_in_force(terms)))

    def changes(self) -> Iterator[float]:
        """Each time at which a limit or a setpoint may change."""
        for profile in filter(None, (self.import_limit_kw, self.export_limit_kw)):
            yield from (*profile.times, profile.end)
        for schedule in self.schedules.values():
            yield from schedule.changes()

    def names(self) -> list[str]:
        """The settings that are made, in an operator's words."""
        values = vars(self) | ({} if self.cap and is_limit(self.cap.kw) else {"cap": None})
        made = (name for key, name in _NAMES.items() if values[key] is not None)
        return [*dict.fromkeys(made), *(f"the schedule {node}" for node in self.schedules)]

    def to_json(self) -> str:
        """An object with a key for each setting made; a profile is its `times` and `values`."""
        made = {key: value for key, value in vars(self).items() if value not in (None, {})}
        return json.dumps(
            made, default=lambda one: one.to_json() if isinstance(one, Profile) else vars(one)
        )

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Raises ValueError on damaged text. Keys from a later version are ignored."""
        try:
            stored = {key: value for key, value in json.loads(text).items() if value is not None}
            return cls(
                **{key: read(stored[key]) for key, read in _READERS.items() if key in stored}
            )
        except (AttributeError, KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"these are not stored settings: {error}") from None


def _read(kind: Any, stored: Mapping[str, Any]) -> Any:
    return kind(**{one.name: stored[one.name] for one in fields(kind) if one.name in stored})


def _read_mode(stored: object) -> bool:
    if not isinstance(stored, bool):
        raise TypeError("islanded is neither true nor false")
    return stored


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(
        ("buy_price", "sell_price", "import_limit_kw", "export_limit_kw", "committed_kw"),
        partial(_read, Profile),
    ),
    **dict.fromkeys(("cap", "safe_cap"), partial(_read, Cap)),
    "islanded": _read_mode,
    "safe_after_s": int,
    "safe_since": float,
    "written_by": lambda stored: {key: str(who) for key, who in stored.items()},
    "schedules": lambda stored: {node: _read(PowerSchedule, one) for node, one in stored.items()},
}
