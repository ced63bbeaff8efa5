"""Shi's trade-off weights: how much each kind of cost counts in a plan."""

from typing import Protocol

from pydantic import BaseModel, Field

from ems.strict import STRICT


class _HasRole(Protocol):
    @property
    def role(self) -> str: ...


class Weights(BaseModel):
    """The site file's `[weights]` table: a factor on each kind of cost.

    They steer the plan only: reported costs are never weighted.
    """

    model_config = STRICT

    generation: float = Field(1.0, ge=0, le=1e6)
    storage: float = Field(1.0, ge=0, le=1e6)
    loads: float = Field(1.0, ge=0, le=1e6)
    purchase: float = Field(1.0, ge=0, le=1e6)
    """On the whole of the grid's cost, smoothing included."""
    losses: float = Field(1.0, ge=0, le=1e6)

    def of(self, device: _HasRole) -> float:
        """The weight on a device's own cost."""
        return {"storage": self.storage, "load": self.loads}.get(device.role, self.generation)
