"""What an operator has set on the coordinator. None means as in the site file."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from typing import Self

import numpy as np

from ems.horizon import Array


@dataclass(frozen=True)
class Profile:
    """Values with their start times, in Unix seconds.

    A value holds until the next. The last holds for as long as the one before it, and a lone
    value holds for good.
    """

    times: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        object.__setattr__(self, "values", tuple(map(float, self.values)))
        if not self.times or len(self.times) != len(self.values):
            raise ValueError("a profile needs at least one value, and one time for each")
        if not all(map(math.isfinite, (*self.times, *self.values))):
            raise ValueError("a profile's times and values must be finite")
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise ValueError("a profile's times must rise")

    @property
    def end(self) -> float:
        return 2 * self.times[-1] - self.times[-2] if len(self.times) > 1 else math.inf

    def at(self, when: float) -> float:
        """The value at this time, or NaN outside the profile."""
        if not self.times[0] <= when < self.end:
            return math.nan
        return self.values[int(np.searchsorted(self.times, when, side="right")) - 1]

    def means(self, edges: Array) -> Array:
        """Each step's mean over the part that the profile covers, or NaN if it covers none."""
        edges = np.asarray(edges, dtype=float)
        own = np.array([*self.times, self.end])
        overlap = np.minimum(edges[1:, None], own[1:]) - np.maximum(edges[:-1, None], own[:-1])
        overlap = np.maximum(overlap, 0)
        with np.errstate(invalid="ignore"):
            shares = overlap / overlap.sum(axis=1, keepdims=True)
        means: Array = (shares * np.array(self.values)).sum(axis=1)
        return means


@dataclass(frozen=True)
class Settings:
    """An operator's prices, limits, commitment and mode."""

    buy_price: Profile | None = None
    sell_price: Profile | None = None
    import_limit_kw: Profile | None = None
    export_limit_kw: Profile | None = None
    committed_kw: Profile | None = None
    islanded: bool | None = None

    def to_json(self) -> str:
        """An object with a key for each setting made; a profile is its `times` and `values`."""
        return json.dumps({key: value for key, value in asdict(self).items() if value is not None})

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Raises ValueError on damaged text. Keys from a later version are ignored."""
        try:
            stored = json.loads(text)
            islanded = stored.get("islanded")
            if not isinstance(islanded, bool | None):
                raise TypeError("islanded is neither true nor false")
            profiles = {
                key: Profile(stored[key]["times"], stored[key]["values"])
                for key in (field.name for field in fields(cls))
                if key != "islanded" and stored.get(key) is not None
            }
        except (AttributeError, KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"these are not stored settings: {error}") from None
        return cls(**profiles, islanded=islanded)
