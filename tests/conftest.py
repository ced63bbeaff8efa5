import pytest
from click.testing import CliRunner

from gateway.cli import main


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
