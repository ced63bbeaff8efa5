"""The site file's `[balancing]` table."""

from typing import Literal

from pydantic import BaseModel, field_validator

from ems.duration import Duration
from ems.strict import STRICT


class Balancing(BaseModel):
    """The pace of the tick, and how the site is balanced between plans."""

    model_config = STRICT

    tick: Duration = 1.0
    variant: Literal["cost", "equal"] = "cost"
    follow_plan: bool = False
    """Hold the planned exchange while connected to the grid, and not only its limits."""
    response: Duration = 1.0
    """The first guess at how long a device takes to follow a setpoint, until that is learnt."""
    fallback_after: Duration = 30.0
    """How long a correction is held with no signal, or with no meter reading."""

    @field_validator("tick", "response")
    @classmethod
    def _is_fast(cls, seconds: float) -> float:
        if not 0.1 <= seconds <= 60:
            raise ValueError(f'{seconds:g} s is out of range; choose from "100ms" to "60s"')
        return seconds

    @property
    def period_s(self) -> float:
        """The control period: the time in which the site can answer one signal."""
        return max(self.tick, self.response)

    @property
    def longest_delay_s(self) -> float:
        """The longest delay that is allowed for in a meter, and again in a device."""
        return max(30.0, 4 * self.response, 2 * self.tick)

    def is_slower(self, delay_s: float, than_s: float = 0.0) -> bool:
        """Whether a learnt delay is clearly longer than another, and than one tick."""
        return delay_s > max(than_s, self.tick) + 1.5

    def hold_s(self, seconds: float) -> float:
        """How long to hold when ticks are this long: one or two missed ticks are not silence."""
        return max(self.fallback_after, 3 * max(self.tick, seconds))
