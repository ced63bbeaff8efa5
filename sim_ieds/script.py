"""Faults that come and go at set times: `--fault NAME=KIND[@FROM[..UNTIL]]`."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import reduce

from ems.duration import parse_duration
from gateway.errors import InputError
from gateway.site.validation import suggest
from sim_ieds.field import Emulators, Faults
from sim_ieds.field.faults import FAULT_KINDS
from sim_ieds.lags import DEVICE_LAGS, METER_LAGS
from sim_ieds.plant import Plant
from sim_ieds.wiring import WIRING_FAULTS, parse_wiring_fault

GRID = "grid"
OUTAGE, _TRIP = "outage", "trip"


@dataclass(frozen=True)
class Fault:
    """One `--fault`, with its times in seconds from the start."""

    name: str
    kind: str
    begin_s: float = 0.0
    end_s: float = math.inf

    @property
    def is_in_wiring(self) -> bool:
        return self.kind.partition(":")[0] in WIRING_FAULTS

    @property
    def is_lag(self) -> bool:
        """Whether it is the slowness or the weakness of sound equipment."""
        return self.kind.partition(":")[0] in {*DEVICE_LAGS, *METER_LAGS}

    @property
    def is_physical(self) -> bool:
        """It needs no sockets."""
        return self.kind in (OUTAGE, _TRIP) or self.is_in_wiring


def check_faults(name: str, kinds: Iterable[str], devices: Collection[str]) -> None:
    """Raise `ValueError`, with the cure, unless this device or the grid can have these faults."""
    if name not in devices and name != GRID:
        raise ValueError(f"there is no device {name!r}; {suggest(name, [*devices, GRID])}")
    for kind in kinds:
        if (kind == OUTAGE and name != GRID) or (kind == _TRIP and name not in devices):
            raise ValueError("the grid has an outage, and a device has a trip")
        if name not in devices and kind.partition(":")[0] in DEVICE_LAGS:
            raise ValueError(f"a meter takes no setpoint; it can be {', '.join(METER_LAGS)}")
        if Fault(name, kind).is_in_wiring:
            parse_wiring_fault(kind)
        elif kind.partition(":")[0].strip() not in (*FAULT_KINDS, OUTAGE, _TRIP):
            known = ", ".join((*FAULT_KINDS, *WIRING_FAULTS, OUTAGE, _TRIP))
            raise ValueError(f"{kind!r} is not a fault; choose from {known}")
        elif not Fault(name, kind).is_physical:
            Faults().plus(kind)


def parse_fault(text: str, devices: Collection[str]) -> Fault:
    name, equals, rest = text.rpartition("=")
    kind, _, span = rest.partition("@")
    try:
        if not equals:
            raise ValueError("write NAME=KIND, as in bess=offline or grid=outage@1h..2h")
        begin, _, end = span.partition("..")
        begin_s = parse_duration(begin) if begin not in ("", "0", "0s") else 0.0
        fault = Fault(name, kind, begin_s, parse_duration(end) if end else math.inf)
        if fault.end_s <= fault.begin_s:
            raise ValueError("it ends before it begins; both times count from the start")
        check_faults(name, [kind], devices)
    except ValueError as error:
        raise InputError(f"--fault {text}: {error}") from None
    return fault


class Script:
    """The faults of one run, applied as their times come."""

    def __init__(self, faults: Iterable[Fault], start: float) -> None:
        self.faults, self._start = list(faults), start
        self._active: list[Fault] = []

    def next_change(self, now: float) -> float:
        times = (self._start + at for one in self.faults for at in (one.begin_s, one.end_s))
        return min((when for when in times if when > now), default=math.inf)

    def apply(self, now: float, plant: Plant, emulators: Emulators | None = None) -> bool:
        """Bring the plant and the emulators to this time, and say whether anything changed."""
        active = [one for one in self.faults if one.begin_s <= now - self._start < one.end_s]
        before, self._active = self._active, active
        for name in {one.name for one in {*active} ^ {*before}}:
            faults = [one for one in active if one.name == name]
            if name == GRID:
                plant.outage = any(one.kind == OUTAGE for one in faults)
            set_faults(name, faults, plant, emulators)
        return active != before


def set_faults(
    name: str, faults: Collection[Fault], plant: Plant, emulators: Emulators | None
) -> None:
    """Replace the faults of one device, or of the grid's meter, wherever each of them acts."""
    if name in plant.machines:
        plant.machines[name].tripped = any(one.kind == _TRIP for one in faults)
    wiring = plant.wiring.get(name) or plant.meter_wiring["field"]
    wiring.set_faults(one.kind for one in faults if one.is_in_wiring)
    if emulators and name in emulators:
        on_link = (one.kind for one in faults if not one.is_physical)
        emulators.set_faults(name, reduce(Faults.plus, on_link, Faults()))
