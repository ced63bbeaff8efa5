"""The site file's own tables. Those that belong to a model are defined beside that model."""

from datetime import date
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator

from device_adapters.mms.channel import Address
from ems.balancing.settings import Balancing
from ems.duration import Duration
from ems.network.groups import Group
from ems.network.topology import Network
from ems.planning.weights import Weights
from ems.strict import STRICT
from gateway.files.text import find_unprintable
from gateway.iec61850.security.access import Access, HostPort
from gateway.series.spec import ZoneName
from gateway.state.caps import OperatorTerms

MOST_DEVICES = 2000
MOST_STEPS = 2016
FREE_PORT: Address = ("127.0.0.1", 0)


def _printable(text: str) -> str:
    if found := find_unprintable(text):
        raise ValueError(f"holds the control character U+{ord(found):04X}; remove it")
    return text


def _time_as_text(value: object) -> object:
    return value.isoformat() if isinstance(value, date) else value


_Label = Annotated[str, Field(max_length=200), AfterValidator(_printable)]


class _Table(BaseModel):
    model_config = STRICT


class HorizonTable(_Table):
    """The `[horizon]` table."""

    step: Duration = 900.0
    length: Duration = 86400.0
    default_start: Annotated[str, BeforeValidator(_time_as_text)] | None = None
    damping: float | None = Field(None, ge=0, le=100)

    @model_validator(mode="after")
    def _has_whole_steps(self) -> Self:
        if self.step % 1 or self.step > 86400:
            raise ValueError('step must be whole seconds from "1s" to "24h"')
        if self.length % self.step:
            raise ValueError("length must be a whole number of steps; change one of them")
        if self.length / self.step > MOST_STEPS:
            raise ValueError(
                f"that is {self.length / self.step:.0f} steps, and the limit is {MOST_STEPS}; "
                "lengthen step or shorten length"
            )
        return self


class CoordinatorTable(_Table):
    """The `[coordinator]` table."""

    ied: HostPort = FREE_PORT
    http: HostPort = FREE_PORT
    state_dir: _Label | None = None
    deadline: Duration | None = None


class PublicTable(_Table):
    """The keys of a device that the coordinator may know."""

    bus: str | None = None
    ied: HostPort = FREE_PORT
    size_kw: float | None = Field(None, gt=0)
    file: str | None = None
    grid_charging: bool = True
    grid_export: bool = True


class LikeTable(_Table):
    """The keys that make one table stand for several like devices."""

    count: int = Field(ge=1, le=MOST_DEVICES)
    rotate_phases: bool = False


class ControlTable(_Table):
    """The keys that every kind's controller takes."""

    field: Any = None
    forecast: Any = None
    fallback_kw: float | None = None
    metered: bool = True
    share_details: bool | None = None


class SiteTable(_Table):
    """The top level of a site file."""

    name: _Label | None = None
    timezone: ZoneName
    currency: _Label = ""
    horizon: HorizonTable = HorizonTable()
    grid: dict[str, Any] = {}
    network: Network | None = None
    coordinator: CoordinatorTable = CoordinatorTable()
    weights: Weights = Weights()
    balancing: Balancing = Balancing()
    access: Access = Access()
    operator: OperatorTerms = OperatorTerms()
    commitment: dict[str, Any] | None = None
    laboratory: dict[str, Any] | None = None
    groups: dict[_Label, Group] = Field({}, max_length=MOST_DEVICES)
    devices: dict[str, dict[str, Any]] = {}
