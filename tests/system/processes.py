"""Real `dergate` processes, and waiting for what they do."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from tests.system.forks import Fork

DERGATE = Path(sys.executable).with_name("dergate")
PATIENCE_S = 90


def until(condition, what=None):
    """The first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, what() if what else "it never happened"
        time.sleep(0.05)
    return value


def free_ports(count):
    """From below the range that connections draw on, so that a restart finds its port free."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:])
    first = 10_000 + (worker * 2000 + os.getpid() * 50) % 20_000
    ports = []
    with ExitStack() as stack:
        for port in range(first, first + 2000):
            try:
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            except OSError:
                continue
            ports.append(port)
            if len(ports) == count:
                return ports
    raise AssertionError("no free ports")


class Process:
    """It is forked, unless it is to be `fresh` from the installed command."""

    def __init__(self, folder, arguments, environment=None, fresh=False):
        self._endpoints, self._log = folder / "endpoints.json", folder / "log"
        arguments = [*map(str, arguments), "--endpoints", self._endpoints]
        if not fresh:
            self.popen = Fork(arguments, self._log, self._log, environment)
            return
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                [DERGATE, *arguments],
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONFAULTHANDLER": "1"} | (environment or {}),
            )

    @property
    def log(self):
        return self._log.read_text()

    def tail(self):
        return self.log[-3000:]

    @property
    def endpoints(self):
        until(lambda: self._endpoints.exists() or self.popen.poll() is not None, self.tail)
        assert self._endpoints.exists(), self.log
        return json.loads(self._endpoints.read_text())

    def await_log(self, text, count=1):
        until(lambda: self.log.count(text) >= count, self.tail)

    def end(self, signal):
        self.popen.send_signal(signal)
        return self.popen.wait(PATIENCE_S)
