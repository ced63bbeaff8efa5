"""The parts of an IED's data model. The servers and the SCL file are both built from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple
from zlib import crc32


class Trigger(IntFlag):
    """What makes a report. Named as in SCL and numbered as in libiec61850."""

    dchg = 1
    qchg = 2
    dupd = 4
    period = 8
    gi = 16


class Field(IntFlag):
    """What a report carries besides its values. Named as in SCL and numbered as in libiec61850."""

    seqNum = 1
    timeStamp = 2
    reasonCode = 4
    dataSet = 8
    dataRef = 16
    bufOvfl = 32
    entryID = 64
    configRef = 128


NO_TRIGGER = Trigger(0)

ENUMS: Mapping[str, Mapping[int, str]] = {
    "Behaviour": {1: "on", 2: "blocked", 3: "test", 4: "test/blocked", 5: "off"},
    "Health": {1: "Ok", 2: "Warning", 3: "Alarm"},
    "CtlModel": {
        0: "status-only",
        1: "direct-with-normal-security",
        4: "sbo-with-enhanced-security",
    },
    "OriginatorCategory": dict(
        enumerate(
            (
                *("not-supported", "bay-control", "station-control", "remote-control"),
                *(
                    "automatic-bay",
                    "automatic-station",
                    "automatic-remote",
                    "maintenance",
                    "process",
                ),
            )
        )
    ),
    "SIUnit": {
        1: "",
        4: "s",
        5: "A",
        29: "V",
        33: "Hz",
        38: "W",
        61: "VA",
        63: "VAr",
        72: "Wh",
        73: "VArh",
    },
    "Multiplier": {-2: "c", 0: "", 3: "k", 6: "M"},
    "ScheduleState": {1: "Not ready", 2: "Start Time required", 3: "Ready", 4: "Running"},
    "ScheduleError": {
        1: "None",
        2: "Missing valid NumEntr",
        3: "Missing valid SchdIntv",
        4: "Missing valid schedule values",
        6: "Missing valid StrTm",
        99: "Other",
    },
    "DERState": {6: "running", 11: "failed", 98: "Not applicable or not known"},
    "DERUnit": {98: "Not applicable or not known"},
    "Phase": {98: "Not applicable or not known"},
    "ValueEquation": {1: "SIUnit", 2: "CurrencyPerUnit", 3: "UnitPerCurrency"},
}


class DeadBand(NamedTuple):
    """How far a value must be from the one last reported to count as changed."""

    share: float
    reference: float = 0.0
    """What that is a share of. Zero means of the value last reported."""

    def is_passed(self, reported: float, value: float) -> bool:
        return abs(value - reported) >= self.share * (self.reference or abs(reported))


@dataclass(frozen=True)
class Attribute:
    """A data attribute, or a member of a structured one."""

    name: str
    type: str
    """SCL's basic type, or the name of one of `ENUMS`."""
    fc: str = ""
    """Empty inside a structure, which has its own."""
    trigger: Trigger = NO_TRIGGER
    value: str | float | None = None
    """A value that is known when the model is built."""
    count: int = 0
    members: tuple["Attribute", ...] = ()
    dead_band: DeadBand | None = None


@dataclass(frozen=True)
class DataObject:
    """A data object of one common data class."""

    name: str
    cdc: str
    attributes: tuple[Attribute, ...]
    phases: tuple["DataObject", ...] = ()
    """The sub-objects of a WYE or a DEL."""


@dataclass(frozen=True)
class Node:
    """A logical node."""

    name: str
    """A prefix, a class of four letters and a number, or `LLN0`."""
    description: str
    objects: tuple[DataObject, ...]
    for_coordinator: bool = False
    """Only the coordinator may read its settings."""


@dataclass(frozen=True)
class Member:
    """An entry of a data set: `DSCH1.SchdAbsTm`, or an attribute of it."""

    path: str
    fc: str
    inst: str = ""
    """Its logical device, if that is not the data set's."""


@dataclass(frozen=True)
class DataSet:
    """A named list of members that a report carries."""

    name: str
    members: tuple[Member, ...]


@dataclass(frozen=True)
class ReportControlBlock:
    """A report control block, in `LLN0`, with its numbered instances."""

    name: str
    data_set: str
    buffered: bool
    instances: int
    triggers: Trigger
    fields: Field
    for_coordinator: bool = False

    @property
    def instance_names(self) -> list[str]:
        return [f"{self.name}{number:02d}" for number in range(1, self.instances + 1)]


@dataclass(frozen=True)
class Device:
    """A logical device."""

    inst: str
    description: str
    nodes: tuple[Node, ...]
    data_sets: tuple[DataSet, ...]
    blocks: tuple[ReportControlBlock, ...]

    def revision(self, name: str) -> int:
        """The `ConfRev` of a data set: a digest of its members and of their arrays' lengths."""
        members = next(each.members for each in self.data_sets if each.name == name)
        nodes = {member.path.partition(".")[0] for member in members}
        lengths = [(path, attribute.count) for path, attribute in self.arrays(nodes)]
        names = [f"{member.inst}/{mms_name(member.path, member.fc)}" for member in members]
        return crc32(repr((names, lengths)).encode()) % (2**31 - 1) + 1

    def arrays(self, only: set[str] | None = None) -> Iterator[tuple[str, Attribute]]:
        """Each array with its path, in all nodes or `only` in these."""
        for node in self.nodes:
            if only is None or node.name in only:
                for data in node.objects:
                    for attribute in data.attributes:
                        if attribute.count:
                            yield f"{node.name}.{data.name}.{attribute.name}", attribute


@dataclass(frozen=True)
class Ied:
    """The whole data model of one server."""

    name: str
    type: str
    description: str
    devices: tuple[Device, ...]
    array_length: int
    """The length of its longest schedule."""


def mms_name(path: str, fc: str) -> str:
    """`DSCH1.SchdAbsTm.val` under `SP` is `DSCH1$SP$SchdAbsTm$val`."""
    node, *rest = path.split(".")
    return "$".join((node, fc, *rest))
