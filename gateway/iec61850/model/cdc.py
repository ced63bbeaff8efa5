"""The common data classes of IEC 61850-7-3 and SCA of 7-420:2009, and what every node has."""

from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version

from device_adapters.mms import ber
from gateway.iec61850.model.elements import (
    ENUMS,
    NO_TRIGGER,
    Attribute,
    DataObject,
    DeadBand,
    Node,
    Trigger,
)

VENDOR = "dergate"
VERSION = version("dergate")
WIRE_REVISION = "5"
"""Raise this with each change to the form or meaning of what the two kinds of IED exchange."""

GOOD = ber.bits(b"\x00\x00", 13)
INVALID = ber.bits(b"\x40\x00", 13)
STALE = ber.bits(b"\x41\x00", 13)
"""Invalid with `oldData`: the value is the last good one."""
GOOD_BITS, STALE_BITS = ber.decode(GOOD), ber.decode(STALE)
"""As a client reads them."""

_CHANGE, _UPDATE = Trigger.dchg, Trigger.dchg | Trigger.dupd
_DIRECT, SELECT_FIRST = 1, 4  # ctlModel
_SELECTED_MS, _OPERATING_MS = 30_000, 10_000
_OWN_NAMESPACE = "dergate:2026A"
_NAMESPACES = {
    **dict.fromkeys(("DSCH", "DSCC", "DRCT"), "IEC 61850-7-420:2009"),
    **dict.fromkeys(("DSTO", "DWMX"), "IEC 61850-7-420:2019A"),
}


@dataclass(frozen=True)
class Unit:
    """An SI unit with its power of ten."""

    symbol: str
    multiplier: int = 0


PERCENT = Unit("", -2)


@cache
def _unit(name: str, unit: Unit) -> Attribute:
    number = next(number for number, symbol in ENUMS["SIUnit"].items() if symbol == unit.symbol)
    members = (
        Attribute("SIUnit", "SIUnit", value=number),
        Attribute("multiplier", "Multiplier", value=unit.multiplier),
    )
    return Attribute(name, "Struct", "CF", _CHANGE, members=members)


def _analogue(name: str, fc: str, trigger: Trigger, value: float | None = None) -> Attribute:
    return Attribute(name, "Struct", fc, trigger, members=(Attribute("f", "FLOAT32", value=value),))


@cache
def _stamps(fc: str) -> tuple[Attribute, ...]:
    return Attribute("q", "Quality", fc, Trigger.qchg), Attribute("t", "Timestamp", fc)


def _text(name: str, value: str, fc: str = "DC") -> Attribute:
    return Attribute(name, "VisString255", fc, value=value)


@cache
def status(
    name: str, cdc: str, kind: str, description: str, value: int | None = None
) -> DataObject:
    """A status class, or an ENC that is status only. Without a value it starts invalid."""
    state = Attribute("stVal", kind, "ST", _UPDATE if cdc == "INS" else _CHANGE, value)
    control = (Attribute("ctlModel", "CtlModel", "CF", _CHANGE, 0),) if cdc == "ENC" else ()
    return DataObject(name, cdc, (state, *_stamps("ST"), *control, _text("d", description)))


def measured(
    name: str, unit: Unit, description: str, dead_band: DeadBand | None = None
) -> DataObject:
    return _measured(name, "MV", _analogue("mag", "MX", _UPDATE), unit, description, dead_band)


@cache
def by_phase(name: str, cdc: str, unit: Unit, description: str, dead_band: DeadBand) -> DataObject:
    """A WYE or a DEL. It has no `d` of its own, whose place clients disagree on."""
    value = Attribute("cVal", "Struct", "MX", _UPDATE, members=(_analogue("mag", "", NO_TRIGGER),))
    phases = tuple(
        _measured(f"phs{phase}", "CMV", value, unit, f"{description} {phase}", dead_band)
        for phase in (("AB", "BC", "CA") if cdc == "DEL" else "ABC")
    )
    return DataObject(name, cdc, (), phases)


def _measured(
    name: str, cdc: str, value: Attribute, unit: Unit, description: str, dead_band: DeadBand | None
) -> DataObject:
    attributes = [replace(value, dead_band=dead_band), *_stamps("MX"), _unit("units", unit)]
    if dead_band:
        attributes += [
            Attribute("db", "INT32U", "CF", _CHANGE, round(1e5 * dead_band.share)),
            Attribute("dbRef", "FLOAT32", "CF", _CHANGE, dead_band.reference),
        ]
    return DataObject(name, cdc, (*attributes, _text("d", description)))


def counter(name: str, unit: Unit, description: str, dead_band: DeadBand) -> DataObject:
    count = Attribute("actVal", "INT64", "ST", _UPDATE, dead_band=dead_band)
    scale = _unit("units", unit), Attribute("pulsQty", "FLOAT32", "CF", _CHANGE, 1.0)
    return DataObject(name, "BCR", (count, *_stamps("ST"), *scale, _text("d", description)))


def command(name: str, description: str) -> DataObject:
    """An SPC with no state."""
    services = _control(Attribute("ctlVal", "BOOLEAN"), "ST", selects=False)
    return DataObject(name, "SPC", (*services, _text("d", description)))


def integer_control(name: str, description: str, selects: bool) -> DataObject:
    state = Attribute("stVal", "INT32", "ST", _CHANGE), *_stamps("ST")
    services = _control(Attribute("ctlVal", "INT32"), "ST", selects)
    return DataObject(name, "INC", (*state, *services, _text("d", description)))


