"""What a `MeterValues` message says, in our units."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from device_adapters.charging import VOLTS
from device_adapters.ocpp.values import Payload, moment, number, tables

ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
CURRENT, VOLTAGE, SOC = "Current.Import", "Voltage", "SoC"

_WHOLE = 0
_PHASES = {"": _WHOLE, "l1": 1, "l2": 2, "l3": 3, "l1-n": 1, "l2-n": 2, "l3-n": 3}
_SCALES = {
    ENERGY.lower(): {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    POWER.lower(): {"": 1e-3, "w": 1e-3, "kw": 1.0},
    CURRENT.lower(): {"": 1.0, "a": 1.0},
    VOLTAGE.lower(): {"": 1.0, "v": 1.0},
    SOC.lower(): {"": 0.01, "percent": 0.01},
}
_MOST = dict(zip(_SCALES, (1e9, 5e3, 5e3, 2e3, 1.0), strict=True))
"""Beyond these, a value is a meter's way to say that it has none."""
_LIVE_VOLTS = 80.0


@dataclass(frozen=True)
class Sample:
    """What was measured at one time. Phases are numbered from 1, in the station's own order."""

    stamp: float | None = None
    """Seconds since 1970, by the station's clock."""
    kw: float | None = None
    """The power taken, as reported or else as the currents imply."""
    amps: dict[int, float] = field(default_factory=dict)
    volts: dict[int, float] = field(default_factory=dict)
    kwh: float | None = None
    """The lifetime counter."""
    soc: float | None = None


def parse_samples(meter_values: object, wired_phases: int) -> list[Sample]:
    """One for each timestamp, oldest first. Whatever makes no sense is left out."""
    listed: dict[float | None, list[Payload]] = {}
    for entry in tables(meter_values):
        stamp = moment(entry.get("timestamp"))
        listed.setdefault(stamp, []).extend(tables(entry.get("sampledValue")))
    samples = []
    for stamp in sorted(listed, key=lambda stamp: stamp or 0.0):
        measured: dict[str, dict[int, float]] = {}
        # The outlet's values come last, and so replace those of the inlet.
        for name, phase, value in _values(sorted(listed[stamp], key=_is_at_outlet)):
            measured.setdefault(name, {})[phase] = value
        if measured:
            samples.append(_sample(stamp, measured, wired_phases))
    return samples


def _word(table: Payload, key: str) -> str:
    return "" if (word := table.get(key)) is None else word.lower() if type(word) is str else "?"


def _is_at_outlet(table: Payload) -> bool:
    return _word(table, "location") in ("", "outlet")


def _values(listed: list[Payload]) -> Iterator[tuple[str, int, float]]:
    for one in listed:
        name = _word(one, "measurand") or ENERGY.lower()
        scale = _SCALES.get(name, {}).get(_word(one, "unit"))
        phase, value = _PHASES.get(_word(one, "phase")), number(one.get("value"))
        if scale is None or phase is None or value is None or _word(one, "format") == "signeddata":
            continue
        # An idle meter reads a little below zero.
        if -1e-3 * min(_MOST[name], 500.0) <= value * scale <= _MOST[name]:
            yield name, phase, max(value * scale, 0.0)


def _total(by_phase: dict[int, float]) -> float | None:
    return by_phase.get(_WHOLE, sum(by_phase.values())) if by_phase else None


def _sample(stamp: float | None, measured: dict[str, dict[int, float]], wired: int) -> Sample:
    energy, power, amps, volts, soc = (measured.get(name, {}) for name in _SCALES)
    any_amps, any_volts = amps.pop(_WHOLE, None), volts.pop(_WHOLE, None)
    if wired == 1:
        amps = amps or ({} if any_amps is None else {1: any_amps})
        volts = volts or ({} if any_volts is None else {1: any_volts})
    kw = _total(power)
    if kw is None and amps:
        live = {phase: one for phase, one in volts.items() if one > _LIVE_VOLTS}
        kw = sum(one * live.get(phase, VOLTS) for phase, one in amps.items()) / 1000
    elif kw is None and any_amps is not None:
        kw = any_amps * wired * VOLTS / 1000
    return Sample(stamp, kw, amps, volts, _total(energy), soc.get(_WHOLE))
