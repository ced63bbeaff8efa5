"""The site file's `[commitment]` table."""

from typing import Annotated

from pydantic import BaseModel, Field

from ems.strict import STRICT

_Price = Annotated[float, Field(ge=0, le=1e6)]


class CommitmentTerms(BaseModel):
    """The prices and rules of a day-ahead commitment."""

    model_config = STRICT

    imbalance_price_per_kwh: _Price
    incentive_per_kwh: _Price = 0.0
    negotiate: bool = True
    commit_hour: int = Field(12, ge=0, le=23)
    """The hour of the local clock from which the next day is committed."""
    request_hours: int = Field(2, ge=1, le=24)
    """How many hours a request covers, counting the one under way."""
    weights: dict[str, Annotated[float, Field(ge=0.01, le=100)]] = {}
    """By building: how much its costs count when a request is shared. The default is 1."""
    use_meter: bool = True
    """False takes the hour so far as planned: Dao's open loop."""

    def refund_per_kwh(self, buy_price: float) -> float:
        """For energy taken on request: its price, up to the imbalance charge that it avoids."""
        return min(max(buy_price, 0.0), self.imbalance_price_per_kwh)
