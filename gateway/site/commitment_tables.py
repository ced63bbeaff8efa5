"""The `[commitment]` and `[laboratory]` tables."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, cast

from pydantic import BaseModel, Field

from device_adapters import Limits, Role
from device_adapters.toml_places import Key
from ems.commitment.hours import HOUR_S
from ems.commitment.terms import CommitmentTerms
from ems.devices.capabilities import OffersFlexibility
from ems.quantity import Quantity
from ems.strict import STRICT
from gateway.series import Series
from gateway.site.document import Document
from gateway.site.parts import Parts, within
from gateway.site.site import LABORATORY, Laboratory, OwnedDevice
from gateway.site.tables import SiteTable
from gateway.site.validation import suggest, validate

_PROFILE = "committed_kw"


class _Signed(StrEnum):
    EXCHANGE = "exchange"
    """A power of either sign, which no device's series is."""


class _LaboratoryTable(BaseModel):
    model_config = STRICT

    buildings: list[str] = Field(min_length=1)
    max_kw: float = Field(gt=0, le=1e6)
    field: dict[str, Any]


def load_commitment(
    document: Document,
    top: SiteTable,
    parts: Parts,
    owned: Mapping[str, OwnedDevice],
    coordinates: bool,
) -> tuple[CommitmentTerms | None, Series | None]:
    """The terms, and on the coordinator's box the profile that the table may give."""
    if top.commitment is None:
        return None, None
    place = within(document.place, "commitment")
    rest = {key: value for key, value in top.commitment.items() if key != _PROFILE}
    terms = validate(CommitmentTerms, rest, place, [_PROFILE])
    if HOUR_S % top.horizon.step:
        raise document.error(
            ("horizon", "step"), 'must divide an hour under [commitment]; choose "15min" or "1h"'
        )
    for name in terms.weights:
        _check_building(document, ("commitment", "weights", name), name, top, owned)
    if not coordinates or _PROFILE not in top.commitment:
        return terms, None
    quantity = cast(Quantity, _Signed.EXCHANGE)
    return terms, parts.series(top.commitment[_PROFILE], quantity, within(place, _PROFILE))


def load_laboratory(
    document: Document, top: SiteTable, parts: Parts, owned: Mapping[str, OwnedDevice]
) -> Laboratory | None:
    if top.laboratory is None:
        return None
    place = within(document.place, "laboratory")
    table = validate(_LaboratoryTable, top.laboratory, place)
    for name in table.buildings:
        _check_building(document, ("laboratory", "buildings"), name, top, owned)
    if LABORATORY in top.devices:
        raise document.error(("devices", LABORATORY), "[laboratory] needs this name; rename it")
    limits = Limits(-table.max_kw, 0.0)
    field = parts.field(table.field, Role.LOAD, limits, within(place, "field"))
    assert field is not None
    return Laboratory(tuple(dict.fromkeys(table.buildings)), limits, field)


def _check_building(
    document: Document, key: Key, name: str, top: SiteTable, owned: Mapping[str, OwnedDevice]
) -> None:
    if name not in top.devices:
        raise document.error(key, f"there is no device {name!r}; {suggest(name, top.devices)}")
    if name in owned and not isinstance(model := owned[name].model, OffersFlexibility):
        raise document.error(key, f"{name} is a {model.kind}, and not a building; remove it")
