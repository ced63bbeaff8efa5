"""Registers the handlers for what clients may write and operate, and names what they did."""

import ctypes
from collections.abc import Mapping, Sequence
from ctypes import c_int, c_uint8, c_uint32, c_void_p
from typing import Any, TypeAlias

from device_adapters.mms import ber
from device_adapters.mms.native.library import quick
from gateway.iec61850.native.model import CONSTRAINTS, NativeModel

References: TypeAlias = Mapping[str, Sequence[str]]

_SINGLE_VALUES = ("setVal", "setTm", "setMag.f")
_SCHEDULE_PARTS = ("numPts", "val", "time")


class _DataAttribute(ctypes.Structure):
    _fields_ = (
        ("modelType", c_int),
        *((name, c_void_p) for name in ("name", "parent", "sibling", "firstChild")),
        *((name, c_int) for name in ("elementCount", "arrayIndex", "fc", "type")),
        ("triggerOptions", c_uint8),
        ("mmsValue", c_void_p),
        ("sAddr", c_uint32),
    )


class Writable:
    """One server's writable attributes and controls. The three handlers are C callbacks."""

    def __init__(
        self,
        server: int,
        model: NativeModel,
        waiting: References,
        on_write: object,
        on_check: object,
        on_operate: object,
    ) -> None:
        self.references: dict[int, str] = {}
        """By the pointer that a handler is given."""
        self._server, self._model = server, model
        self._on_write, self._on_check, self._on_operate = on_write, on_check, on_operate
        self._waiting = {node.encode(): references for node, references in waiting.items()}
        self._stand_ins: list[_DataAttribute] = []

    def allow_named_in(self, request: bytes) -> None:
        """A node's handlers wait for its first request, since thousands take 0.15 s."""
        for node in [node for node in self._waiting if node in request]:
            for reference in self._waiting.pop(node):
                self._allow(reference)

    def _allow(self, reference: str) -> None:
        """An attribute; or a control, a setting or an SCA, written whole or in any part."""
        leaves = self._model.leaves
        if leaf := leaves.get(reference):
            self._handle(leaf.pointer, reference)
            return
        owner = self._model.objects[reference]
        paths = (f"{reference}.{name}" for name in _SINGLE_VALUES)
        if single := next(filter(leaves.__contains__, paths), None):
            self._handle(pointer := leaves[single].pointer, single)
            if single.endswith(".f"):
                self._handle(_DataAttribute.from_address(pointer).parent, single)
            self._handle(self._stand_in(owner), single)
        elif f"{reference}.numPts" in leaves:
            self._handle(self._stand_in(owner), reference)
            for path in (f"{reference}.{name}" for name in _SCHEDULE_PARTS):
                self.references[pointer := leaves[path].pointer] = path
                quick.IedServer_handleWriteAccessForComplexAttribute(
                    self._server, pointer, self._on_write, None
                )
        else:
            self.references[owner] = reference
            quick.IedServer_setPerformCheckHandler(self._server, owner, self._on_check, None)
            quick.IedServer_setControlHandler(self._server, owner, self._on_operate, None)

    def written(self, attribute: int, value: Any) -> tuple[str, int | None, Any]:
        """The reference, the element's index and the value of a write."""
        if attribute not in self.references:
            entry = _DataAttribute.from_address(attribute)
            return self.references[entry.parent], entry.arrayIndex, value
        reference = self.references[attribute]
        return reference, None, ber.sole(value) if reference.endswith(_SINGLE_VALUES) else value

    def _handle(self, attribute: int, reference: str) -> None:
        self.references[attribute] = reference
        quick.IedServer_handleWriteAccess(self._server, attribute, self._on_write, None)

    def _stand_in(self, owner: int) -> int:
        """An attribute that points at an object's settings.

        The library finds a handler by the value written to, so this receives writes of the whole.
        """
        settings = quick.IedServer_getFunctionalConstrainedData(
            self._server, owner, CONSTRAINTS["SP"]
        )
        self._stand_ins.append(_DataAttribute(mmsValue=settings))
        return ctypes.addressof(self._stand_ins[-1])
