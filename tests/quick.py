"""Which tests have the `quick` marker, and the guard that keeps them off sockets and processes."""

import socket
import sys
import threading

import pytest

QUICK = (
    "tests/compatibility/test_stored_state.py",
    *(
        f"tests/device_adapters/test_{x}.py"
        for x in ("codecs", "config", "feed_in_control", "map_files")
    ),
    "tests/ems/",
    *(
        f"tests/gateway/{x}/"
        for x in ("balancing", "charging", "history", "series", "site", "trust")
    ),
    *(
        f"tests/gateway/commitment/test_{x}.py"
        for x in ("day_ahead", "settlement", "tables", "tracking")
    ),
    *(f"tests/gateway/dashboard/test_{x}.py" for x in ("view", "words")),
    "tests/gateway/iec61850/test_values.py",
    *(
        f"tests/gateway/test_{x}.py"
        for x in ("controller", "coordinator", "quality", "schedules", "store")
    ),
    "tests/test_quick.py",
)
"""The folders and modules whose tests are quick."""
LEFT_OUT = (
    "tests/ems/balancing/aimd/test_signals.py::test_the_coordinators_side_loads_no_device_model",
    "tests/ems/test_machines.py",
    "tests/ems/test_random_sites.py",
    "tests/gateway/balancing/test_start_stop.py",
    "tests/gateway/site/test_mistakes.py::test_no_edit_gives_a_traceback",
    *(f"tests/gateway/trust/test_{x}.py" for x in ("campaign", "devices", "meter")),
)
"""The modules and tests among those that take long or start a process."""

_PROCESS_EVENTS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"}
_SOCKET_EVENTS = {"socket.bind", "socket.connect", "socket.sendto"}
_bystanders = None
"""While a quick test runs, the threads that earlier tests left behind."""


def _guard(event, arguments):
    if _bystanders is None:
        return
    uses_network = event in _SOCKET_EVENTS and arguments[0].family != socket.AF_UNIX
    if (uses_network or event in _PROCESS_EVENTS) and threading.current_thread() not in _bystanders:
        pytest.fail(f"a quick test may not call {event}; add it to LEFT_OUT in tests/quick.py")


def pytest_configure():
    sys.addaudithook(_guard)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK) and not item.nodeid.startswith(LEFT_OUT):
            item.add_marker("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global _bystanders
    if item.get_closest_marker("quick"):
        _bystanders = set(threading.enumerate()) - {threading.current_thread()}
    try:
        return (yield)
    finally:
        _bystanders = None
