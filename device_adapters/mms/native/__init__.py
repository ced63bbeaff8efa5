"""The binding to libiec61850's C API, and the library's client.

The library runs without threads of its own: its threaded server polls every millisecond, and a
native thread that calls back into an exiting interpreter crashes it. Each object here belongs to
one Python thread, and exchanges its MMS bytes through a socket pair (see `handover`).
"""
