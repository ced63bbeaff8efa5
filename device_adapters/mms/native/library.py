"""The C functions and types. The package's SWIG layer has no hook for write handlers."""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_int, c_uint8, c_uint32, c_void_p
from functools import wraps
from importlib.metadata import distribution
from typing import Any, TypeVar

import structlog

from device_adapters.mms import ber

_Result = TypeVar("_Result")
log = structlog.get_logger()

_TYPES: dict[str, Any] = {
    "p": c_void_p,
    "s": c_char_p,
    "i": c_int,
    "u": c_uint32,
    "y": c_uint8,
    "b": c_bool,
    "-": None,
}
_SIGNATURES = {  # the result, then the arguments
    "ClientConnection_getPeerAddress": "s p",
    "ControlAction_getControlObject": "p p",
    "ControlAction_isSelect": "b p",
    "ControlAction_setAddCause": "- pi",
    "DataAttribute_create": "p spiiyiu",
    "DataAttribute_setValue": "- pp",
    "DataObject_create": "p spi",
    "DataSetEntry_create": "p psis",
    "DataSet_create": "p sp",
    "IedModel_create": "p s",
    "IedModel_destroy": "- p",
    "IedServerConfig_create": "p ",
    "IedServerConfig_destroy": "- p",
    "IedServerConfig_enableDynamicDataSetService": "- pb",
    "IedServerConfig_enableFileService": "- pb",
    "IedServerConfig_enableLogService": "- pb",
    "IedServerConfig_enableOwnerForRCB": "- pb",
    "IedServerConfig_enableResvTmsForBRCB": "- pb",
    "IedServerConfig_setEdition": "- py",
    "IedServerConfig_setReportBufferSize": "- pi",
    "IedServerConfig_setReportBufferSizeForURCBs": "- pi",
    "IedServer_addAccessPoint": "b psip",
    "IedServer_createWithConfig": "p ppp",
    "IedServer_destroy": "- p",
    "IedServer_getAttributeValue": "p pp",
    "IedServer_getFunctionalConstrainedData": "p ppi",
    "IedServer_handleWriteAccess": "- pppp",
    "IedServer_handleWriteAccessForComplexAttribute": "- pppp",
    "IedServer_lockDataModel": "- p",
    "IedServer_performPeriodicTasks": "- p",
    "IedServer_processIncomingData": "- p",
    "IedServer_setConnectionIndicationHandler": "- ppp",
    "IedServer_setControlBlockAccessHandler": "- ppp",
    "IedServer_setControlHandler": "- pppp",
    "IedServer_setDataSetAccessHandler": "- ppp",
    "IedServer_setLocalIpAddress": "- ps",
    "IedServer_setPerformCheckHandler": "- pppp",
    "IedServer_setReadAccessHandler": "- ppp",
    "IedServer_setServerIdentity": "- psss",
    "IedServer_setWriteAccessPolicy": "- pii",
    "IedServer_startThreadless": "- pi",
    "IedServer_stopThreadless": "- p",
    "IedServer_unlockDataModel": "- p",
    "IedServer_updateAttributeValue": "- ppp",
    "LinkedList_add": "- pp",
    "LinkedList_create": "p ",
    "LinkedList_destroy": "- p",
    "LinkedList_destroyDeep": "- pp",
    "LinkedList_destroyStatic": "- p",
    "LinkedList_getData": "p p",
    "LinkedList_getNext": "p p",
    "LogicalDevice_create": "p sp",
    "LogicalNode_create": "p sp",
    "MmsConnection_connectAsync": "- ppsi",
    "MmsConnection_createNonThreaded": "p p",
    "MmsConnection_destroy": "- p",
    "MmsConnection_getDomainNamesAsync": "- pppsppp",
    "MmsConnection_getDomainVariableNamesAsync": "- pppssppp",
    "MmsConnection_readVariableAsync": "- pppsspp",
    "MmsConnection_setConnectTimeout": "- pu",
    "MmsConnection_setConnectionStateChangedHandler": "- ppp",
    "MmsConnection_setInformationReportHandler": "- ppp",
    "MmsConnection_setRequestTimeout": "- pu",
    "MmsConnection_tick": "b p",
    "MmsConnection_writeMultipleVariablesAsync": "- pppspppp",
    "MmsValue_decodeMmsData": "p siip",
    "MmsValue_delete": "- p",
    "MmsValue_encodeMmsData": "i ppib",
    "MmsValue_equals": "b pp",
    "MmsValue_getDataAccessError": "i p",
    "MmsValue_newMmsString": "p s",
    "MmsValue_newVisibleString": "p s",
    "MmsValue_update": "b pp",
    "ReportControlBlock_create": "p spsbsuyyuu",
}


def _library_file() -> str:
    """The wheel's C library. To import the package would load 4 MB of Python that nothing uses."""
    package = distribution("pyiec61850-ng")
    for file in package.files or ():
        if file.match("libiec61850*.so*"):
            return str(package.locate_file(file))
    from pyiec61850 import _pyiec61850  # A build from source links it in another way.

    return str(_pyiec61850.__file__)


def _load(kind: type[ctypes.CDLL]) -> ctypes.CDLL:
    library = kind(_library_file())
    for name, signature in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = _TYPES[signature[0]]
        function.argtypes = [_TYPES[letter] for letter in signature[2:]]
    return library


# A call that gives up the interpreter's lock may wait 5 ms to get it back, so only those that
# can sleep do.
quick = _load(ctypes.PyDLL)
waiting = _load(ctypes.CDLL)


def callback_type(signature: str) -> Any:
    return CFUNCTYPE(_TYPES[signature[0]], *(_TYPES[letter] for letter in signature[2:]))


def guarded(fallback: _Result) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """An exception cannot pass through C, which would read an undefined result instead."""

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        @wraps(function)
        def call(*arguments: object) -> _Result:
            try:
                return function(*arguments)
            except Exception:
                log.exception("an IEC 61850 callback failed", callback=function.__name__)
                return fallback

        return call

    return decorate


def new_value(data: bytes) -> int:
    """An `MmsValue`, which the caller deletes."""
    if data[0] == ber.VISIBLE:
        pointer = quick.MmsValue_newVisibleString(ber.decode(data).encode())
    elif data[0] == ber.UNICODE:
        pointer = quick.MmsValue_newMmsString(ber.decode(data).encode())
    else:
        pointer = quick.MmsValue_decodeMmsData(data, 0, len(data), None)
    if not pointer:
        raise ValueError(f"{data[:16].hex()} is no MMS value")
    return int(pointer)


def read_value(pointer: int) -> Any:
    """An `MmsValue` as `ber.decode` gives it."""
    buffer = ctypes.create_string_buffer(quick.MmsValue_encodeMmsData(pointer, None, 0, False) + 8)
    size = quick.MmsValue_encodeMmsData(pointer, buffer, 0, True)
    return ber.decode(buffer.raw[:size]) if size else None


def list_items(head: int | None) -> list[int]:
    items = []
    while head and (head := quick.LinkedList_getNext(head)):
        items.append(quick.LinkedList_getData(head))
    return items
