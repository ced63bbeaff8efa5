"""The common data classes of IEC 61850-7-3 that the model uses, and SCA of 7-420:2009."""

from dataclasses import dataclass
from importlib.metadata import version

from gateway.iec61850.mms import ber
from gateway.iec61850.model.elements import ENUMS, Attribute, DataObject, Trigger

VENDOR = "dergate"
VERSION = version("dergate")

GOOD = ber.bits(b"\x00\x00", 13)
INVALID = ber.bits(b"\x40\x00", 13)
STALE = ber.bits(b"\x41\x00", 13)
"""Invalid with `oldData`: the value is the last good one."""

_CHANGE, _UPDATE = Trigger.dchg, Trigger.dchg | Trigger.dupd


@dataclass(frozen=True)
class Unit:
    """An SI unit with its power of ten."""

    symbol: str
    multiplier: int = 0


def _unit(name: str, unit: Unit) -> Attribute:
    number = next(number for number, symbol in ENUMS["SIUnit"].items() if symbol == unit.symbol)
    members = (
        Attribute("SIUnit", "SIUnit", value=number),
        Attribute("multiplier", "Multiplier", value=unit.multiplier),
    )
    return Attribute(name, "Struct", "CF", _CHANGE, members=members)


def _analogue(name: str, fc: str, trigger: Trigger, value: float | None = None) -> Attribute:
    return Attribute(name, "Struct", fc, trigger, members=(Attribute("f", "FLOAT32", value=value),))


def _stamps(fc: str) -> tuple[Attribute, ...]:
    return Attribute("q", "Quality", fc, Trigger.qchg), Attribute("t", "Timestamp", fc)


def _text(name: str, value: str, fc: str = "DC") -> Attribute:
    return Attribute(name, "VisString255", fc, value=value)


def status(
    name: str, cdc: str, kind: str, description: str, value: int | None = None
) -> DataObject:
    """An SPS, INS, ENS or VSS, or an ENC that is status only. Without a value it starts invalid."""
    state = Attribute("stVal", kind, "ST", _UPDATE if cdc == "INS" else _CHANGE, value)
    control = (Attribute("ctlModel", "CtlModel", "CF", _CHANGE, 0),) if cdc == "ENC" else ()
    return DataObject(name, cdc, (state, *_stamps("ST"), *control, _text("d", description)))


def measured(name: str, unit: Unit, description: str) -> DataObject:
    magnitude = _analogue("mag", "MX", _UPDATE)
    return DataObject(
        name, "MV", (magnitude, *_stamps("MX"), _unit("units", unit), _text("d", description))
    )


def integer_setting(name: str, description: str, value: int = 0) -> DataObject:
    setting = Attribute("setVal", "INT32", "SP", _CHANGE, value)
    return DataObject(name, "ING", (setting, _text("d", description)))


def time_setting(name: str, description: str) -> DataObject:
    setting = Attribute("setTm", "Timestamp", "SP", _CHANGE)
    return DataObject(name, "TSG", (setting, _text("d", description)))


def analogue_setting(
    name: str, description: str, value: float = 0.0, unit: Unit | None = None
) -> DataObject:
    units = (_unit("units", unit),) if unit else ()
    setting = _analogue("setMag", "SP", _CHANGE, value)
    return DataObject(name, "ASG", (setting, *units, _text("d", description)))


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
            *([Attribute("cur", "Currency", "CF", _CHANGE, currency)] if coded else []),
            _unit("valUnits", unit),
            Attribute("valEq", "ValueEquation", "CF", _CHANGE, 1 if currency is None else 2),
            _text("d", description),
        ),
    )


def node_plate(description: str, typed_name: str | None = None) -> DataObject:
    """With the name that the user typed, this is the plate of a logical device."""
    attributes = [_text("vendor", VENDOR), _text("swRev", VERSION), _text("d", description)]
    if typed_name is not None:
        attributes += [
            Attribute("dU", "Unicode255", "DC", value=typed_name),
            _text("configRev", "1"),
            _text("ldNs", "IEC 61850-7-4:2007B", "EX"),
        ]
    return DataObject("NamPlt", "LPL", tuple(attributes))


def device_plate(model: str) -> DataObject:
    return DataObject(
        "PhyNam", "DPL", (_text("vendor", VENDOR), _text("swRev", VERSION), _text("model", model))
    )
