from itertools import count

import pytest
from click.testing import CliRunner

from gateway.cli import main

pytest_plugins = ["tests.quick"]
_numbers = count()
_WAITING = ("tests/system/", "tests/test_tutorial.py")


def pytest_collection_modifyitems(items):
    """Those that mostly wait go first, so that one worker has them while the others compute."""
    items.sort(key=lambda item: not item.nodeid.startswith(_WAITING))


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Keeps the default state_dir out of the user's home. The folder is made only if it is used."""
    folder = tmp_path_factory.getbasetemp() / f"state-home-{next(_numbers)}"
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    return folder


@pytest.fixture
def write_site(tmp_path):
    """Writes a site file, under a header that only names the zone."""

    def write(text, name="site.toml"):
        path = tmp_path / name
        path.write_text(f'timezone = "Europe/Berlin"\n{text}', encoding="utf-8")
        return path

    return write


@pytest.fixture
def dergate():
    """Runs a command in this process. A traceback fails the test."""

    def run(*arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return run
