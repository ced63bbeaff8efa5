"""Builds libiec61850's dynamic model from ours."""

import time
from functools import lru_cache
from typing import NamedTuple

from device_adapters.mms import ber
from device_adapters.mms.native.library import new_value, quick
from gateway.iec61850.model import cdc
from gateway.iec61850.model.elements import (
    ENUMS,
    Attribute,
    DataObject,
    DeadBand,
    Device,
    Ied,
    Trigger,
    mms_name,
)

CONSTRAINTS = {
    "ST": 0,
    "MX": 1,
    "SP": 2,
    "SV": 3,
    "CF": 4,
    "DC": 5,
    "SE": 7,
    "BL": 10,
    "EX": 11,
    "CO": 12,
}
_UPDATE = int(Trigger.dupd)
_TYPES = {
    "BOOLEAN": 0,
    "INT32": 3,
    "INT64": 4,
    "INT8U": 6,
    "INT16U": 7,
    "INT32U": 9,
    "FLOAT32": 10,
    "Octet64": 13,
    "VisString32": 16,
    "ObjRef": 19,
    "VisString255": 20,
    "Unicode255": 21,
    "Timestamp": 22,
    "Quality": 23,
    "Check": 24,
    "Struct": 27,
    **dict.fromkeys(ENUMS, 12),
}


class Leaf(NamedTuple):
    """One attribute in libiec61850's model."""

    pointer: int
    owner: int
    """Its data object."""
    trigger: int
    dead_band: DeadBand | None


class NativeModel:
    """An IED's model inside libiec61850.

    References are as `DER/MMXU1.TotW.mag.f`, without the IED's name.
    """

    def __init__(self, ied: Ied) -> None:
        self.pointer: int = quick.IedModel_create(ied.name.encode())
        self.leaves: dict[str, Leaf] = {}
        self.objects: dict[str, int] = {}
        self.private_nodes: set[int] = set()
        self.updated_by: dict[int, Leaf] = {}
        """For a data object that reports every update, the attribute that does."""
        self._built_at = ber.time(time.time())
        self._first_values: dict[bytes, int] = {}
        for device in ied.devices:
            self._add_device(device, ied.name)
        while self._first_values:
            quick.MmsValue_delete(self._first_values.popitem()[1])

    def _add_device(self, device: Device, ied_name: str) -> None:
        parent = quick.LogicalDevice_create(device.inst.encode(), self.pointer)
        nodes = {}
        for node in device.nodes:
            nodes[node.name] = quick.LogicalNode_create(node.name.encode(), parent)
            if node.for_coordinator:
                self.private_nodes.add(nodes[node.name])
            for data in node.objects:
                self._add_object(f"{device.inst}/{node.name}.{data.name}", data, nodes[node.name])
        for data_set in device.data_sets:
            created = quick.DataSet_create(data_set.name.encode(), nodes["LLN0"])
            for member in data_set.members:
                name = f"{member.inst or device.inst}/{mms_name(member.path, member.fc)}"
                quick.DataSetEntry_create(created, name.encode(), -1, None)
        revisions = {each.name: device.revision(each.name) for each in device.data_sets}
        for block in device.blocks:
            revision = revisions[block.data_set]
            for name in block.instance_names:
                report_id = (
                    f"{ied_name}{device.inst}/LLN0${'BR' if block.buffered else 'RP'}${name}"
                )
                quick.ReportControlBlock_create(
                    *(name.encode(), nodes["LLN0"], report_id.encode(), block.buffered),
                    *(block.data_set.encode(), revision, block.triggers, block.fields, 0, 0),
                )

    def _add_object(self, reference: str, data: DataObject, node: int) -> None:
        owner = self.objects[reference] = quick.DataObject_create(data.name.encode(), node, 0)
        for phase in data.phases:
            self._add_object(f"{reference}.{phase.name}", phase, owner)
        known = not data.phases and data.attributes[0].value is not None
        for attribute in data.attributes:
            self._add_attribute(reference, attribute, owner, attribute, owner, known)

    def _add_attribute(
        self,
        within: str,
        attribute: Attribute,
        parent: int,
        top: Attribute,
        owner: int,
        known: bool,
    ) -> None:
        """A member has the constraint, trigger and dead band of the structure at the `top`."""
        name, fc, trigger = attribute.name, top.fc, int(top.trigger)
        kind, path = _TYPES[attribute.type], f"{within}.{name}"
        pointer = quick.DataAttribute_create(
            name.encode(), parent, kind, CONSTRAINTS[fc], trigger, attribute.count, 0
        )
        for member in attribute.members:
            self._add_attribute(path, member, pointer, top, owner, known)
        if attribute.members:
            return
        if fc in ("ST", "MX", "SP"):
            self.leaves[path] = leaf = Leaf(pointer, owner, trigger, top.dead_band)
            if trigger & _UPDATE:
                self.updated_by[owner] = leaf
        if attribute.value is not None:
            self._start_with(pointer, _encode(attribute.type, attribute.value))
        elif name == "q" and not known:
            self._start_with(pointer, cdc.INVALID)
        elif name == "t" and known:
            self._start_with(pointer, self._built_at)

    def _start_with(self, attribute: int, data: bytes) -> None:
        """Before there is a server, since that reads each `ctlModel` once, as it is made."""
        if data not in self._first_values:
            self._first_values[data] = new_value(data)
        quick.DataAttribute_setValue(attribute, self._first_values[data])


@lru_cache(maxsize=1024)
def _encode(kind: str, value: str | float) -> bytes:
    if isinstance(value, str):
        return ber.unicode(value) if kind == "Unicode255" else ber.visible(value)
    if kind == "FLOAT32":
        return ber.real(value)
    if kind == "INT32U":
        return ber.unsigned(int(value))
    return ber.boolean(bool(value)) if kind == "BOOLEAN" else ber.integer(int(value))
