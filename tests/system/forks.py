"""`dergate` processes that are forked from one that has done the imports, which take seconds.

They have their own pid, signals, files and exit status. Only Python's start and end are left out.
"""

import faulthandler
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from gateway.cli import main

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        *(f"gateway.cli.{name}" for name in ("check", "plan", "probe", "run")),
        *(f"sim_ieds.cli.{name}" for name in ("demo", "emulate", "simulate")),
        *("gateway.coordinator.service", "gateway.dashboard.server", "tests.system.chaos"),
        __name__,
    ]
)
_PROGRAMS = {"dergate": main, "pytest": pytest.console_main}


def _run(program, arguments, stdout, stderr, environment, folder):
    for number, path in (1, stdout), (2, stderr):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    faulthandler.enable()
    sys.argv = [program, *arguments]
    sys.exit(_PROGRAMS[program]())


class Fork:
    """One that writes to these files, with the methods of `subprocess.Popen` that tests use."""

    def __init__(self, arguments, stdout, stderr, environment=None, folder=None, program="dergate"):
        for path in stdout, stderr:
            path.touch()
        self.args, environment = list(map(str, arguments)), os.environ | (environment or {})
        given = program, self.args, stdout, stderr, environment, folder or Path.cwd()
        self._process = FORKS.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, signal):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal)


def run_forked(*arguments, folder=None, program="dergate"):
    """Runs a command to its end, as `subprocess.run` does with its text captured."""
    with TemporaryDirectory() as own:
        stdout, stderr = Path(own, "stdout"), Path(own, "stderr")
        status = Fork(arguments, stdout, stderr, folder=folder, program=program).wait()
        return subprocess.CompletedProcess(
            arguments, status, stdout.read_text(), stderr.read_text()
        )
