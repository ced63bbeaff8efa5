"""An operator's cap on the export, and the site file's `[operator]` table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pydantic import BaseModel, Field, model_validator

from ems.duration import Duration
from ems.strict import STRICT

LARGEST_KW = 1e7
"""The greatest power that an operator can send. As a cap or a limit it stands for none."""
LONGEST_SAFE_AFTER_S = 30 * 86_400


def is_limit(kw: float) -> bool:
    """Whether an operator's cap or limit holds anything back. NaN and `LARGEST_KW` do not."""
    return kw < LARGEST_KW


def limits_in_words(values_kw: Sequence[float]) -> str:
    """The range of a schedule's limits, as "between 5 kW and no limit"."""
    least, most = min(values_kw), max(values_kw)
    if is_limit(most):
        return f"between {least:g} and {most:g} kW"
    return f"between {least:g} kW and no limit" if is_limit(least) else "with no limit"


@dataclass(frozen=True)
class Cap:
    """The greatest export. One that was set in percent follows the site file's limit."""

    kw: float
    percent: float | None = None
    who: str = ""

    def __post_init__(self) -> None:
        if self.percent is not None and not 0 <= self.percent <= 100:
            raise ValueError(f"{self.percent:g} % is out of range; a cap is from 0 to 100 %")
        if not 0 <= self.kw <= LARGEST_KW:
            raise ValueError(
                f"{self.kw / 1000:g} MW is out of range; "
                f"a cap is the greatest export, from 0 to {LARGEST_KW / 1000:g} MW"
            )

    def kw_under(self, limit_kw: float | None) -> float:
        """The cap in kW with this `export_limit_kw` in the site file. A lifted one is infinite."""
        if self.percent is None or limit_kw is None:
            return self.kw if is_limit(self.kw) else math.inf
        return self.percent * limit_kw / 100


class OperatorTerms(BaseModel):
    """The site file's `[operator]` table."""

    model_config = STRICT

    select_before_operate: bool = False
    safe_cap_kw: float | None = Field(None, ge=0, le=LARGEST_KW)
    safe_after: Duration | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.safe_cap_kw is None) != (self.safe_after is None):
            raise ValueError(
                'safe mode needs both keys, as in safe_cap_kw = 0 and safe_after = "60s"; '
                "add the other, or remove this one"
            )
        if self.safe_after and (self.safe_after % 1 or self.safe_after > LONGEST_SAFE_AFTER_S):
            raise ValueError('safe_after must be whole seconds from "1s" to "30d"')
        return self
