"""Runs steps with libiec61850's own IEC 61850 client and its TLS, which the product never uses.

Sessions and results are as in `rust_client`. That one can write no time and no analogue control.
"""

import ctypes
import json
import sys
from ctypes import byref, c_bool, c_char_p, c_float, c_int, c_uint64, c_void_p

from pyiec61850 import _pyiec61850

from tests.gateway.iec61850 import rust_client

_SP, _SELECT_FIRST = 2, 4


def run(*sessions):
    return rust_client.run(*sessions, module=__name__)


def _call(name, *arguments, gives=c_void_p):
    function = getattr(ctypes.CDLL(_pyiec61850.__file__), name)
    function.restype = gives
    result = function(*(c_char_p(a.encode()) if isinstance(a, str) else a for a in arguments))
    return c_void_p(result) if gives is c_void_p else result


def _value(value):
    if isinstance(value, bool):
        return _call("MmsValue_newBoolean", c_bool(value))
    if isinstance(value, int):
        return _call("MmsValue_newIntegerFromInt32", value)
    return _call("MmsValue_newFloat", c_float(value))


def _step(connection, action, reference, value):
    """Says whether it was accepted."""
    if action == "operate":
        control, value = _call("ControlObjectClient_create", reference, connection), _value(value)
        model = _call("ControlObjectClient_getControlModel", control, gives=c_int)
        select = "ControlObjectClient_selectWithValue", control, value
        if model == _SELECT_FIRST and not _call(*select, gives=c_bool):
            return False
        return _call("ControlObjectClient_operate", control, value, c_uint64(0), gives=c_bool)
    if action == "time":
        value = _call("MmsValue_newUtcTimeByMsTime", c_uint64(round(1000 * value)))
    else:
        value = _value(value)
    _call("IedConnection_writeObject", connection, byref(error := c_int()), reference, _SP, value)
    return not error.value


def _session(session):
    tls = _call("TLSConfiguration_create")
    _call("TLSConfiguration_setOwnKeyFromFile", tls, f"{session['own']}.key", None)
    _call("TLSConfiguration_setOwnCertificateFromFile", tls, f"{session['own']}.pem")
    _call("TLSConfiguration_addCACertificateFromFile", tls, session["ca"])
    connection = _call("IedConnection_createWithTlsSupport", tls)
    for wait in ("Connect", "Request"):
        _call(f"IedConnection_set{wait}Timeout", connection, 30_000)
    _call("IedConnection_connect", connection, byref(error := c_int()), *session["address"])
    return "no connection" if error.value else [_step(connection, *s) for s in session["steps"]]


if __name__ == "__main__":
    rust_client.finish([_session(session) for session in json.load(sys.stdin)])
