"""What an IED's model is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gateway.state.caps import OperatorTerms
from gateway.state.details import Details

MAX_STEPS = 672
"""The longest horizon: a week of quarter hours. Four schedules must fit one MMS message."""


@dataclass(frozen=True)
class ControllerSpec:
    """The names, sizes and ratings from which a controller's model is built.

    The kind and the ratings are None on a box that lacks the device's private file.
    """

    name: str
    ied_name: str
    steps: int
    step_s: float
    size_kw: float
    currency: str
    kind: str | None = None
    role: str | None = None
    min_kw: float | None = None
    max_kw: float | None = None
    rating_kva: float | None = None
    capacity_kwh: float | None = None
    technology: str | None = None
    details: Details | None = None
    """The part that never changes, if its owner shares them."""

    @property
    def logical_device(self) -> str:
        return f"{self.ied_name}DER"


@dataclass(frozen=True)
class CoordinatorSpec:
    """The names and sizes from which the coordinator's model is built."""

    site_name: str
    ied_name: str
    steps: int
    step_s: float
    currency: str
    controllers: Sequence[ControllerSpec]
    operator: OperatorTerms = field(default_factory=OperatorTerms)
    export_limit_kw: float | None = None

    @property
    def logical_device(self) -> str:
        return f"{self.ied_name}SITE"