def analogue_control(name: str, unit: Unit, description: str, selects: bool) -> DataObject:
    state = _analogue("mxVal", "MX", _CHANGE), *_stamps("MX")
    services = _control(_analogue("ctlVal", "", NO_TRIGGER), "MX", selects)
    return DataObject(
        name, "APC", (*state, *services, _unit("units", unit), _text("d", description))
    )


def _control(value: Attribute, fc: str, selects: bool) -> tuple[Attribute, ...]:
    """Direct with normal security, or if it `selects`, select-before-operate with enhanced."""
    origin = Attribute("orCat", "OriginatorCategory"), Attribute("orIdent", "Octet64")
    cancel = (
        value,
        Attribute("origin", "Struct", members=origin),
        *map(Attribute, ("ctlNum", "T", "Test"), ("INT8U", "Timestamp", "BOOLEAN")),
    )
    operate = Attribute("Oper", "Struct", "CO", members=(*cancel, Attribute("Check", "Check")))
    if not selects:
        return operate, Attribute("ctlModel", "CtlModel", "CF", _CHANGE, _DIRECT)
    return (
        replace(operate, name="SBOw"),
        operate,
        Attribute("Cancel", "Struct", "CO", members=cancel),
        Attribute("stSeld", "BOOLEAN", fc, _CHANGE),
        Attribute("ctlModel", "CtlModel", "CF", _CHANGE, SELECT_FIRST),
        Attribute("sboTimeout", "INT32U", "CF", _CHANGE, _SELECTED_MS),
        Attribute("operTimeout", "INT32U", "CF", _CHANGE, _OPERATING_MS),
    )


def setting(
    name: str, cdc: str, kind: str, description: str, value: int, unit: Unit | None = None
) -> DataObject:
    """An SPG, an ING or an ENG."""
    units = (_unit("units", unit),) if unit else ()
    set_value = Attribute("setVal", kind, "SP", _CHANGE, value)
    return DataObject(name, cdc, (set_value, *units, _text("d", description)))


def integer_setting(
    name: str, description: str, value: int = 0, unit: Unit | None = None
) -> DataObject:
    return setting(name, "ING", "INT32", description, value, unit)


def reference_setting(name: str, description: str, reference: str | None = None) -> DataObject:
    source = Attribute("setSrcRef", "ObjRef", "SP", _CHANGE, reference)
    return DataObject(name, "ORG", (source, _text("d", description)))


def schedule_entry(name: str) -> DataObject:
    """A bare ASG, since there are thousands. Its unit is that of its node's `ValMV`."""
    return DataObject(name, "ASG", (_analogue("setMag", "SP", _CHANGE),))


def time_setting(name: str, description: str) -> DataObject:
    set_time = Attribute("setTm", "Timestamp", "SP", _CHANGE)
    return DataObject(name, "TSG", (set_time, _text("d", description)))


def analogue_setting(
    name: str, description: str, value: float = 0.0, unit: Unit | None = None
) -> DataObject:
    units = (_unit("units", unit),) if unit else ()
    magnitude = _analogue("setMag", "SP", _CHANGE, value)
    return DataObject(name, "ASG", (magnitude, *units, _text("d", description)))


def schedule(length: int, unit: Unit, currency: str | None, description: str) -> DataObject:
    """With a currency, the values are prices for each `unit`."""
    coded = currency and len(currency) == 3 and currency.isascii() and currency.isalpha()
    return DataObject(
        "SchdAbsTm",
        "SCA",
        (
            Attribute("numPts", "INT16U", "SP", _CHANGE),
            Attribute("val", "FLOAT32", "SP", _CHANGE, count=length),
            Attribute("time", "Timestamp", "SP", _CHANGE, count=length),
            *([Attribute("cur", "VisString32", "CF", _CHANGE, currency)] if coded else []),
            _unit("valUnits", unit),
            Attribute("valEq", "ValueEquation", "CF", _CHANGE, 1 if currency is None else 2),
            _text("d", description),
        ),
    )


def values(name: str, length: int, description: str) -> DataObject:
    """An SCA with no times of its own."""
    count = Attribute("numPts", "INT16U", "SP", _CHANGE)
    array = Attribute("val", "FLOAT32", "SP", _CHANGE, count=length)
    return DataObject(name, "SCA", (count, array, _text("d", description)))


def extended(*objects: DataObject) -> tuple[DataObject, ...]:
    """These objects, marked as ours: the standard does not give them to their node."""
    namespace = _text("dataNs", _OWN_NAMESPACE, "EX")
    return tuple(replace(each, attributes=(*each.attributes, namespace)) for each in objects)


def node(name: str, description: str, *objects: DataObject) -> Node:
    plate = node_plate(description, namespace=_NAMESPACES.get(name.rstrip("0123456789")[-4:]))
    health = status("Health", "ENS", "Health", "Health of this function", 1)
    return Node(name, description, (plate, behaviour(), health, *objects))


def behaviour() -> DataObject:
    return status("Beh", "ENS", "Behaviour", "Behaviour", 1)


def node_plate(
    description: str, typed_name: str | None = None, namespace: str | None = None
) -> DataObject:
    """With the name that the user typed, this is the plate of a logical device."""
    attributes = [_text("vendor", VENDOR), _text("swRev", VERSION), _text("d", description)]
    if namespace:
        attributes.append(_text("lnNs", namespace, "EX"))
    if typed_name is not None:
        attributes += [
            Attribute("dU", "Unicode255", "DC", value=typed_name),
            _text("configRev", WIRE_REVISION),
            _text("ldNs", "IEC 61850-7-4:2007B", "EX"),
        ]
    return DataObject("NamPlt", "LPL", tuple(attributes))


def device_plate(model: str) -> DataObject:
    return DataObject(
        "PhyNam", "DPL", (_text("vendor", VENDOR), _text("swRev", VERSION), _text("model", model))
    )
