"""One demand charge as a bill states it: its window, its period, and the price of its peak."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, Field, model_validator

from ems.clock_window import ClockWindow
from ems.strict import STRICT

_ROUNDING_KW = 1e-3
"""A meter counts whole watts, so this much over a tier is still in it."""
_STEEPNESS = 10
"""Control spreads the step to the next tier over a tenth of the tier's kW."""


class Tier(BaseModel):
    """One entry of `tiers`. The last has no `up_to_kw`."""

    model_config = STRICT

    up_to_kw: float = Field(math.inf, gt=0)
    price: float = Field(ge=0)


class Allowance(NamedTuple):
    """The import that adds nothing to a charge, and what control pays for each kW above it."""

    kw: float
    per_kw: float


class DemandCharge(ClockWindow):
    """One entry of `demand_charges`."""

    per_kw: float = Field(0.0, ge=0)
    tiers: tuple[Tier, ...] = Field((), max_length=24, strict=False)
    floor_kw: float = Field(0.0, ge=0)
    highest_days: int = Field(1, ge=1, le=28)
    period: Literal["month", "year"] = "month"

    @model_validator(mode="after")
    def _has_one_price(self) -> Self:
        if ("per_kw" in self.model_fields_set) == bool(self.tiers):
            raise ValueError(
                "give per_kw, or else tiers as in [{ up_to_kw = 5, price = 147 }, { price = 252 }]"
            )
        if any(a.up_to_kw >= b.up_to_kw or a.price > b.price for a, b in pairwise(self.tiers)):
            raise ValueError("list the tiers by rising up_to_kw, with prices that never fall")
        if self.tiers and math.isfinite(self.tiers[-1].up_to_kw):
            raise ValueError("the last tier must hold every peak; remove its up_to_kw")
        return self

    @property
    def label(self) -> str:
        """What is measured, in a few words. Charges on the same peak have equal labels."""
        terms = ["yearly"] * (self.period == "year")
        terms += [f"mean of {self.highest_days} days"] * (self.highest_days > 1)
        return super().label + f" ({', '.join(terms)})" * bool(terms)

    @property
    def is_priced(self) -> bool:
        return bool(self.per_kw or self.tiers)

    def billed_kw(self, peaks_kw: Iterable[float]) -> float:
        """The mean of the highest of these days' peaks."""
        highest = sorted(peaks_kw)[-self.highest_days :]
        return sum(highest) / len(highest)

    def cost(self, billed_kw: float) -> float:
        """What a period pays for this peak."""
        kw = max(billed_kw, self.floor_kw)
        return self.tiers[self.tier_of(kw)].price if self.tiers else self.per_kw * kw

    def open_tiers(self, peaks_kw: Iterable[float]) -> tuple[Tier, ...]:
        """The tiers that a period with these days' peaks can still end in."""
        least_kw = self.billed_kw([*peaks_kw, *[0.0] * self.highest_days])
        return self.tiers[self.tier_of(max(least_kw, self.floor_kw)) :]

    def allowance(self, own_kw: float, others_kw: Iterable[float], aim_kw: float) -> Allowance:
        """For a day with this peak so far, given the other days' and the billed peak aimed at."""
        days = self.highest_days
        others = sorted([*others_kw, *[0.0] * days], reverse=True)[:days]
        if not self.tiers:
            return Allowance(max(own_kw, others[-1], self.floor_kw, aim_kw), self.per_kw / days)
        tiers = [one for one in self.open_tiers([own_kw, *others]) if one.up_to_kw >= aim_kw]
        if len(tiers) == 1:
            return Allowance(own_kw, 0.0)
        top_kw, step = tiers[0].up_to_kw, tiers[1].price - tiers[0].price
        # Every day to come may reach it, beside any number of the highest so far.
        kw = min((days * top_kw - sum(others[:kept])) / (days - kept) for kept in range(days))
        return Allowance(max(own_kw, kw), _STEEPNESS * step / top_kw)

    def tier_of(self, kw: float) -> int:
        """The place among `tiers` of the one that holds this peak."""
        return sum(kw - _ROUNDING_KW > tier.up_to_kw for tier in self.tiers)
