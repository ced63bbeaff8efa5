"""Limits that devices share: a group's inverter or fuse, and a battery's rules about the grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from ems.horizon import Array
from ems.strict import STRICT


class Group(BaseModel):
    """A `[groups.NAME]` table: limits on the sum of its devices' power."""

    model_config = STRICT

    devices: list[str] = Field(min_length=1)
    max_deliver_kw: float | None = Field(None, ge=0)
    max_take_kw: float | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.max_deliver_kw is None and self.max_take_kw is None:
            raise ValueError("limits nothing; add max_deliver_kw, max_take_kw or both")
        return self

    @property
    def range_kw(self) -> tuple[float, float]:
        take, deliver = self.max_take_kw, self.max_deliver_kw
        return -np.inf if take is None else -take, np.inf if deliver is None else deliver


class GridRule(NamedTuple):
    """Batteries that may not charge while the site imports, or discharge while it exports.

    Either `way`·p ≥ 0 for each of them, or `way`·import ≤ 0.
    """

    key: str
    way: int
    devices: tuple[str, ...]


@dataclass(frozen=True)
class SharedLimits:
    """A site's groups, and its batteries with `grid_charging` or `grid_export` false."""

    groups: Mapping[str, Group] = field(default_factory=dict)
    no_grid_charging: tuple[str, ...] = ()
    no_grid_export: tuple[str, ...] = ()

    @property
    def rules(self) -> list[GridRule]:
        both = ("grid_charging", 1, self.no_grid_charging), ("grid_export", -1, self.no_grid_export)
        return [GridRule(*rule) for rule in both if rule[2]]

    @property
    def ruled(self) -> list[str]:
        return list(dict.fromkeys(self.no_grid_charging + self.no_grid_export))

    def members(self, names: list[str]) -> Array:
        """1 where a device is in a sum. The rows are the groups, and then each ruled battery."""
        sums = [*(group.devices for group in self.groups.values()), *([n] for n in self.ruled)]
        return np.array([np.isin(names, one) for one in sums], float).reshape(-1, len(names))
