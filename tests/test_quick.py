"""A quick test fails if it opens a network socket or starts a process."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.quick import LEFT_OUT, QUICK


def test_a_socket_fails_it():
    with socket.socket() as one, pytest.raises(pytest.fail.Exception, match=r"socket\.bind"):
        one.bind(("127.0.0.1", 0))


def test_a_process_fails_it():
    with pytest.raises(pytest.fail.Exception, match="Popen"):
        subprocess.run([sys.executable, "-c", ""], check=True)


def test_every_listed_path_exists():
    paths = (Path(__file__).parents[1] / name.partition("::")[0] for name in (*QUICK, *LEFT_OUT))
    assert [path for path in paths if not path.exists()] == []
